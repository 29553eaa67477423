"""The elementary laws from which every distribution is built.

A law turns noise into a draw, element by element, and knows how probability flows
between its outcomes. Its operands are its noise and then its parameters.
"""

import abc
import dataclasses
import math
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from . import bits, counts

Reals = Float[Array, "..."]
Counts = Int[Array, "..."]


@dataclasses.dataclass(frozen=True)
class Law(abc.ABC):
    noise_operands: ClassVar[int] = 1

    def noise(self, words: bits.Words, dtype: Any) -> tuple[Array, ...]:
        return (bits.uniform(words, dtype),)

    @abc.abstractmethod
    def draw(self, *operands: Array) -> Array: ...


class ContinuousLaw(Law):
    """A law with a density, whose draw can be the pivot of a comparison."""

    positive: ClassVar[bool] = False

    @abc.abstractmethod
    def density(self, value: Reals, *parameters: Reals) -> Reals: ...

    @abc.abstractmethod
    def tails(self, value: Reals, *parameters: Reals) -> tuple[Reals, Reals]:
        """The probabilities below and above `value`, each accurate when small."""

    @abc.abstractmethod
    def support(self, *parameters: Reals) -> tuple[ArrayLike, ArrayLike]:
        """A finite interval that holds every draw."""

    def spread(self, *parameters: Reals) -> ArrayLike:
        """Roughly the standard deviation."""
        return 1.0

    def drift(self, value: Reals, parameter: Reals) -> Reals:
        """How a draw moves with the law's parameter, its quantile held fixed."""
        return jnp.zeros_like(value)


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

    def spread(self, *parameters: Reals) -> float:
        return math.sqrt(1 / 12)


class StandardExponential(ContinuousLaw):
    positive = True

    def draw(self, *operands: Array) -> Reals:
        return -jnp.log(operands[0])

    def density(self, value: Reals, *parameters: Reals) -> Reals:
        return jnp.exp(-value)

    def tails(self, value: Reals, *parameters: Reals) -> tuple[Reals, Reals]:
        return -jnp.expm1(-value), jnp.exp(-value)

    def support(self, *parameters: Reals) -> tuple[float, float]:
        return 0.0, 46.0


class StandardNormal(ContinuousLaw):
    def draw(self, *operands: Array) -> Reals:
        return counts.normal_quantile(operands[0])

    def density(self, value: Reals, *parameters: Reals) -> Reals:
        return jnp.exp(-0.5 * value**2) / math.sqrt(2 * math.pi)

    def tails(self, value: Reals, *parameters: Reals) -> tuple[Reals, Reals]:
        scaled = value * math.sqrt(0.5)
        return 0.5 * lax.erfc(-scaled), 0.5 * lax.erfc(scaled)

    def support(self, *parameters: Reals) -> tuple[float, float]:
        return -9.0, 9.0


@dataclasses.dataclass(frozen=True)
class DiscreteLaw(Law):
    """A law whose weak derivative pairs the outcome drawn with one alternative.

    For any f, d E[f] = E[d flow(outcome, other) * (f(other) - f(outcome))]. The path
    is thus one of the two phantoms, and the identity holds on the edge of the
    parameter's range too.
    """

    from_logits: bool = False

    def alternative(
        self, outcome: Counts, uniform: Reals, *parameters: Array
    ) -> tuple[Counts, Reals]:
        """The other outcome, and a mass that says how much it deserves a phantom."""
        return outcome + 1, jnp.ones(outcome.shape, uniform.dtype)

    @abc.abstractmethod
    def flow(self, outcome: Counts, other: Counts, *parameters: Array) -> Reals: ...


class BernoulliLaw(DiscreteLaw):
    def draw(self, *operands: Array) -> Counts:
        uniform, probs = operands
        return (uniform < probs).astype(int)

    def alternative(
        self, outcome: Counts, uniform: Reals, *parameters: Array
    ) -> tuple[Counts, Reals]:
        (probs,) = parameters
        mass = 4 * probs * (1 - probs) if self.from_logits else jnp.ones_like(probs)
        return 1 - outcome, mass

    def flow(self, outcome: Counts, other: Counts, *parameters: Array) -> Reals:
        return (other - outcome) * parameters[0]


class CategoricalLaw(DiscreteLaw):
    """Its parameter has one more axis, the last, which sums to one."""

    def draw(self, *operands: Array) -> Counts:
        uniform, probs = operands
        return counts.pick(uniform, probs).astype(int)

    def _chances(self, outcome: Counts, probs: Reals) -> Reals:
        drawn = jax.nn.one_hot(outcome, probs.shape[-1], dtype=bool)
        return jnp.where(drawn, 0, probs if self.from_logits else jnp.ones_like(probs))

    def alternative(
        self, outcome: Counts, uniform: Reals, *parameters: Array
    ) -> tuple[Counts, Reals]:
        chances = self._chances(outcome, parameters[0])
        other = counts.pick(jnp.broadcast_to(uniform, outcome.shape), chances)
        return other.astype(outcome.dtype), jnp.minimum(chances.sum(-1), 1)

    def flow(self, outcome: Counts, other: Counts, *parameters: Array) -> Reals:
        (probs,) = parameters
        chances = self._chances(outcome, lax.stop_gradient(probs))
        chosen = jax.nn.one_hot(other, probs.shape[-1], dtype=bool)
        chance = jnp.where(chosen, chances, 0).sum(-1)
        share = chances.sum(-1) / jnp.where(chance > 0, chance, 1)
        return share * jnp.where(chosen, probs, 0).sum(-1)


class PoissonLaw(DiscreteLaw):
    def draw(self, *operands: Array) -> Counts:
        return counts.poisson(*operands)

    def flow(self, outcome: Counts, other: Counts, *parameters: Array) -> Reals:
        return parameters[0]


class BinomialLaw(DiscreteLaw):
    """The alternative flips one trial, chosen at random."""

    def draw(self, *operands: Array) -> Counts:
        return counts.binomial(*operands)

    def alternative(
        self, outcome: Counts, uniform: Reals, *parameters: Array
    ) -> tuple[Counts, Reals]:
        trials, probs = parameters
        success = (uniform * trials < outcome) | (outcome == trials)
        other = jnp.where(success, outcome - 1, outcome + 1)
        return other, (trials > 0).astype(probs.dtype)

    def flow(self, outcome: Counts, other: Counts, *parameters: Array) -> Reals:
        trials, probs = parameters
        return (other - outcome) * trials * probs


class GeometricLaw(DiscreteLaw):
    def draw(self, *operands: Array) -> Counts:
        uniform, probs = operands
        return jnp.floor(jnp.log(uniform) / jnp.log1p(-probs)).astype(int)

    def flow(self, outcome: Counts, other: Counts, *parameters: Array) -> Reals:
        (probs,) = parameters
        return -other.astype(probs.dtype) * jnp.log(probs)
