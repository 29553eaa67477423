"""The distribution of a history of observations."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .base import Builtin, Parameter, Shape, as_parameter, on_support, sample_law
from .laws import Reals, StandardUniform
from .primitives import interpolate_p, uninterpolate
from .ranges import FINITE, Range


class Empirical(Builtin):
    """The distribution whose quantiles interpolate `data`, as `numpy.quantile` does.

    Use it to draw from a history, such as past sales, without fitting a law to it. Each
    gap between neighbouring observations is equally likely, so a value that occurs
    several times is an atom. `log_prob` is the density of the rest.

    Args:
        data: A vector of at least 2 observations, in any order.

    Examples:
        >>> print(f"{mvd.Empirical([4.0, 0.0, 1.0]).survival(2.5):.3f}")
        0.250
    """

    data: Parameter = eqx.field(converter=as_parameter)

    def __check_init__(self) -> None:
        shape = np.shape(self.data)
        if len(shape) != 1 or shape[0] < 2:
            raise ValueError(
                f"{self._label('data')} must be a vector of at least 2 observations, "
                f"but has shape {shape}."
            )

    def _ranges(self) -> dict[str, Range]:
        return {"data": FINITE}

    def _knots(self) -> Array:
        return jnp.sort(self._checked()[0])

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        knots = self._knots()
        level = sample_law(StandardUniform(), key, shape, like=[knots[0]])
        return interpolate_p.bind(level, knots)

    def log_prob(self, value: ArrayLike) -> Reals:
        knots = self._knots()
        _, gap = uninterpolate(jnp.asarray(value, knots.dtype), knots)
        inside = (knots[0] <= value) & (knots[-1] >= value)
        return on_support(inside, -jnp.log(gap * (knots.size - 1)))

    def survival(self, value: ArrayLike) -> Reals:
        knots = self._knots()
        return jnp.interp(
            value, knots, jnp.linspace(1, 0, knots.size, dtype=knots.dtype)
        )
