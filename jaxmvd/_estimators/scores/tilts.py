"""Draw from laws that are tilted a small step along their derivatives.

The model itself is never run at other parameters. A tilted law has the outcomes of the
true one, so a tilted copy of a path is a path that the model could take.
"""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from ..._analysis.choices import Decided
from ..._analysis.dependence import Condition
from ..._analysis.held_samples import HeldSample, parts
from ..._analysis.sites import Flip
from ..._core import bits
from ..._core.flags import is_own
from ..._core.hints import store
from ..._distributions import laws
from ..._distributions.affine import Affine
from ..._distributions.counts import one_hot, pick
from ..._graph.evaluate import Values, evaluate
from ..._graph.nodes import Node, mask
from ..._graph.operations import FROZEN
from ..._graph.program import Program, Sample
from ..._tracing.unchecked import unchecked
from . import counts

# The name of the `vmap` over the two copies of a pair.
SIDES = "sides"
# A chance, a rate or a scale changes by at most this share of itself.
_MOST = 0.75
# In units of the variance of the score of a usual path.
_MOST_SQUARES = 4


class Evidence(NamedTuple):
    """Sums over some draws.

    Attributes:
        plus, minus: Of their log-likelihood ratios under the two tilts.
        score: Of their scores.
        early, squares: Of the scores, and of their squares, until those have grown large.
    """

    plus: Float[Array, "..."]
    minus: Float[Array, "..."]
    score: Float[Array, "..."]
    early: Float[Array, "..."]
    squares: Float[Array, "..."]

    def then(self, more: "Evidence", step: Array) -> "Evidence":
        """The stop bounds a control on a kind of path that the pilot has missed."""
        going = step * step * self.squares < _MOST_SQUARES
        more = Evidence(*more[:3], *(jnp.where(going, x, 0) for x in more[3:]))
        return Evidence(*map(jnp.add, self, more))


class Tilt(abc.ABC):
    """One site.

    Attributes:
        reads: The nodes whose values and tangents `draw` needs.
    """

    node: Node
    reads: tuple[Node, ...]
    conditions: tuple[Condition, ...]

    @abc.abstractmethod
    def draw(
        self, values: Values, tangents: Values, step: Array, side: Array
    ) -> tuple[Array, Evidence]:
        """From the law tilted by `side * step`, where `side` is -1, 0 or 1."""

    def noise(self, values: Values) -> Array | None:
        """Noise of its own, which is then the value of `node` that `draw` finds."""
        return None


def can_tilt(samples: Sequence[Sample], flips: Sequence[Flip]) -> bool:
    """Chances of categories are rare or not by all the parameters, and a pair has one."""
    drawn = [flip.draw.params["law"] for flip in flips]
    chances = any(
        isinstance(x, laws.CategoricalLaw) and not x.from_logits for x in drawn
    )
    floats = [x.value for x in samples] + [flip.draw.args[-1] for flip in flips]
    floats += [array for x in samples for array in x.arrays if array.real]
    fine = all(x.real and x.dtype.itemsize >= 4 for x in floats)
    return fine and not chances and all(is_own(x.form.kind) for x in samples)


def find_tilts(
    program: Program,
    samples: Sequence[Sample],
    held: Sequence[HeldSample],
    flips: Sequence[Flip],
    least: float,
) -> list[Tilt]:
    """In the order in which a stage draws them."""
    tilts: list[Tilt] = [_Count(program, flip, least) for flip in flips]
    for sample in samples:
        if sites := [site for site in held if site.node is sample.value]:
            tilts.append(_Held(program, sample, sites))
    return sorted(tilts, key=lambda tilt: tilt.node)


def _within(change: Array, room: Array) -> Array:
    return jnp.clip(change, -_MOST * room, _MOST * room)


def _share(change: Array, whole: Array) -> Array:
    return jnp.where(whole > 0, change / whole, 0)


def _summed(score: Array, *ratios: Array) -> Evidence:
    parts = *ratios, score, score, score * score
    return Evidence(*(part.sum().astype(float) for part in parts))


class _Count(Tilt):
    """A discrete draw. Its rare elements are left to phantoms, and are not tilted."""

    def __init__(self, program: Program, flip: Flip, least: float) -> None:
        self.node, self.conditions = flip.draw, flip.conditions
        self._program, self._least = program, least
        self._law = flip.draw.params["law"]
        self._decided = isinstance(self._law, Decided)
        *others, last = flip.draw.args[self._decided :]
        self.reads = *others, counts.unspread(last)[0]

    def noise(self, values: Values) -> Array | None:
        if not self._decided:
            return None
        program = self._program
        key = jax.random.fold_in(values[program.key], self.node.index)
        streams = store(bits.streams(key, self.node.shape, bits.TRIPLE))
        words = bits.threefry(streams, values[program.path], values[program.step])
        return bits.uniform(words, self.reads[-1].dtype)

    def draw(
        self, values: Values, tangents: Values, step: Array, side: Array
    ) -> tuple[Array, Evidence]:
        given = [values[x] for x in (self.node,) * self._decided + self.reads]
        (uniform, *others, last), tangent = given, tangents[self.reads[-1]]
        shape = counts.unspread(self.node.args[-1])[1]
        last, tangent = (jnp.reshape(x, shape) for x in (last, tangent))
        tangent, change, tilted = self._tilt(others, last, tangent, step, side)
        common = None
        if isinstance(self._law, laws.CategoricalLaw):
            common = jnp.minimum(*lax.all_gather(tilted, SIDES))
        outcome = store(self._outcome(uniform, others, tilted, common))
        return outcome, self._evidence(outcome, others, last, tangent, change)

    def _tilt(
        self, others: list[Array], last: Array, tangent: Array, step: Array, side: Array
    ) -> tuple[Array, Array, Array]:
        law = self._law
        if not law.from_logits:
            rare = counts.is_rare(law, jnp.asarray(True), self._least, *others, last)
            tangent = jnp.where(rare, 0, tangent)
        bounded = not isinstance(law, laws.PoissonLaw | laws.CategoricalLaw)
        room = jnp.minimum(last, 1 - last) if bounded else last
        change = _within(step.astype(last.dtype) * tangent, room)
        tilted = last + side.astype(last.dtype) * change
        if isinstance(law, laws.CategoricalLaw):
            tilted /= tilted.sum(-1, keepdims=True)
        return tangent, change, tilted

    def _outcome(
        self, uniform: Array, others: list[Array], last: Array, common: Array | None
    ) -> Array:
        if common is not None:
            # The two copies choose alike as often as they can.
            both = jnp.concatenate([common, last - common], -1)
            outcome, size = pick(uniform, both), last.shape[-1]
            outcome = jnp.where(outcome < size, outcome, outcome - size)
        elif self._decided:
            outcome = uniform < last
        else:
            outcome = self._law.draw(uniform, *others, last)
        return outcome.astype(self.node.dtype)

    def _evidence(
        self, outcome: Array, others: list[Array], last: Array, *slopes: Array
    ) -> Evidence:
        tangent, change = slopes
        if isinstance(self._law, laws.CategoricalLaw):
            return _of_choices(outcome, last, tangent, change)
        ratios = (
            self._ratio(outcome, others, last, last + x) for x in (change, -change)
        )
        slope = counts.slope(self._law, outcome, *others, last)
        return _summed(slope * tangent, *ratios)

    def _ratio(
        self, outcome: Array, others: list[Array], last: Array, tilted: Array
    ) -> Array:
        """The log of the outcome's chance under `tilted`, over that under `last`."""
        law, change = self._law, tilted - last
        up, down = _share(change, last), _share(-change, 1 - last)
        if isinstance(law, laws.PoissonLaw):
            return outcome * jnp.log1p(up) - change
        if isinstance(law, laws.GeometricLaw):
            return jnp.log1p(up) + outcome * jnp.log1p(down)
        if isinstance(law, laws.BinomialLaw):
            return outcome * jnp.log1p(up) + (others[0] - outcome) * jnp.log1p(down)
        if last.size < outcome.size:
            return jnp.where(outcome == 1, jnp.log1p(up), jnp.log1p(down))
        return jnp.log(1 + jnp.where(outcome == 1, up, down))


def _of_choices(
    outcome: Array, probs: Array, tangent: Array, change: Array
) -> Evidence:
    """Draws that share their chances are counted together."""
    shared = tuple(i for i, size in enumerate(probs.shape[:-1]) if size == 1)
    times = one_hot(outcome, probs).astype(probs.dtype).sum(shared, keepdims=True)
    score, share = (_share(x, probs) for x in (tangent, change))
    excess = change.sum(-1, keepdims=True)
    plus, minus = (jnp.log((1 + x * share) / (1 + x * excess)) for x in (1, -1))
    parts = plus, minus, score, score, score * score
    return Evidence(
        *(jnp.where(times > 0, times * x, 0).sum().astype(float) for x in parts)
    )


class _Held(Tilt):
    """A continuous sample, whose `loc`, `scale` or `rate` moves."""

    def __init__(
        self, program: Program, sample: Sample, sites: Sequence[HeldSample]
    ) -> None:
        self.node, self.conditions = sample.value, sites[0].conditions
        self._sample, self._moving = sample, {site.array for site in sites}
        pairs = zip(sample.form.names, sample.arrays, strict=True)
        self._positive = {array for name, array in pairs if name != "loc"}
        if sample.by_hand:
            self._draws, self.reads = [], (*sample.arrays, *sample.value.args)
        else:
            draws, given = parts(program, sample)
            self._draws = draws if "_unrounded" in vars(sample.form.kind) else []
            self.reads = tuple(given)
            inside = set(_inside(sample.value, given))
            self._frozen = [x for x in inside if x.op == FROZEN and x.args[0] in given]
            self._stale = {x for x in inside if x.lineage & mask(self._frozen)}

    def draw(
        self, values: Values, tangents: Values, step: Array, side: Array
    ) -> tuple[Array, Evidence]:
        arrays = {x: jnp.asarray(values[x], x.dtype) for x in self._sample.arrays}
        tangents = {x: tangents[x] for x in self._moving}
        changes, own = self._tilt(arrays, tangents, step, side)
        if self._sample.by_hand:
            drawn = [self._moved(values[self.node.args[0]], arrays, own)]
        else:
            known = {x: value for x, value in values.items() if x not in self._stale}
            known |= {x: own[x.args[0]] for x in self._frozen}
            found = evaluate([self.node, *self._draws], known)
            drawn = [found[x] for x in (self.node, *self._draws)]
        drawn = store(drawn)
        evidence = unchecked(self._evidence, drawn, own, arrays, tangents, changes)
        return drawn[0], evidence

    def _tilt(
        self, arrays: Values, tangents: Values, step: Array, side: Array
    ) -> tuple[Values, Values]:
        changes = {x: step.astype(x.dtype) * tangents[x] for x in tangents}
        for x in self._positive & self._moving:
            changes[x] = _within(changes[x], abs(arrays[x]))
        return changes, _shifted(arrays, changes, side)

    def _moved(self, value: Array, arrays: Values, own: Values) -> Array:
        """A draw that was written by hand, under its `own` arrays and the same noise."""
        loc, scale = self._sample.arrays
        moved = value + (own[loc] - arrays[loc])
        if scale not in self._moving:
            return moved
        wider = jnp.where(arrays[scale] != 0, own[scale] / arrays[scale] - 1, 0)
        return moved + wider * (value - arrays[loc])

    def _evidence(
        self, drawn: list[Array], own: Values, arrays: Values, *slopes: Values
    ) -> Evidence:
        (tangents, changes), form = slopes, self._sample.form

        def under(drawn: Sequence[Array], *pairs: tuple[Array, Array]) -> Array:
            made, other = (form.build(one) for one in zip(*pairs, strict=True))
            value, *draws = drawn
            if isinstance(other, Affine):
                return other.log_density(
                    value, scaled=bool(self._positive & self._moving)
                )
            if draws:
                return other._unrounded(made, value, *draws)
            return other.log_prob(value)

        def density(other: Values) -> Array:
            pairs = ((own[x], other.get(x, arrays[x])) for x in self._sample.arrays)
            return form.mapped(under)(drawn, *pairs)

        level, score = jax.jvp(density, [{x: arrays[x] for x in tangents}], [tangents])
        ratios = (density(_shifted(arrays, changes, x)) - level for x in (1, -1))
        # A scale of 0 leaves an atom. The paths refuse one that moves.
        return _summed(
            *(jnp.where(abs(level) < jnp.inf, x, 0) for x in (score, *ratios))
        )


def _shifted(arrays: Values, changes: Values, side: Any) -> Values:
    return arrays | {
        x: arrays[x] + jnp.asarray(side, x.dtype) * changes[x] for x in changes
    }


def _inside(node: Node, given: Sequence[Node]) -> Iterator[Node]:
    """What is computed on the way from the `given` nodes to `node`."""
    seen, pending = set(given), [node]
    while pending:
        if (node := pending.pop()) not in seen:
            yield node
            seen.add(node)
            pending += node.args
