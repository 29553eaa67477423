"""Randomised rounding."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .base import Builtin, Moments, Parameter, Shape, as_parameter, on_support
from .discrete import Bernoulli
from .laws import Counts, Reals
from .ranges import LARGEST_COUNT, PROBABILITY, Range
from .triples import PointMass

_ROUNDABLE = Range("from -1e9 to 1e9 and not NaN", lambda x: abs(x) <= LARGEST_COUNT)


class Rounded(Builtin):
    """The whole number below or above `x`, with the mean `x`.

    Use it for a parameter that must be whole, such as a reorder level or a number of
    servers. The expectation is then a straight line between whole values of `x`, and at
    them the model is the plain one. The slope at a whole `x` is that towards `x + 1`,
    so the model must make sense there too.

    Args:
        x: The mean. It may depend on the state.

    Examples:
        >>> draws = mvd.Rounded(3.25).sample(jax.random.key(0), 100_000)
        >>> print(draws.min(), draws.max(), f"{draws.mean():.2f}")
        3 4 3.25
    """

    x: Parameter = eqx.field(converter=as_parameter)
    # The coin carries its own mark.
    _marked: ClassVar[bool] = False

    def _ranges(self) -> dict[str, Range]:
        return {"x": _ROUNDABLE}

    def _parts(self) -> tuple[Array, Array]:
        """The whole number below, and the chance of the one above.

        The law is continuous where the first jumps, so that jump has no term.
        """
        (x,) = self._checked()
        below = jnp.floor(lax.stop_gradient(x))
        return below, x - below

    def _moments(self) -> Moments:
        below, chance = self._parts()
        return below + chance, chance * (1 - chance)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Counts:
        below, chance = self._parts()
        coin = Bernoulli(chance).sample(key, shape)
        return jnp.broadcast_to(below.astype(coin.dtype), coin.shape) + coin

    def _beside(self, value: ArrayLike) -> list[Array]:
        below, chance = self._parts()
        return jnp.broadcast_arrays(jnp.asarray(value, below.dtype), below, chance)

    def log_prob(self, value: ArrayLike) -> Reals:
        value, below, chance = self._beside(value)
        inside = (value == below) | (value == below + 1)
        mass = jnp.where(value == below, 1 - chance, chance)
        return on_support(inside, jnp.log(jnp.where(inside, mass, 1)))

    def survival(self, value: ArrayLike) -> Reals:
        value, below, chance = self._beside(value)
        return jnp.where(value < below, 1, jnp.where(value < below + 1, chance, 0))

    def cdf(self, value: ArrayLike) -> Reals:
        """P(X <= value)."""
        return 1 - self.survival(value)

    def icdf(self, q: ArrayLike) -> Reals:
        """The least outcome whose `cdf` is at least `q`."""
        q, below, chance = self._beside(PROBABILITY.check("`q`", q))
        return jnp.where(q <= 1 - chance, below, below + 1)

    def _triples(self) -> dict[str, Any]:
        below = self._parts()[0].astype(int)
        return {"x": (1.0, PointMass(below + 1), PointMass(below))}
