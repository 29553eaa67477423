"""Which values really move on this path, where the graph alone cannot say.

Each value that may move is nudged by an irregular amount, and the derivative shows which
others follow. Only flags pass from step to step, so none can overflow or fade.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._analysis import refusals
from ..._analysis.dependence import is_noise
from ..._analysis.law_derivatives import LawDerivative
from ..._analysis.sites import Sites, StageSites, Threshold
from ..._core.faults import Code, least
from ..._core.hints import if_any_lane
from ..._distributions.laws import Flags
from ..._graph.evaluate import Rule, Values, careful, evaluate, sloped
from ..._graph.nodes import Node
from ..base import Lane
from .crossings import holds, may_end
from .parallel import only_scaled
from .pivot_view import irregular, ulp
from .trial import Trial, push

# In a longer array an old gap is looked for only at its own place.
_MOST_MATCHED = 128
# In a longer one it pays to look only in the steps where some path needs it.
_FEW = 4
# In roundings of the sides of a gap.
_CANCELLED = 512


class Accounted(NamedTuple):
    """A gap and its trial tangent, where a pivot has accounted for its crossings."""

    flags: Flags
    gap: Array
    tangent: Array


class Memory(NamedTuple):
    """For leaves of the state, where they move with the parameters and with noise.

    Attributes:
        trial: Their tangents in the trial direction.
        accounted: The last step of each threshold that persists.
    """

    moves: Values
    noisy: Values
    trial: Values
    accounted: dict[Node, Accounted]


class Watched(NamedTuple):
    """`moves(node)` says where a draw's parameter moves. `trial` is for `push`."""

    moves: Callable[[Node], Flags]
    trial: Values
    memory: Memory
    fault: Code


class Sensitivity:
    def __init__(self, sites: Sites, watched: Node | None) -> None:
        """`watched` is the parameter of the process's own site, if it has one."""
        self._sites = sites
        self._stale = [site for site in sites.transition.thresholds if site.stale]
        gaps = [site.comparison.gap for site in self._stale]
        edges = _edges(sites.transition) + ([watched] if watched else [])
        self._edges = {True: _edges(sites.start), False: edges}
        self._moving = self._leaves([*gaps, *edges], sites.dependence.moving)
        self._noisy = self._leaves(gaps, sites.dependence.noisy)
        thresholds = sites.start.thresholds + sites.transition.thresholds
        tried = [x for x in thresholds if x.persists or any(map(may_end, x.pivots))]
        moving = sites.dependence.moving
        self._trial = Trial(
            sites.program, moving, (side for x in tried for side in x.node.args)
        )

    def _leaves(self, watched: list[Node], among: frozenset[Node]) -> list[Node]:
        program, found = self._sites.program, []
        following = dict(zip(program.state, program.transition.state, strict=True))
        while new := [
            leaf
            for leaf in program.state
            if leaf in among
            and leaf not in found
            and any(node.descends(leaf) for node in watched)
        ]:
            found += new
            watched = [following[leaf] for leaf in new]
        return found

    def watch(self, lane: Lane, memory: Memory | None) -> Watched:
        program = self._sites.program
        sites = self._sites.start if lane.first else self._sites.transition
        following = dict(zip(program.state, sites.stage.state, strict=True))
        stale = [site for site in sites.thresholds if site.stale]
        gaps = [site.comparison.gap for site in stale]
        memory = memory or Memory({}, {}, {}, {})

        targets = [
            *gaps,
            *self._edges[lane.first],
            *(following[leaf] for leaf in self._moving),
        ]
        seeds = {**dict.fromkeys(self._sites.dependence.seeds, True), **memory.moves}
        moves = _sensitivity(lane.fixed, targets, seeds, careful)
        targets = [*gaps, *(following[leaf] for leaf in self._noisy)]
        seeds = dict.fromkeys(filter(is_noise, program.graph.ancestry(targets)), True)
        seeds |= memory.noisy
        noisy = _sensitivity(lane.fixed, targets, seeds, sloped)

        trial = self._trial.inputs(lane.fixed, memory.trial)
        persisting = [site.comparison.gap for site in stale if site.persists]
        tangents = push(persisting, lane.fixed, trial)
        accounted, codes = {}, []
        for site, gap in zip(stale, gaps, strict=True):
            value = evaluate([gap], lane.fixed)[gap]
            flags = ~_missed(site, lane.fixed, moves[gap], noisy[gap])
            flags |= ~jnp.isfinite(value)
            if site.persists and not lane.first:
                now = Accounted(flags, value, tangents[gap])
                seen = functools.partial(
                    _seen_before, now, memory.accounted[gap], gap, lane.fixed
                )
                flags |= if_any_lane(~flags.all(), seen) if gap.size > _FEW else seen()
                accounted[gap] = now._replace(flags=flags)
            if site.may_be_parallel:
                flags &= ~(only_scaled(site, lane, seeds) & (moves[gap] != 0))
            bad = holds(site.conditions, lane.fixed) & ~flags.all()
            codes.append(lane.faults.flag(refusals.stale_noise(site.node), bad))
        for site in self._stale if lane.first else ():
            if site.persists:
                gap = site.comparison.gap
                zeros = jnp.zeros(gap.shape, gap.dtype)
                accounted[gap] = Accounted(zeros > 0, zeros, zeros)

        def moved(changes: Values, leaves: list[Node]) -> Values:
            return {leaf: changes[following[leaf]] != 0 for leaf in leaves}

        def parameter_moves(node: Node) -> Flags:
            return jnp.asarray(moves.get(node, 1) != 0)

        memory = Memory(
            moved(moves, self._moving),
            moved(noisy, self._noisy),
            self._trial.following(sites.stage, lane.fixed, trial),
            accounted,
        )
        return Watched(parameter_moves, trial, memory, least(codes))


def _edges(sites: StageSites) -> list[Node]:
    """The parameters that can rest on the edge of their range on some paths."""
    draws = (
        site.draw for site in sites.flips if not site.draw.params["law"].from_logits
    )
    nodes = [draw.args[-1] for draw in draws] + [
        array
        for sample in sites.stage.samples
        for array, derivative in zip(sample.arrays, sample.derivatives, strict=True)
        if LawDerivative(*derivative).edge is not None
    ]
    return [node for node in nodes if node.op != "const"]


def _missed(site: Threshold, fixed: Values, moves: Array, noisy: Array) -> Flags:
    """Where a parameter and some noise move the gap, but no pivot does."""
    gap = site.comparison.gap
    seeds = {pivot.draw: True for pivot in site.pivots}
    fresh = _sensitivity(fixed, [gap], seeds, sloped)[gap]
    flat = abs(fresh) <= jnp.finfo(gap.dtype).eps * abs(noisy)
    # Noise that cancels, as in `x / maximum(peak, x)`, leaves a slope made of rounding.
    sides = evaluate(gap.args, fixed)
    least = _CANCELLED * sum(ulp(jnp.asarray(sides[x], gap.dtype)) for x in gap.args)
    return flat & ~(abs(noisy) <= least) & (moves != 0)


def _seen_before(now: Accounted, before: Accounted, gap: Node, fixed: Values) -> Flags:
    """Where the gap is one of the last step. Its phantoms have kept their sides of it."""
    sides = evaluate(gap.args, fixed)
    rounding = 2 * sum(ulp(jnp.asarray(sides[side], gap.dtype)) for side in gap.args)
    values, tangents = now.gap[..., None], now.tangent[..., None]
    if gap.size <= _MOST_MATCHED:
        before = Accounted(*(part.ravel() for part in before))
    else:
        before = Accounted(*(part[..., None] for part in before))
    same = abs(values - before.gap) <= jnp.asarray(rounding)[..., None]
    same &= abs(tangents - before.tangent) <= 1e-3 * abs(tangents) + 1e-6 * abs(values)
    return (same & before.flags).any(-1)


def _sensitivity(
    fixed: Values, targets: Iterable[Node], seeds: Values, rule: Rule
) -> Values:
    """How `targets` change when each seed does, where its flags are set."""
    targets = list(targets)
    if not targets:
        return {}
    seeds = {
        s: flags for s, flags in seeds.items() if any(t.descends(s) for t in targets)
    }

    def shifted(size: Array) -> Values:
        def shift(node: Node, value: Any) -> Array:
            scale = jnp.where(value == 0, 1, abs(value)) if node.run is None else 1
            change = jax.lax.stop_gradient(irregular(node) * scale)
            return value + jnp.where(seeds[node], change * size.astype(node.dtype), 0)

        edits = {node: functools.partial(shift, node) for node in seeds}
        values = evaluate(targets, fixed, edits=edits, rule=rule)
        return {target: jnp.asarray(values[target]) for target in targets}

    return jax.jvp(shifted, (jnp.zeros(()),), (jnp.ones(()),))[1]
