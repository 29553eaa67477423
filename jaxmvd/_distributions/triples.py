"""Weak derivatives, and the small distributions of which their parts are made."""

from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core.bits import as_key
from .base import Distribution, Shape, as_shape, on_support


def other_key(key: PRNGKeyArray, number: int = 0) -> PRNGKeyArray:
    """For the noise that one part of a triple needs beyond what the other draws."""
    return jax.random.fold_in(as_key(key), 0x7FFFFFF0 + number)


class PointMass(Distribution):
    """Always `point`. Its `log_prob` is that of a mass."""

    point: Array
    _marked: ClassVar[bool] = False

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        return jnp.broadcast_to(self.point, as_shape(shape) + self.point.shape)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return on_support(value == self.point, jnp.zeros(()))


class Part(Distribution):
    """A distribution whose draw is made from that of `base` under the same key.

    Attributes:
        draw: `draw(base, x, more)`, where x is the draw of `base` and `more(law)` is
            an independent draw of the same shape from `law`.
        density: `density(base, value)` is the log of the density or of the mass.
    """

    base: Any
    draw: Callable[..., Array] = eqx.field(static=True)
    density: Callable[..., Array] = eqx.field(static=True)
    _marked: ClassVar[bool] = False

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        first, numbers = self.base.sample(key, shape), iter(range(8))

        def more(law: Distribution) -> Array:
            own = jax.eval_shape(law.sample, key).ndim
            return law.sample(
                other_key(key, next(numbers)), first.shape[: first.ndim - own]
            )

        return self.draw(self.base, first, more)

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        return self.density(self.base, jnp.asarray(value))


def tilted(
    base: Distribution, draw: Callable[..., Array], tilt: Callable[..., Array]
) -> Part:
    """The part whose density is that of `base` times `tilt(base, value)`."""

    def density(base: Distribution, value: Array) -> Array:
        log_prob, factor = base.log_prob(value), tilt(base, value)
        return on_support(
            (factor > 0) & (log_prob > -jnp.inf), log_prob + jnp.log(factor)
        )

    return Part(base, draw, density)


def plus_one(base: Distribution) -> Part:
    return Part(
        base, lambda _, x, __: x + 1, lambda base, value: base.log_prob(value - 1)
    )


def on_new_axis(base: Distribution, size: int) -> Part:
    """Each draw of `base`, repeated along a new last axis."""
    return Part(
        base,
        lambda _, x, __: jnp.repeat(x[..., None], size, axis=-1),
        lambda base, value: jax.vmap(base.log_prob, -1, -1)(
            jnp.broadcast_to(value, (*value.shape[:-1], size))
        ),
    )
