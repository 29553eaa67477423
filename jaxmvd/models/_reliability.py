"""Parts that fail, and are repaired or replaced."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray, PyTree

import jaxmvd as mvd

from ._base import Model, Real, count, real


class AgeReplacement(Model):
    """The "cost" and the "time" of so many `cycles` of a part.

    Use it to choose when to replace a part that wears. A part is replaced at `age` for
    `planned`, or on an earlier failure for `unplanned`. The long-run cost a unit of
    time is the ratio of the two totals.

    Args:
        age: The age of a planned replacement.
        lifetime: The law of a part's life.
        planned: The cost of a planned replacement.
        unplanned: The cost of one after a failure.
        cycles: How many parts are used.

    Examples:
        >>> part = mvd.models.AgeReplacement(age=1.0, lifetime=mvd.Uniform(0, 2))
        >>> found = part(jax.random.key(0), paths=1024)
        >>> print(f"{found['cost'] / found['time']:.0f}")
        4
    """

    age: Real = real(1.0)
    lifetime: mvd.Distribution = eqx.field(
        default_factory=lambda: mvd.Weibull(2.0, 3.0)
    )
    planned: Real = real(1.0)
    unplanned: Real = real(5.0)
    cycles: int = count(10)

    def process(self) -> mvd.Chain:
        def step(_: None, key: PRNGKeyArray) -> tuple[None, PyTree]:
            life = self.lifetime.sample(key)
            cost = jnp.where(life < self.age, self.unplanned, self.planned)
            return None, {"cost": cost, "time": jnp.minimum(life, self.age)}

        return mvd.Chain(step, None)

    def horizon(self) -> mvd.Steps:
        return mvd.Steps(self.cycles)


class MachineRepair(Model):
    """Machines that each fail at the rate `failure`, and are repaired one at a time.

    Use it to weigh the speed of repair against downtime. All start up. The totals are
    the "downtime" and the "failures" until `t`, and how many are "down" then.

    Args:
        failure: The rate at which a working machine fails.
        repair: The rate at which the repairer mends one.
        machines: How many there are.
        t: The horizon.

    Examples:
        >>> shop = mvd.models.MachineRepair(failure=1.0, repair=1.0, machines=1)
        >>> found = shop(jax.random.key(0), paths=4096)
        >>> print(f"{found['down']:.1f}")
        0.5
    """

    failure: Real = real(0.5)
    repair: Real = real(1.5)
    machines: int = count(5)
    t: Real = real(8.0)

    def process(self) -> mvd.JumpProcess:
        def rates(down: Array) -> list[Array]:
            return [self.failure * (self.machines - down), self.repair * (down > 0)]

        return mvd.JumpProcess(
            rates,
            jump=lambda down, event: down + 1 - 2 * event,
            init=0,
            cost=lambda down: {"downtime": down, "failures": rates(down)[0], "down": 0},
            terminal=lambda down: {"downtime": 0, "failures": 0, "down": down},
        )

    def horizon(self) -> mvd.Time:
        return mvd.Time(self.t)
