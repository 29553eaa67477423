"""The elementary laws from which every distribution is built.

A law turns noise into a draw, element by element, and knows how probability flows
between its outcomes. Its operands are its noise and then its parameters.
"""

import abc
import dataclasses
import functools
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int
from scipy import special

from .._core import bits
from .._core.hints import tangent_only
from . import counts

Reals = Float[Array, "..."]
Counts = Int[Array, "..."]
Flags = Bool[Array, "..."]


@dataclasses.dataclass(frozen=True)
class Law(abc.ABC):
    noise_operands: ClassVar[int] = 1

    @property
    def name(self) -> str:
        name = type(self).__name__
        return name.removeprefix("Standard").removeprefix("Log").removesuffix("Law")

    def noise(self, words: bits.Words, dtype: Any) -> tuple[Array, ...]:
        return (bits.uniform(words, dtype),)

    @abc.abstractmethod
    def draw(self, *operands: Array) -> Array: ...

    def surprise(self, value: Array, *operands: Array) -> Reals:
        """A number that follows the draw, and has the mean 0 even if it is invalid."""
        return operands[0] - 0.5


def unless_rare(surprise: Reals, variance: Reals) -> Reals:
    """0 where a draw nearly always has one outcome, so that a sample may show no other."""
    return jnp.where((variance > 0.04) & (variance < 1e6), surprise, 0)


def _rank(parameters: tuple[Reals, ...]) -> int:
    return max((x.ndim for x in parameters), default=0)


class ContinuousLaw(Law):
    """A law with a density, whose draw can be the pivot of a comparison.

    It is `partial` if the draw is known to lie in a `support` that has only a part of it.
    """

    positive: ClassVar[bool] = False
    partial: ClassVar[bool] = False

    @abc.abstractmethod
    def density(self, value: Reals, *parameters: Reals) -> Reals: ...

    @abc.abstractmethod
    def tails(self, value: Reals, *parameters: Reals) -> tuple[Reals, Reals]:
        """The probabilities below and above `value`, each accurate when small."""

    @abc.abstractmethod
    def support(self, *parameters: Reals) -> tuple[ArrayLike, ArrayLike]:
        """A finite interval that holds every draw."""

    @abc.abstractmethod
    def quantiles(self, levels: np.ndarray, *parameters: Reals) -> ArrayLike:
        """Roughly the values that have the probabilities `levels` below them."""

    def grid(self, size: int, *parameters: Reals) -> ArrayLike:
        """Increasing points, on a first axis, at which to look for roots."""
        scores = np.linspace(-5.5, 5.5, size).reshape(-1, *(1,) * _rank(parameters))
        return self.quantiles(special.ndtr(scores), *parameters)

    def spread(self, *parameters: Reals) -> ArrayLike:
        """Roughly the standard deviation."""
        return 1.0

    def drift(self, value: Reals, parameter: Reals) -> Reals:
        """How a draw moves with the law's parameter, its quantile held fixed."""
        return jnp.zeros_like(value)

    def moving(self, value: Reals, *parameters: Reals) -> Reals:
        """`value`, with the derivative that the parameters give it by their `drift`."""
        for parameter in parameters:
            value = value + _drifted(self, lax.stop_gradient(value), parameter)
        return value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _drifted(law: ContinuousLaw, value: Reals, parameter: Reals) -> Reals:
    """Zero. A drift can be slow, and is computed only for a parameter that moves."""
    return tangent_only(value * parameter)


@_drifted.defjvp
def _drifted_jvp(law: ContinuousLaw, operands: Any, tangents: Any) -> Any:
    return _drifted(law, *operands), law.drift(*operands) * tangents[1]


class StandardUniform(ContinuousLaw):
    positive = True

    def draw(self, *operands: Array) -> Reals:
        return operands[0]

    def density(self, value: Reals, *parameters: Reals) -> Reals:
        return jnp.ones_like(value)

    def tails(self, value: Reals, *parameters: Reals) -> tuple[Reals, Reals]:
        return value, 1 - value

    def support(self, *parameters: Reals) -> tuple[float, float]:
        return 0.0, 1.0

    def quantiles(self, levels: np.ndarray, *parameters: Reals) -> ArrayLike:
        return levels

    def grid(self, size: int, *parameters: Reals) -> ArrayLike:
        return np.sin(np.linspace(0.01, math.pi / 2 - 0.01, size)) ** 2

    def spread(self, *parameters: Reals) -> float:
        return math.sqrt(1 / 12)


class StandardExponential(ContinuousLaw):
    positive = True

    def draw(self, *operands: Array) -> Reals:
        return -jnp.log(operands[0])

    def surprise(self, value: Array, *operands: Array) -> Reals:
        return value - 1

    def density(self, value: Reals, *parameters: Reals) -> Reals:
        return jnp.exp(-value)

    def tails(self, value: Reals, *parameters: Reals) -> tuple[Reals, Reals]:
        return -jnp.expm1(-value), jnp.exp(-value)

    def support(self, *parameters: Reals) -> tuple[float, float]:
        return 0.0, 46.0

    def quantiles(self, levels: np.ndarray, *parameters: Reals) -> ArrayLike:
        return -np.log1p(-levels)

    def grid(self, size: int, *parameters: Reals) -> ArrayLike:
        return 14 * np.linspace(0.01, 1, size) ** 2.5


class StandardNormal(ContinuousLaw):
    def draw(self, *operands: Array) -> Reals:
        return counts.normal_quantile(operands[0])

    def surprise(self, value: Array, *operands: Array) -> Reals:
        return value

    def density(self, value: Reals, *parameters: Reals) -> Reals:
        return jnp.exp(-0.5 * value**2) / math.sqrt(2 * math.pi)

    def tails(self, value: Reals, *parameters: Reals) -> tuple[Reals, Reals]:
        scaled = value * math.sqrt(0.5)
        return 0.5 * lax.erfc(-scaled), 0.5 * lax.erfc(scaled)

    def support(self, *parameters: Reals) -> tuple[float, float]:
        return -9.0, 9.0

    def quantiles(self, levels: np.ndarray, *parameters: Reals) -> ArrayLike:
        return special.ndtri(levels)


class Alternative(NamedTuple):
    """Another outcome for a draw.

    Attributes:
        mass: How much it deserves a phantom, on a scale of 1.
        factor: Probability flows to it at `factor` times the change in `Law.level`.
        edge: Whether it has probability 0 at these parameters.
    """

    other: Counts
    mass: Reals
    factor: Reals
    edge: Flags | bool = False


@dataclasses.dataclass(frozen=True)
class DiscreteLaw(Law):
    """A law whose weak derivative pairs the outcome drawn with one alternative.

    For any f, d E[f] = E[factor * d level * (f(other) - f(outcome))]. The path is
    thus one of the two phantoms, and the identity holds on the edge of the
    parameter's range too.
    """

    from_logits: bool = False

    @abc.abstractmethod
    def alternative(
        self, outcome: Counts, uniform: Reals, moves: Flags, *parameters: Array
    ) -> Alternative:
        """`moves` is false where the last parameter is sure to stand still.

        An outcome that is impossible and stays so gets no mass, since the model need
        not make sense there.
        """

    def level(self, other: Counts, *parameters: Array) -> Reals:
        return parameters[-1]


def _possible(probs: Reals, moves: Flags) -> Reals:
    return (moves | ((probs > 0) & (probs < 1))).astype(probs.dtype)


def even_chances(weights: Reals, wanted: Flags) -> Reals:
    """1 for each wanted outcome on the last axis, but those of weight 0 share 1 / 4.

    Most are the zeros of a sparse table, in which the user has no interest.
    """
    edge = wanted & (weights == 0)
    share = 0.25 / jnp.maximum(edge.sum(-1, keepdims=True), 1)
    return jnp.where(edge, share, wanted).astype(weights.dtype)


class BernoulliLaw(DiscreteLaw):
    def draw(self, *operands: Array) -> Counts:
        uniform, probs = operands
        return (uniform < probs).astype(int)

    def surprise(self, value: Array, *operands: Array) -> Reals:
        _, probs = operands
        return unless_rare(value - probs, probs * (1 - probs))

    def alternative(
        self, outcome: Counts, uniform: Reals, moves: Flags, *parameters: Array
    ) -> Alternative:
        (probs,) = parameters
        mass = 4 * probs * (1 - probs) if self.from_logits else _possible(probs, moves)
        factor = (1 - 2 * outcome).astype(probs.dtype)
        return Alternative(1 - outcome, mass, factor, probs == outcome)


class CategoricalLaw(DiscreteLaw):
    """Its parameter has one more axis, the last, which sums to one."""

    def draw(self, *operands: Array) -> Counts:
        uniform, probs = operands
        return counts.pick(uniform, probs).astype(int)

    def alternative(
        self, outcome: Counts, uniform: Reals, moves: Flags, *parameters: Array
    ) -> Alternative:
        (probs,) = parameters
        chances = probs
        if not self.from_logits:
            chances = even_chances(probs, _possible(probs, moves) > 0)
        chances = jnp.where(counts.one_hot(outcome, probs), 0, chances)
        other = counts.pick(jnp.broadcast_to(uniform, outcome.shape), chances)
        total, chance = chances.sum(-1), self.level(other, chances)
        factor = total / jnp.where(chance > 0, chance, 1)
        mass, edge = jnp.minimum(total, 1), self.level(other, probs) == 0
        return Alternative(other.astype(outcome.dtype), mass, factor, edge)

    def level(self, other: Counts, *parameters: Array) -> Reals:
        return counts.entry(parameters[0], other)


class PoissonLaw(DiscreteLaw):
    def draw(self, *operands: Array) -> Counts:
        return counts.poisson(*operands)

    def surprise(self, value: Array, *operands: Array) -> Reals:
        _, rate = operands
        return unless_rare(value - rate, rate)

    def alternative(
        self, outcome: Counts, uniform: Reals, moves: Flags, *parameters: Array
    ) -> Alternative:
        (rate,) = parameters
        mass = (moves | (rate > 0)).astype(rate.dtype)
        return Alternative(outcome + 1, mass, jnp.ones_like(rate))


class BinomialLaw(DiscreteLaw):
    """The alternative flips one trial, chosen at random."""

    def draw(self, *operands: Array) -> Counts:
        return counts.binomial(*operands)

    def surprise(self, value: Array, *operands: Array) -> Reals:
        _, trials, probs = operands
        mean = jnp.maximum(trials, 0) * probs
        return unless_rare(value - mean, jnp.where(mean < 1e6, mean * (1 - probs), 0))

    def alternative(
        self, outcome: Counts, uniform: Reals, moves: Flags, *parameters: Array
    ) -> Alternative:
        trials, probs = parameters
        success = (uniform * trials < outcome) | (outcome == trials)
        change = jnp.where(success, -1, 1)
        mass = _possible(probs, moves) * (trials > 0)
        return Alternative(
            outcome + change, mass, (change * trials).astype(probs.dtype)
        )


class GeometricLaw(DiscreteLaw):
    def draw(self, *operands: Array) -> Counts:
        uniform, probs = operands
        return jnp.floor(jnp.log(uniform) / jnp.log1p(-probs)).astype(int)

    def surprise(self, value: Array, *operands: Array) -> Reals:
        return -jnp.log(operands[0]) - 1

    def alternative(
        self, outcome: Counts, uniform: Reals, moves: Flags, *parameters: Array
    ) -> Alternative:
        (probs,) = parameters
        return Alternative(outcome + 1, _possible(probs, moves), -(outcome + 1) / probs)
