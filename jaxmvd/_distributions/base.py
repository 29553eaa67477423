"""What all distributions share."""

import abc
import dataclasses
import functools
import inspect
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from .._core.bits import as_key
from .._core.flags import is_own, lenient
from .laws import Law
from .marks import mark
from .primitives import draw
from .ranges import PROBABILITY, Range

Shape = int | Sequence[int]
Parameter = ArrayLike | Sequence[Any]
Moments = tuple[ArrayLike, ArrayLike]
_Value = TypeVar("_Value")

_SUMMARIES = {"batch_shape", "mean", "variance", "cdf", "icdf"}
_METHODS = {"sample", "log_prob", "survival", "cdf", "icdf", "weak_derivative"}


class _Property(Generic[_Value]):
    """A property that gives way to a subclass's field of the same name."""

    def __init__(self, function: Callable[[Any], _Value]) -> None:
        self._function, self.__doc__ = lenient(function), function.__doc__

    def __get__(self, instance: Any, _: Any = None) -> _Value:
        return self if instance is None else self._function(instance)  # pyright: ignore


def _as_sample(cls: Any, plain: Callable[..., Array]) -> Callable[..., Array]:
    """The method `plain`, which also takes `sample_shape` and marks its result."""
    names = inspect.signature(plain).parameters
    renames = "sample_shape" not in names and "shape" in names

    @functools.wraps(plain)
    def sample(self: Any, key: PRNGKeyArray, *args: Any, **kwargs: Any) -> Array:
        if renames and "sample_shape" in kwargs:
            if "shape" in kwargs:
                raise TypeError("Give `shape` or `sample_shape`, and not both.")
            kwargs["shape"] = kwargs.pop("sample_shape")
        value = plain(self, key, *args, **kwargs)
        owner = next(base for base in type(self).__mro__ if "sample" in vars(base))
        usual = len(args) + len(kwargs) <= 1 and set(kwargs) <= {"shape"}
        if not (cls._marked and owner is cls and usual):
            return value
        return mark(value, self, key, as_shape(*args, *kwargs.values()))

    return sample


class WeakDerivative(NamedTuple):
    """d E[f(X)] = c * (E[f(plus)] - E[f(minus)]), element by element.

    Draws of `plus` and `minus` under one key are coupled, so as to lie close.
    """

    c: Float[Array, "..."]
    plus: "Distribution"
    minus: "Distribution"


class Distribution(eqx.Module):
    """A distribution. Subclass it, with its parameters as fields, to add your own.

    Do so for a draw that the built-in ones cannot make. `sample` alone is enough if it
    is built from draws whose laws are known.

    Examples:
        >>> class Signs(mvd.Distribution):
        ...     p: float
        ...
        ...     def sample(self, key, shape=()):
        ...         return 2 * mvd.Bernoulli(self.p).sample(key, shape) - 1
        >>> print(Signs(1.0).sample(jax.random.key(0), 3))
        [1 1 1]
    """

    _marked: ClassVar[bool] = True
    # Whether the elements on the last axis of a draw depend on one another.
    _vector: ClassVar[bool] = False

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        # A field may have one of these names. It must not get what it hides as a default.
        for name in _SUMMARIES.intersection(inspect.get_annotations(cls)) - set(
            vars(cls)
        ):
            setattr(cls, name, dataclasses.field())
        for name in _METHODS.intersection(vars(cls)) if is_own(cls) else ():
            setattr(cls, name, lenient(vars(cls)[name]))
        if "sample" in vars(cls):
            cls.sample = _as_sample(cls, vars(cls)["sample"])

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Array:
        """Independent draws, of shape `shape` + the parameters' broadcast shape.

        Use it in a step, with the step's key or one that is split from it.

        Args:
            key: A JAX random key.
            shape: How many draws to make. As in NumPyro, it may be called `sample_shape`.

        Returns:
            Floats, or integers if the distribution is discrete.

        Examples:
            >>> mvd.Normal(jnp.zeros(3)).sample(jax.random.key(0), 5).shape
            (5, 3)
        """

    def log_prob(self, value: ArrayLike) -> Float[Array, "..."]:
        """The log of the density or of the mass, and -inf outside the support.

        Use it for a likelihood. In a subclass, write it for `Score` and `GLR`.

        Args:
            value: Where to take it. It broadcasts with the parameters.

        Returns:
            A float for each value.

        Examples:
            >>> print(f"{mvd.Poisson(1e7).log_prob(10**7):.2f}")
            -8.98
        """
        raise NotImplementedError(f"`{type(self).__name__}` has no `log_prob`.")

    def survival(self, value: ArrayLike) -> Float[Array, "..."]:
        """P(X > value), which `SPA` and `Dynkin` need of the clocks of a system.

        Use it for the tail of a continuous distribution.

        Args:
            value: Where to take it. It broadcasts with the parameters.

        Returns:
            A probability for each value.

        Examples:
            >>> print(f"{mvd.Exponential().survival(1.0):.3f}")
            0.368
        """
        raise NotImplementedError(f"`{type(self).__name__}` has no `survival`.")

    @lenient
    def cdf(self, value: ArrayLike) -> Float[Array, "..."]:
        """P(X <= value).

        Use it for a service level. A subclass gets it from its `survival`.

        Args:
            value: Where to take it. It broadcasts with the parameters.

        Returns:
            A probability for each value.

        Examples:
            >>> print(f"{mvd.Poisson(1.0).cdf(1):.3f}")
            0.736
        """
        try:
            return 1 - self.survival(value)
        except NotImplementedError:
            raise NotImplementedError(
                f"`{type(self).__name__}` has no `cdf`."
            ) from None

    @lenient
    def icdf(self, q: ArrayLike) -> Array:
        """The least value at which `cdf` reaches `q`.

        Use it for a quantile, such as the stock that meets 95% of days' demand.

        Args:
            q: From 0 to 1. It broadcasts with the parameters.

        Returns:
            Floats, or integers if the distribution is discrete.

        Examples:
            >>> print(mvd.Poisson(10.0).icdf(0.95))
            15
        """
        q = as_parameter(q)
        dtype = float_type(q, *filter(eqx.is_inexact_array, jax.tree.leaves(self)))
        return self._icdf(jnp.asarray(PROBABILITY.check("`q` of `icdf`", q), dtype))

    def _icdf(self, level: Array) -> Array:
        raise NotImplementedError(f"`{type(self).__name__}` has no `icdf`.")

    @_Property
    def batch_shape(self) -> tuple[int, ...]:
        """The shape of one draw, less the last axis if that is a vector's."""
        shape = jax.eval_shape(lambda: self.sample(jax.random.key(0))).shape
        return shape[:-1] if self._vector else shape

    @_Property
    def mean(self) -> Float[Array, "..."]:
        """The mean, shaped like one draw. It is NaN if there is none."""
        return jnp.broadcast_arrays(*self._moments())[0]

    @_Property
    def variance(self) -> Float[Array, "..."]:
        """The variance of each element of one draw. It may be infinite."""
        return jnp.broadcast_arrays(*self._moments())[1]

    def _moments(self) -> Moments:
        raise NotImplementedError(
            f"`{type(self).__name__}` has no `mean` or `variance`."
        )

    def weak_derivative(self, name: str) -> WeakDerivative:
        """The triple (c, plus, minus) of the parameter `name`.

        Use it to build an estimator by hand. In a subclass, write it for the phantom
        methods.

        Args:
            name: The field that holds the parameter.

        Returns:
            A number and two distributions, with d E[f(X)] = c (E[f(plus)] -
            E[f(minus)]).

        Raises:
            NotImplementedError: If there is none in closed form.

        Examples:
            >>> c, plus, minus = mvd.Poisson(3.0).weak_derivative("rate")
            >>> key = jax.random.key(0)
            >>> print(c * (plus.sample(key) - minus.sample(key)))
            1.0
        """
        raise NotImplementedError(
            f"`{type(self).__name__}` has no weak derivative in `{name}`."
        )


class Builtin(Distribution):
    """A distribution whose parameters are checked when it is made and when it is used.

    The second check covers traced values, and modules that an optimiser has updated.
    """

    @abc.abstractmethod
    def _ranges(self) -> dict[str, Range]:
        """The range of each parameter that was given."""

    def __check_init__(self) -> None:
        for name, allowed in self._ranges().items():
            value = getattr(self, name)
            if not isinstance(value, Tracer):
                allowed.check(self._label(name), value)

    def _triples(self) -> dict[str, Any]:
        """The (c, plus, minus) of each parameter that has them."""
        return {}

    def weak_derivative(self, name: str) -> WeakDerivative:
        if getattr(self, name, None) is None or name not in vars(self):
            given = [field for field, value in vars(self).items() if value is not None]
            raise ValueError(f"`name` must be one of {given}, but got {name!r}.")
        triples = self._triples()
        if name not in triples:
            return super().weak_derivative(name)
        c, plus, minus = triples[name]
        shape = jax.eval_shape(plus.sample, jax.random.key(0)).shape
        return WeakDerivative(jnp.broadcast_to(c, shape), plus, minus)

    def _label(self, name: str) -> str:
        return f"`{name}` of `{type(self).__name__}`"

    def _checked(self) -> list[Array]:
        """The parameters, in the order of `_ranges`, as arrays of one float type."""
        ranges = self._ranges()
        values = {name: getattr(self, name) for name in ranges}

        def checked(name: str, value: Any) -> Any:
            if not isinstance(value, Tracer):
                return ranges[name].check(self._label(name), value)
            # A derivative in one parameter need not read the others.
            for other, allowed in ranges.items():
                value = allowed.guard(value, self._label(other), values[other])
            return value

        dtype = float_type(*values.values())
        return [jnp.asarray(checked(*pair), dtype) for pair in values.items()]


def as_parameter(value: Any) -> Any:
    """A field's converter. It leaves constants concrete, even under `jax.jit`."""
    if value is None or isinstance(value, (int, float, jax.Array)):
        return value
    if any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(value)):
        return jnp.asarray(value)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(f"A parameter must be a real number or array, not {value!r}.")
    return array


def float_type(*values: Any) -> Any:
    return jnp.promote_types(jnp.result_type(*values, float), jnp.float32)


def as_shape(shape: Shape = ()) -> tuple[int, ...]:
    sizes = (shape,) if isinstance(shape, int | np.integer) else tuple(shape)
    if not all(isinstance(size, int | np.integer) and size >= 0 for size in sizes):
        raise ValueError(f"`shape` must hold non-negative integers, but got {shape!r}.")
    return tuple(map(int, sizes))


def sample_law(
    law: Law, key: PRNGKeyArray, shape: Shape, *parameters: Array, like: Sequence[Array]
) -> Array:
    """Draw from `law` for a distribution whose parameters are `like`."""
    full = as_shape(shape) + jnp.broadcast_shapes(*(value.shape for value in like))
    spread = (jnp.broadcast_to(value, full) for value in parameters)
    return draw(law, as_key(key), full, float_type(*like), *spread)


def on_support(inside: ArrayLike, log_prob: Array) -> Float[Array, "..."]:
    return jnp.where(inside, log_prob, -jnp.inf)
