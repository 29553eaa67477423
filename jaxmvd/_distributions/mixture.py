"""A random choice among distributions."""

from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.bits import as_key
from .base import (
    Builtin,
    Distribution,
    Moments,
    Parameter,
    Shape,
    as_parameter,
    as_shape,
)
from .discrete import Categorical
from .laws import Reals
from .ranges import SIMPLEX, Range
from .triples import on_new_axis


def _as_components(components: Sequence[Distribution]) -> tuple[Distribution, ...]:
    if not isinstance(components, Sequence) or not all(
        isinstance(component, Distribution) for component in components
    ):
        raise TypeError("`components` of `Mixture` must be a list of distributions.")
    if any(component._vector for component in components):
        raise TypeError(
            "`components` of `Mixture` are chosen element by element, which would break "
            "up a vector's draw. Draw a `Categorical`, and index the parameters by it."
        )
    return tuple(components)


def _as_weights(weights: Any) -> Any:
    """Ours is kept, so that an optimiser moves its logits. NumPyro's gives its `probs`."""
    if isinstance(weights, Categorical):
        return weights
    foreign = type(weights).__name__ in ("CategoricalProbs", "CategoricalLogits")
    return as_parameter(weights.probs if foreign else weights)


class Mixture(Builtin):
    """A draw from `components[i]`, where i is `Categorical(probs)`.

    Use it for a population of several kinds, such as short and long jobs.

    Args:
        probs: The chance of each component, on the last axis. They sum to 1. Or else
            a `Categorical`.
        components: A list of distributions.

    Examples:
        >>> jobs = mvd.Mixture([0.9, 0.1], [mvd.Uniform(0, 1), mvd.Uniform(5, 9)])
        >>> print(f"{jobs.survival(2.0):.3f}")
        0.100
    """

    probs: Parameter | Categorical = eqx.field(converter=_as_weights)
    components: Sequence[Distribution] = eqx.field(converter=_as_components)
    # The index and the components carry their own marks.
    _marked: ClassVar[bool] = False

    def _ranges(self) -> dict[str, Range]:
        shape = self._shape()
        if shape[-1:] != (len(self.components),):
            raise ValueError(
                f"{self._label('probs')} must have one entry for each of the "
                f"{len(self.components)} components, but has shape {shape}."
            )
        return {} if isinstance(self.probs, Categorical) else {"probs": SIMPLEX}

    def _shape(self) -> tuple[int, ...]:
        (weights,) = jax.tree.leaves(self.probs)
        return np.shape(weights)

    def _choice(self) -> Categorical:
        if isinstance(self.probs, Categorical):
            return self.probs
        return Categorical(*self._checked())

    def _average(self, parts: Iterable[Array]) -> Reals:
        stacked = jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)
        return (stacked * self._choice()._probs()).sum(-1)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        choice, batch = self._choice(), self._shape()[:-1]
        choosing, *keys = jax.random.split(as_key(key), 1 + len(self.components))
        own = [jax.eval_shape(part.sample, choosing).shape for part in self.components]
        full = as_shape(shape) + np.broadcast_shapes(batch, *own)
        index = _fill(choice, choosing, batch, full)
        draws = [
            _fill(*arguments, full)
            for arguments in zip(self.components, keys, own, strict=True)
        ]
        dtype = jnp.result_type(*draws)
        return lax.select_n(index.astype(jnp.int32), *(x.astype(dtype) for x in draws))

    def log_prob(self, value: ArrayLike) -> Reals:
        parts = (component.log_prob(value) for component in self.components)
        logs = jnp.stack(jnp.broadcast_arrays(*parts), axis=-1)
        return jax.nn.logsumexp(logs, axis=-1, b=self._choice()._probs())

    def survival(self, value: ArrayLike) -> Reals:
        return self._average(part.survival(value) for part in self.components)

    def cdf(self, value: ArrayLike) -> Reals:
        return self._average(part.cdf(value) for part in self.components)

    def _moments(self) -> Moments:
        mean = self._average(part.mean for part in self.components)
        squares = (part.variance + (part.mean - mean) ** 2 for part in self.components)
        return mean, self._average(squares)

    def _triples(self) -> dict[str, Any]:
        """The last axis says which weight moves. They are rescaled to sum to 1."""
        return {"probs": (1.0, _Each(self), on_new_axis(self, len(self.components)))}


class _Each(Distribution):
    """The draw of each component that the mixture chooses from, on a last axis."""

    mixture: Mixture
    _marked: ClassVar[bool] = False

    def _alone(self) -> list[Mixture]:
        shape, components = self.mixture._shape(), self.mixture.components
        units = jnp.eye(len(components))
        return [Mixture(jnp.broadcast_to(x, shape), components) for x in units]

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        return jnp.stack([one.sample(key, shape) for one in self._alone()], axis=-1)

    def log_prob(self, value: ArrayLike) -> Reals:
        alone = self._alone()
        value = jnp.broadcast_to(value, (*jnp.shape(value)[:-1], len(alone)))
        return jnp.stack(
            [one.log_prob(value[..., i]) for i, one in enumerate(alone)], -1
        )


def _fill(
    distribution: Distribution,
    key: PRNGKeyArray,
    own: tuple[int, ...],
    full: tuple[int, ...],
) -> Array:
    """Independent draws of shape `full`, where one draw has the shape `own`."""
    padded = (1,) * (len(full) - len(own)) + own
    added = [axis for axis, size in enumerate(padded) if size == 1]
    kept = [size for size in padded if size != 1]
    sizes = [full[axis] for axis in added]
    draws = distribution.sample(key, tuple(sizes)).reshape((*sizes, *kept))
    return jnp.moveaxis(draws, range(len(added)), added)
