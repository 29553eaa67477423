"""Stock under an (s, S) policy."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

import jaxmvd as mvd

from ._base import Model, Real, count, real


class Inventory(Model):
    """The total cost of some periods, from a stock of `S`.

    Use it to tune when to order, and how much. Each period a demand is met, or
    backlogged. If the stock and all that is on order then come to less than `s`, an
    order brings them to `S`.

    Args:
        s: The reorder level.
        S: The level to order up to.
        demand: The law of a period's demand.
        holding: The cost of a unit left at the end of a period.
        shortage: The cost of a unit short then.
        ordering: The cost of an order.
        lead_time: How many periods' demands come before an order arrives.
        periods: The horizon.

    Examples:
        >>> shop = mvd.models.Inventory(s=40, S=40, periods=100)
        >>> found = shop(jax.random.key(0), paths=1024)
        >>> print(f"{found / 100:.0f}")
        61
    """

    s: Real = real(10.0)
    S: Real = real(40.0)
    demand: mvd.Distribution = eqx.field(default_factory=lambda: mvd.Exponential(0.1))
    holding: Real = real(1.0)
    shortage: Real = real(5.0)
    ordering: Real = real(30.0)
    lead_time: int = count(0)
    periods: int = count(200)

    def period(self, state: PyTree, key: PRNGKeyArray) -> tuple[PyTree, Array, Array]:
        """The next state, the period's cost, and the stock after its demand."""
        position = state["position"] - self.demand.sample(key)
        stock, order = position - sum(state["orders"]), position < self.s
        cost = self.holding * jnp.maximum(stock, 0) + self.ordering * order
        cost += self.shortage * jnp.maximum(-stock, 0)
        orders = [*state["orders"], jnp.where(order, self.S - position, 0)][1:]
        following = {"position": jnp.where(order, self.S, position), "orders": orders}
        return following, cost, stock

    def process(self) -> mvd.Chain:
        start = {"position": self.S, "orders": [0.0] * self.lead_time}
        return mvd.Chain(lambda state, key: self.period(state, key)[:2], start)

    def horizon(self) -> mvd.Steps:
        return mvd.Steps(self.periods)
