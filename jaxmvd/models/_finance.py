"""Firms, insurers and options, each until it crosses a level."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree

import jaxmvd as mvd

from ._base import Model, Real, count, real


class Ruin(Model):
    """A firm's "dividends" and "time" until its debt reaches `credit`.

    Use it to weigh dividends against survival. Each step it pays out the share `payout`
    of its capital, and gains N(`drift`, 1). This is section 5 of Heidergott and Peng.

    Args:
        credit: The debt at which the firm is ruined.
        payout: The share of the capital that is paid out each step.
        capital: The first capital.
        drift: The mean gain a step.
        discount: The factor a step, on both totals.

    Examples:
        >>> firm = mvd.models.Ruin(payout=1.0, drift=0.0)
        >>> found = firm(jax.random.key(0), paths=1024)
        >>> print(f"{found['time']:.0f}")
        2
    """

    credit: Real = real(0.0)
    payout: Real = real(0.3)
    capital: Real = real(0.3)
    drift: Real = real(0.1)
    discount: Real = real(1.0)

    def process(self) -> mvd.Chain:
        def step(capital: Array, key: PRNGKeyArray) -> tuple[Array, PyTree]:
            gain = mvd.Normal(self.drift, 1).sample(key)
            costs = {"dividends": self.payout * capital, "time": 1}
            return (1 - self.payout) * capital + gain, costs

        return mvd.Chain(step, self.capital)

    def horizon(self) -> mvd.Until:
        return mvd.Until(
            lambda capital: capital <= -self.credit, discount=self.discount
        )


class Insurer(Model):
    """Whether an insurer is "ruined" within so many `claims`, and the "time" it lasts.

    Use it to see how the chance of ruin answers to the reserve and the premium. It
    starts with `reserve`, and earns `premium` a unit of time.

    Args:
        reserve: The first reserve.
        premium: The income a unit of time.
        claim: The law of a claim's size.
        interarrival: The law of the time between claims.
        claims: The most that a path takes.

    Examples:
        >>> insurer = mvd.models.Insurer(reserve=1.0, premium=2.0, claims=100)
        >>> found = insurer(jax.random.key(0), paths=4096)
        >>> print(f"{found['ruined']:.1f}")
        0.3
    """

    reserve: Real = real(1.0)
    premium: Real = real(1.2)
    claim: mvd.Distribution = eqx.field(default_factory=mvd.Exponential)
    interarrival: mvd.Distribution = eqx.field(default_factory=mvd.Exponential)
    claims: int = count(1000, least=1)

    def process(self) -> mvd.Chain:
        def step(reserve: Array, key: PRNGKeyArray) -> tuple[Array, PyTree]:
            first, second = jax.random.split(key)
            lapse = self.interarrival.sample(first)
            reserve += self.premium * lapse - self.claim.sample(second)
            return reserve, {"ruined": reserve < 0, "time": lapse}

        return mvd.Chain(step, self.reserve)

    def horizon(self) -> mvd.Until:
        return mvd.Until(lambda reserve: reserve < 0, self.claims, truncate=True)


class Basket(Model):
    """The steps, up to `steps`, until independent assets are together worth `floor`.

    Use it for the time to a margin call or a stop-loss. Each step multiplies each of
    `prices` by LogNormal(`drift`, `volatility`).

    Args:
        floor: The total worth at which a path stops.
        prices: The first price of each asset.
        drift: The mean of the logarithm of a step's growth.
        volatility: Its standard deviation.
        steps: The most that a path takes.

    Examples:
        >>> basket = mvd.models.Basket(floor=1.0, prices=[1.0], steps=2)
        >>> found = basket(jax.random.key(0), paths=4096)
        >>> print(f"{found:.1f}")
        1.5
    """

    floor: Real = real(1.8)
    prices: ArrayLike = real((1.0, 1.0))
    drift: Real = real(0.0)
    volatility: Real = real(0.4)
    steps: int = count(50, least=1)

    def process(self) -> mvd.Chain:
        def step(prices: Array, key: PRNGKeyArray) -> tuple[Array, int]:
            growth = mvd.LogNormal(jnp.full_like(prices, self.drift), self.volatility)
            return prices * growth.sample(key), 1

        return mvd.Chain(step, self.prices)

    def horizon(self) -> mvd.Until:
        return mvd.Until(lambda x: x.sum() <= self.floor, self.steps, truncate=True)


class BarrierOption(Model):
    """The price of an up-and-out call under Black and Scholes.

    Use it for Greeks, which plain autodiff gets wrong at the barrier. It lapses if the
    asset is at `barrier` or above on any of so many even `dates`.

    Args:
        spot: The asset's first price.
        strike: The price at which the call buys it.
        barrier: The price at which the call lapses.
        volatility: That of the asset, a year.
        rate: The rate of interest, a year.
        maturity: The years to expiry.
        dates: How many times the barrier is watched.

    Examples:
        >>> call = mvd.models.BarrierOption(volatility=0.05, rate=0.0)
        >>> found = call(jax.random.key(0), paths=4096)
        >>> print(f"{found:.0f}")
        2
    """

    spot: Real = real(100.0)
    strike: Real = real(100.0)
    barrier: Real = real(130.0)
    volatility: Real = real(0.2)
    rate: Real = real(0.05)
    maturity: Real = real(1.0)
    dates: int = count(12, least=1)

    def step(self, state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, int]:
        """The state is the asset's price, and whether the option has lapsed."""
        lapse = self.maturity / self.dates
        drift = (self.rate - self.volatility**2 / 2) * lapse
        growth = mvd.LogNormal(drift, self.volatility * jnp.sqrt(lapse))
        price = state[0] * growth.sample(key)
        return (price, state[1] | (price >= self.barrier)), 0

    def payoff(self, state: PyTree) -> Array:
        paid = jnp.where(state[1], 0, jnp.maximum(state[0] - self.strike, 0))
        return paid * jnp.exp(-self.rate * self.maturity)

    def process(self) -> mvd.Chain:
        return mvd.Chain(self.step, (self.spot, False), self.payoff)

    def horizon(self) -> mvd.Steps:
        return mvd.Steps(self.dates)
