"""The law of `loc + scale * x` for a standard draw x, as users write it by hand."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from .base import Distribution, Shape, WeakDerivative
from .continuous import Exponential, Normal, Uniform
from .laws import Law, StandardExponential, StandardNormal, StandardUniform
from .triples import PointMass

LAWS = StandardNormal, StandardExponential, StandardUniform


class Affine(Distribution):
    """`loc` and `scale` have the shape of the draw. A `scale` may be negative."""

    law: Law = eqx.field(static=True)
    loc: Array
    scale: Array
    _marked: ClassVar[bool] = False

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        return _Image(self._standard(), self).sample(key)

    def log_density(self, value: Array, *, scaled: bool) -> Array:
        """Of a normal or an exponential, up to a term in `scale` unless `scaled`."""
        z = (value - self.loc) / self.scale
        normal = isinstance(self.law, StandardNormal)
        return -(z * z / 2 if normal else z) - (
            jnp.log(abs(self.scale)) if scaled else 0
        )

    def weak_derivative(self, name: str) -> WeakDerivative:
        standard = self._standard()
        if isinstance(standard, Normal):
            c, plus, minus = standard.weak_derivative(name)
        else:
            # Just inside the support, where a comparison with its end has the same outcome.
            inside = jnp.finfo(self.loc.dtype).eps
            low, high = (PointMass(jnp.asarray(x, float)) for x in (inside, 1 - inside))
            c, plus, minus = 1.0, high, low if name == "loc" else standard
            if isinstance(standard, Exponential):
                longer = standard.weak_derivative("rate").minus
                plus = standard if name == "loc" else longer
        c = jnp.where(self.scale == 0, 0, c / self.scale)
        return WeakDerivative(c, _Image(plus, self), _Image(minus, self))

    def _standard(self) -> Distribution:
        kinds: dict[type, type] = dict(
            zip(LAWS, (Normal, Exponential, Uniform), strict=True)
        )
        return kinds[type(self.law)]()


class _Image(Distribution):
    base: Distribution
    of: Affine
    _marked: ClassVar[bool] = False

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        return self.of.loc + self.of.scale * self.base.sample(key, self.of.loc.shape)
