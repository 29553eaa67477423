"""The counts of each category in a number of trials."""

from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.scipy.special import gammaln
from jaxtyping import ArrayLike, PRNGKeyArray

from .._core.bits import as_key
from .._core.hints import tangent_only
from . import counts
from .base import (
    Builtin,
    Moments,
    Parameter,
    Shape,
    as_parameter,
    as_shape,
    on_support,
    sample_law,
)
from .discrete import _TRIALS, Categorical, _as_count, _either
from .laws import BinomialLaw, Counts, Reals
from .ranges import LOGITS, SIMPLEX, Range


class Multinomial(Builtin):
    """How many of `total_count` trials fall in each category, along a last axis.

    Use it to share out a population, such as customers among shops. Its time does not
    grow with `total_count`. Probabilities may be 0, and have their derivatives there.
    The gradient comes from moving one trial, which suits phantoms. Under `Score` its
    variance grows as the square of `total_count`.

    Args:
        total_count: A whole number from 0 to 1e9. It may come from the state.
        probs: The probability of each category, along the last axis.
        logits: In place of `probs`, their logs up to a constant.

    Examples:
        >>> shops = mvd.Multinomial(10, jnp.array([0.5, 0.3, 0.2]))
        >>> int(shops.sample(jax.random.key(0)).sum())
        10
        >>> print(f"{jnp.exp(shops.log_prob(jnp.array([5, 3, 2]))):.3f}")
        0.085
    """

    total_count: Parameter = eqx.field(default=1, converter=as_parameter)
    probs: Parameter | None = eqx.field(default=None, converter=as_parameter)
    logits: Parameter | None = eqx.field(default=None, converter=as_parameter)
    # The counts are correlated. The last trial carries the mark.
    _marked: ClassVar[bool] = False
    _vector: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not isinstance(self.total_count, Tracer):
            _TRIALS.check(self._label("total_count"), self.total_count)

    def _ranges(self) -> dict[str, Range]:
        ranges = _either(self, SIMPLEX, LOGITS)
        (name,) = ranges
        if np.shape(getattr(self, name))[-1:] in ((), (0,)):
            raise ValueError(f"{self._label(name)} needs an axis of categories.")
        return ranges

    def _trials(self) -> Counts:
        trials = _TRIALS.check(self._label("total_count"), self.total_count)
        return jnp.asarray(trials).astype(int)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Counts:
        """The trials are alike, so the derivative of all n is n times that of the last.

        Unlike a chain of binomials, that holds where several probabilities are 0.
        """
        (name,), (given,), trials = self._ranges(), self._checked(), self._trials()
        many, one = jax.random.split(as_key(key))
        still = lax.stop_gradient(given)
        moved = still + trials[..., None].astype(given.dtype) * tangent_only(given)
        last = Categorical(**{name: moved}).sample(one, shape)

        full = as_shape(shape) + moved.shape
        weights = still if self.logits is None else jax.nn.softmax(still)
        others = _share_out(many, jnp.maximum(trials - 1, 0), weights, full)
        return others + (counts.one_hot(last, given) & (trials > 0)[..., None])

    def _moments(self) -> Moments:
        probs = Categorical(self.probs, self.logits)._probs()
        mean = self._trials()[..., None] * probs
        return mean, mean * (1 - probs)

    def log_prob(self, value: ArrayLike) -> Reals:
        (given,), trials = self._checked(), self._trials()
        whole, count = _as_count(value, given, jnp.inf)
        if count.shape[-1:] != given.shape[-1:]:
            raise ValueError(
                f"`value` must have a last axis of {given.shape[-1]} counts, but has "
                f"shape {count.shape}."
            )
        if self.logits is None:
            logs = jnp.log(
                jnp.where(count > 0, given / given.sum(-1, keepdims=True), 1)
            )
        else:
            logs = jnp.where(count > 0, jax.nn.log_softmax(given), 0)
        size = trials.astype(given.dtype)
        log = gammaln(size + 1) + (count * logs - gammaln(count + 1)).sum(-1)
        total = jnp.asarray(value).astype(int).sum(-1)
        return on_support(whole.all(-1) & (total == trials), log)


def _share_out(
    key: PRNGKeyArray, trials: Counts, weights: Reals, shape: tuple[int, ...]
) -> Counts:
    """Split the trials between halves of the categories, and so on down."""
    *batch, size = shape
    depth = (size - 1).bit_length()
    padding = [(0, 0)] * (weights.ndim - 1) + [(0, 2**depth - size)]
    weights, shares = jnp.pad(weights, padding), []
    for _ in range(depth):
        first, weights = weights[..., ::2], weights[..., ::2] + weights[..., 1::2]
        share = first / jnp.maximum(weights, jnp.finfo(weights.dtype).tiny)
        shares.append(jnp.minimum(share, 1))
    groups = jnp.broadcast_to(trials, batch)[..., None]
    for part, share in zip(jax.random.split(key, depth), shares[::-1], strict=True):
        first = sample_law(BinomialLaw(), part, (), groups, share, like=[groups, share])
        halves = jnp.stack([first, groups - first], -1)
        groups = halves.reshape(*batch, 2 * share.shape[-1])
    return groups[..., :size]
