"""Random shares of a whole."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .base import (
    Builtin,
    Moments,
    Parameter,
    Shape,
    as_parameter,
    on_support,
    sample_law,
)
from .gamma import LogGammaLaw
from .laws import Reals
from .ranges import POSITIVE, SIMPLEX, Range


class Dirichlet(Builtin):
    """Shares that sum to 1 along a last axis, with means in proportion to the parameter.

    Use it for proportions that are uncertain, such as market shares or the `probs` of a
    `Multinomial`.

    Args:
        concentration: Positive, with an entry for each share along the last axis. The
            larger their sum, the less the shares vary.

    Examples:
        >>> market = mvd.Dirichlet(jnp.array([2.0, 3.0, 5.0]))
        >>> shares = market.sample(jax.random.key(0))
        >>> print(shares.shape, f"{shares.sum():.3f}")
        (3,) 1.000
    """

    concentration: Parameter = eqx.field(converter=as_parameter)
    # The shares are correlated. The independent gammas behind them carry the mark.
    _marked: ClassVar[bool] = False
    _vector: ClassVar[bool] = True

    def _ranges(self) -> dict[str, Range]:
        if np.shape(self.concentration)[-1:] in ((), (0,)):
            raise ValueError(f"{self._label('concentration')} needs an axis of shares.")
        return {"concentration": POSITIVE}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        logs = _LogGamma(*self._checked()).sample(key, shape)
        # `jax.nn.softmax` holds a `stop_gradient`, which `Score` refuses at a threshold.
        weights = jnp.exp(logs - logs.max(-1, keepdims=True))
        return weights / weights.sum(-1, keepdims=True)

    def _moments(self) -> Moments:
        (concentration,) = self._checked()
        total = concentration.sum(-1, keepdims=True)
        mean = concentration / total
        return mean, mean * (1 - mean) / (total + 1)

    def log_prob(self, value: ArrayLike) -> Reals:
        (concentration,) = self._checked()
        shares, size = jnp.asarray(value, concentration.dtype), concentration.shape[-1]
        if shares.shape[-1:] != (size,):
            raise ValueError(
                f"`value` must have a last axis of {size} shares, but has shape "
                f"{shares.shape}."
            )
        inside = SIMPLEX.holds(shares)
        shares = jnp.where(inside[..., None], shares, 1)
        terms = xlogy(concentration - 1, shares) - gammaln(concentration)
        return on_support(inside, terms.sum(-1) + gammaln(concentration.sum(-1)))


class _LogGamma(Builtin):
    """The log of a gamma variable, whose score is finite where a share underflows."""

    concentration: Array

    def _ranges(self) -> dict[str, Range]:
        """`Dirichlet` has checked the concentration, under its own name."""
        return {}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Reals:
        like = [self.concentration]
        return jnp.log(*like) + sample_law(LogGammaLaw(), key, shape, *like, like=like)

    def log_prob(self, value: ArrayLike) -> Reals:
        return self.concentration * value - jnp.exp(value) - gammaln(self.concentration)
