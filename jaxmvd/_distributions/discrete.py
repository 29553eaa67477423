"""Discrete distributions. Their samples are integers."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jax.scipy.special import digamma, xlog1py
from jaxtyping import Array, ArrayLike, PRNGKeyArray

from .._core.bits import as_key
from . import laws, saddle_point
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
from .continuous import Uniform
from .gamma import LogGammaLaw
from .incomplete import beta_cdf, gamma_tails
from .laws import Counts, Reals
from .primitives import draw
from .quantiles import count_quantile
from .ranges import (
    LARGEST_COUNT,
    LOGITS,
    MEAN_COUNT,
    NOT_NAN,
    POSITIVE,
    PROBABILITY,
    SIMPLEX,
    Range,
)
from .triples import Part, PointMass, on_new_axis, plus_one, tilted

_Class = TypeVar("_Class", bound=type)

_TRIALS = Range(
    "a whole number from 0 to 1e9",
    lambda x: (x >= 0) & (x <= LARGEST_COUNT) & (x % 1 == 0),
)
# A smaller probability could give a count that overflows int32.
_SUCCESS = Range(
    "a probability in [1e-8, 1], not NaN", lambda x: (x >= 1e-8) & (x <= 1), (1,)
)
_SUCCESS_ODDS = Range("at least -18.4, not NaN", lambda x: x >= -18.4)
_BELOW_ONE = Range(
    "a probability in [0, 1), not NaN", lambda x: (x >= 0) & (x < 1), (0,)
)


def _optional(**options: Any) -> Any:
    return eqx.field(default=None, converter=as_parameter, **options)


def _with_later_logits(cls: _Class) -> _Class:
    """Keep pickles and subclasses working that were made when it had only `probs`."""

    def load(self: Any, state: dict[str, Any]) -> None:
        vars(self).update({"logits": None} | state)

    # A subclass may then go on with fields that have no default.
    vars(cls)["__dataclass_fields__"]["probs"].default = dataclasses.MISSING
    cls.__setstate__ = load
    return cls


def _chances(owner: Any) -> tuple[Reals, Reals]:
    """Of a success and of a failure, from the last parameter."""
    given = owner._checked()[-1]
    if owner.logits is None:
        return given, 1 - given
    return jax.nn.sigmoid(given), jax.nn.sigmoid(-given)


def _count_cdf(
    value: ArrayLike, like: Array, most: ArrayLike, below: Callable[[Reals], Reals]
) -> Reals:
    """`below(count)` is P(X <= count), for a count from 0 to less than `most`."""
    count = jnp.floor(jnp.asarray(value, like.dtype))
    outside = (count < 0) | (count >= most)
    return jnp.where(outside, count >= 0, below(jnp.where(outside, 0, count)))


def _either(owner: Any, probs: Range, logits: Range) -> dict[str, Range]:
    if (owner.probs is None) == (owner.logits is None):
        raise TypeError(
            f"`{type(owner).__name__}` takes exactly one of `probs` and `logits`."
        )
    return {"probs": probs} if owner.logits is None else {"logits": logits}


def _as_count(value: ArrayLike, like: Array, most: ArrayLike) -> tuple[Array, Reals]:
    """Where `value` is a count of at most `most`, and that count or else 0."""
    count = jnp.asarray(value, like.dtype)
    inside = (count >= 0) & (count <= most) & (count == jnp.floor(count))
    return inside, jnp.where(inside, count, 0)


class Bernoulli(Builtin):
    """1 with probability `probs`, or sigmoid(`logits`), and otherwise 0.

    Use it for an event that happens or not. Give one of the two arguments.

    Args:
        probs: The chance of 1, from 0 to 1.
        logits: Its log-odds, which an optimiser cannot take out of range.

    Examples:
        >>> draws = mvd.Bernoulli(0.3).sample(jax.random.key(0), 10_000)
        >>> print(f"{draws.mean():.1f}")
        0.3
    """

    probs: Parameter | None = _optional()
    logits: Parameter | None = _optional()

    def _ranges(self) -> dict[str, Range]:
        return _either(self, PROBABILITY, NOT_NAN)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Counts:
        (given,) = self._checked()
        law = laws.BernoulliLaw(from_logits=self.logits is not None)
        probs = jax.nn.sigmoid(given) if law.from_logits else given
        return sample_law(law, key, shape, probs, like=[probs])

    def cdf(self, value: ArrayLike) -> Reals:
        _, failing = _chances(self)
        return _count_cdf(value, failing, 1, lambda count: failing + 0 * count)

    def _icdf(self, level: Reals) -> Counts:
        return (level > _chances(self)[1]).astype(int)

    def _moments(self) -> Moments:
        probs, failing = _chances(self)
        return probs, probs * failing

    def log_prob(self, value: ArrayLike) -> Reals:
        (given,) = self._checked()
        inside, count = _as_count(value, given, 1)
        if self.logits is None:
            return on_support(inside, jnp.log(jnp.where(count, given, 1 - given)))
        return on_support(inside, jax.nn.log_sigmoid(jnp.where(count, given, -given)))

    def _triples(self) -> dict[str, Any]:
        (given,) = self._checked()
        ends = [PointMass(jnp.full(given.shape, end)) for end in (1, 0)]
        slope = jax.nn.sigmoid(given) * jax.nn.sigmoid(-given)
        return {"probs": (1.0, *ends), "logits": (slope, *ends)}


class Categorical(Builtin):
    """An index along the last axis of `probs`, or of softmax(`logits`).

    Use it for a choice, such as a route or an action. Give one of the two arguments.

    Args:
        probs: The chance of each index. They sum to 1.
        logits: Their logarithms, up to a constant.

    Examples:
        >>> law = mvd.Categorical([0.2, 0.3, 0.5])
        >>> print(f"{jnp.exp(law.log_prob(1)):.3f}")
        0.300
    """

    probs: Parameter | None = _optional()
    logits: Parameter | None = _optional()

    def _ranges(self) -> dict[str, Range]:
        ranges = _either(self, SIMPLEX, LOGITS)
        (name,) = ranges
        if np.shape(getattr(self, name))[-1:] in ((), (0,)):
            raise ValueError(f"{self._label(name)} needs an axis of categories.")
        return ranges

    def _probs(self) -> Reals:
        (given,) = self._checked()
        if self.logits is None:
            return given / given.sum(-1, keepdims=True)
        return jax.nn.softmax(given)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Counts:
        law, probs = (
            laws.CategoricalLaw(from_logits=self.logits is not None),
            self._probs(),
        )
        probs = jnp.broadcast_to(probs, as_shape(shape) + probs.shape)
        return draw(law, as_key(key), probs.shape[:-1], probs.dtype, probs)

    def cdf(self, value: ArrayLike) -> Reals:
        probs = self._probs()
        above = jnp.arange(probs.shape[-1]) - jnp.asarray(value, probs.dtype)[..., None]
        return (probs * jnp.heaviside(-above, 1)).sum(-1)

    def _icdf(self, level: Reals) -> Counts:
        return (self._probs().cumsum(-1)[..., :-1] < level[..., None]).sum(-1)

    def _moments(self) -> Moments:
        probs = self._probs()
        index = jnp.arange(probs.shape[-1])
        mean = (probs * index).sum(-1)
        return mean, (probs * (index - mean[..., None]) ** 2).sum(-1)

    def log_prob(self, value: ArrayLike) -> Reals:
        (given,) = self._checked()
        inside, count = _as_count(value, given, given.shape[-1] - 1)
        chosen = count[..., None] == jnp.arange(given.shape[-1])
        if self.logits is None:
            log = jnp.log(jnp.where(chosen, given, 0).sum(-1) / given.sum(-1))
        else:
            log = jnp.where(chosen, jax.nn.log_softmax(given), 0).sum(-1)
        return on_support(inside, log)

    def _triples(self) -> dict[str, Any]:
        """The last axis says which entry moves. `probs` are rescaled to sum to 1."""
        (given,) = self._checked()
        each = PointMass(jnp.broadcast_to(jnp.arange(given.shape[-1]), given.shape))
        parts = each, on_new_axis(self, given.shape[-1])
        return {"probs": (1.0, *parts), "logits": (jax.nn.softmax(given), *parts)}


@_with_later_logits
class Binomial(Builtin):
    """The number of successes in `total_count` trials.

    Use it for how many of a group, each on its own, fail or survive.

    Args:
        total_count: A whole number from 0 to 1e9. It has no gradient.
        probs: The chance of a success, from 0 to 1.
        logits: In place of `probs`, its log-odds.

    Examples:
        >>> law = mvd.Binomial(4, 0.5)
        >>> print(f"{jnp.exp(law.log_prob(2)):.3f}")
        0.375
    """

    total_count: Parameter = eqx.field(converter=as_parameter)
    probs: Parameter | None = _optional()
    logits: Parameter | None = _optional(kw_only=True)

    def __check_init__(self) -> None:
        if not isinstance(self.total_count, Tracer):
            _TRIALS.check(self._label("total_count"), self.total_count)

    def _ranges(self) -> dict[str, Range]:
        return _either(self, PROBABILITY, NOT_NAN)

    def _trials(self) -> Counts:
        trials = _TRIALS.check(self._label("total_count"), self.total_count)
        return jnp.asarray(trials).astype(int)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Counts:
        like = [self._trials(), _chances(self)[0]]
        return sample_law(laws.BinomialLaw(), key, shape, *like, like=like)

    def cdf(self, value: ArrayLike) -> Reals:
        trials, (probs, failing) = self._trials(), _chances(self)

        def below(count: Reals) -> Reals:
            return beta_cdf(failing, probs, jnp.maximum(trials - count, 1), count + 1)

        return _count_cdf(value, failing, trials, below)

    def _icdf(self, level: Reals) -> Counts:
        return count_quantile(self, level, self._trials())

    def _moments(self) -> Moments:
        trials, (probs, failing) = self._trials(), _chances(self)
        return trials * probs, trials * probs * failing

    def log_prob(self, value: ArrayLike) -> Reals:
        probs, failing = _chances(self)
        inside, count = _as_count(value, probs, LARGEST_COUNT)
        # In integers, since float32 cannot tell a few failures in many trials from none.
        rest = self._trials() - jnp.where(inside, jnp.asarray(value), 0).astype(int)
        failures = jnp.maximum(rest, 0).astype(probs.dtype)
        log = saddle_point.binomial(count, failures, probs, failing)
        return on_support(inside & (rest >= 0), log)

    def _triples(self) -> dict[str, Any]:
        trials, (probs, failing) = self._trials(), _chances(self)
        rest = Binomial(jnp.maximum(trials - 1, 0), probs)
        c, parts = trials.astype(probs.dtype), (plus_one(rest), rest)
        return {"probs": (c, *parts), "logits": (c * probs * failing, *parts)}


class Poisson(Builtin):
    """The Poisson distribution with mean `rate`.

    Use it for the arrivals or the demand of a period.

    Args:
        rate: The mean, from 0 to 1e9.

    Examples:
        >>> law = mvd.Poisson(1.0)
        >>> print(f"{jnp.exp(law.log_prob(0)):.3f}")
        0.368
    """

    rate: Parameter = eqx.field(converter=as_parameter)

    def _ranges(self) -> dict[str, Range]:
        return {"rate": MEAN_COUNT}

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Counts:
        like = self._checked()
        return sample_law(laws.PoissonLaw(), key, shape, *like, like=like)

    def cdf(self, value: ArrayLike) -> Reals:
        (rate,) = self._checked()
        return _count_cdf(value, rate, jnp.inf, lambda x: gamma_tails(rate, x + 1)[1])

    def _icdf(self, level: Reals) -> Counts:
        return count_quantile(self, level)

    def _moments(self) -> Moments:
        (rate,) = self._checked()
        return rate, rate

    def log_prob(self, value: ArrayLike) -> Reals:
        (rate,) = self._checked()
        inside, count = _as_count(value, rate, jnp.inf)
        return on_support(inside, saddle_point.poisson(count, rate))

    def _triples(self) -> dict[str, Any]:
        return {"rate": (1.0, plus_one(self), self)}


@_with_later_logits
class Geometric(Builtin):
    """The number of failures before the first success.

    Use it for a wait in whole steps that has no memory. It starts at 0.

    Args:
        probs: The chance of a success, from 1e-8 to 1.
        logits: In place of `probs`, its log-odds.

    Examples:
        >>> law = mvd.Geometric(0.5)
        >>> print(f"{jnp.exp(law.log_prob(2)):.3f}")
        0.125
    """

    probs: Parameter | None = _optional()
    logits: Parameter | None = _optional(kw_only=True)

    def _ranges(self) -> dict[str, Range]:
        return _either(self, _SUCCESS, _SUCCESS_ODDS)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Counts:
        like = _chances(self)[:1]
        return sample_law(laws.GeometricLaw(), key, shape, *like, like=like)

    def cdf(self, value: ArrayLike) -> Reals:
        probs, _ = _chances(self)
        log = jnp.log1p(-probs)
        return _count_cdf(value, probs, jnp.inf, lambda x: -jnp.expm1((x + 1) * log))

    def _icdf(self, level: Reals) -> Counts:
        return count_quantile(self, level)

    def _moments(self) -> Moments:
        probs, failing = _chances(self)
        return failing / probs, failing / probs**2

    def log_prob(self, value: ArrayLike) -> Reals:
        (given,), (probs, _) = self._checked(), _chances(self)
        inside, count = _as_count(value, probs, jnp.inf)
        if self.logits is None:
            failing = xlog1py(count, -jnp.where(count > 0, probs, 0))
        else:
            failing = count * jax.nn.log_sigmoid(-jnp.where(count > 0, given, 0))
        return on_support(inside, failing + jnp.log(probs))

    def _triples(self) -> dict[str, Any]:
        longer = Part(
            self,
            lambda law, x, more: 1 + x + more(law),
            lambda law, x: (
                law.log_prob(x - 1) + jnp.log(jnp.maximum(x, 1) * _chances(law)[0])
            ),
        )
        probs, failing = _chances(self)
        return {"probs": (1 / probs, self, longer), "logits": (failing, self, longer)}


class NegativeBinomial(Builtin):
    """The number of successes before `total_count` failures, which may be a real.

    Use it for counts that vary more than Poisson's. Give `probs` or `logits`. Its mean
    is `total_count` * `probs` / (1 - `probs`), as in NumPyro.

    Args:
        total_count: The number of failures, which is positive.
        probs: The chance of a success, from 0 to below 1.
        logits: Its log-odds.

    Examples:
        >>> law = mvd.NegativeBinomial(2.0, 0.5)
        >>> print(f"{jnp.exp(law.log_prob(1)):.3f}")
        0.250
    """

    total_count: Parameter = eqx.field(converter=as_parameter)
    probs: Parameter | None = _optional()
    logits: Parameter | None = _optional()

    def _ranges(self) -> dict[str, Range]:
        return {"total_count": POSITIVE, **_either(self, _BELOW_ONE, NOT_NAN)}

    def _count_and_odds(self) -> tuple[Reals, Reals]:
        failures, given = self._checked()
        return failures, given / (1 - given) if self.logits is None else jnp.exp(given)

    def sample(self, key: PRNGKeyArray, shape: Shape = ()) -> Counts:
        failures, odds = like = self._count_and_odds()
        mixing, counting = jax.random.split(as_key(key))
        log = sample_law(LogGammaLaw(), mixing, shape, failures, like=like)
        rate = MEAN_COUNT.check(
            "The Poisson rate that `NegativeBinomial` draws",
            failures * odds * jnp.exp(log),
        )
        return sample_law(laws.PoissonLaw(), counting, (), rate, like=[rate])

    def cdf(self, value: ArrayLike) -> Reals:
        failures, (probs, failing) = self._checked()[0], _chances(self)
        return _count_cdf(
            value, failing, jnp.inf, lambda x: beta_cdf(failing, probs, failures, x + 1)
        )

    def _icdf(self, level: Reals) -> Counts:
        return count_quantile(self, level)

    def _moments(self) -> Moments:
        failures, odds = self._count_and_odds()
        return failures * odds, failures * odds * (1 + odds)

    def log_prob(self, value: ArrayLike) -> Reals:
        failures, given = self._checked()
        inside, count = _as_count(value, given, jnp.inf)
        last_fails = jnp.log(failures) - jnp.log(failures + count)
        log = saddle_point.binomial(count, failures, *_chances(self)) + last_fails
        return on_support(inside, log)

    def _triples(self) -> dict[str, Any]:
        def one_more_failure(law: Any, count: Array, more: Any) -> Counts:
            success = 1 / (1 + law._count_and_odds()[1])
            return 1 + count + more(Geometric(jnp.broadcast_to(success, count.shape)))

        def its_density(law: Any, count: Array) -> Reals:
            failures, odds = law._count_and_odds()
            growth = jnp.maximum(count - 1 + failures, 0) / failures / (1 + odds)
            return law.log_prob(count - 1) + jnp.log(growth)

        def one_more_cluster(law: Any, count: Array, more: Any) -> Counts:
            """A logarithmic count is a geometric one with a random probability."""
            success = (1 + law._count_and_odds()[1]) ** -more(Uniform())
            return 1 + count + more(Geometric(success))

        def its_tilt(law: Any, count: Array) -> Reals:
            failures, odds = law._count_and_odds()
            return (digamma(count + failures) - digamma(failures)) / jnp.log1p(odds)

        failures, odds = self._count_and_odds()
        parts = Part(self, one_more_failure, its_density), self
        clustered = tilted(self, one_more_cluster, its_tilt)
        return {
            "probs": (failures * (1 + odds), *parts),
            "logits": (failures * odds / (1 + odds), *parts),
            "total_count": (jnp.log1p(odds), clustered, self),
        }
