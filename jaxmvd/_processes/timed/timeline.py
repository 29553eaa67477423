"""Turn a process in continuous time into a chain whose steps are its events."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from ..._core.hints import tangent_only
from ..._distributions.primitives import require
from ..._distributions.ranges import NONNEGATIVE
from ..._tracing import contracts
from ..._tracing.chains import Functions
from ..._tracing.continuity import continuous
from ..._tracing.signals import refuse
from ..._tracing.sources import line_of, quote
from ..._tracing.step_horizon import StepHorizon, Window
from ..horizons import Horizon, SteadyState, Steps, Time, Until
from ..in_steps import out_of_steps
from .dynamics import Advance, Clock, Dynamics, Scalar
from .orders import order_matters, successors
from .timing import Timing, Wait, when

_MOST_EVENTS, _MOST_STORED = 10**6, 10**4
# What is folded into the step's key. A process's own salts are smaller.
_INIT, _PEEK = 2**20, 2**20 + 1


class Moment(NamedTuple):
    """The chain's state. `wait`, `fired` and `done` are about the step that led to it."""

    state: PyTree
    inner: PyTree
    now: Clock
    wait: Scalar
    events: Int[Array, ""]
    fired: Bool[Array, ""]
    done: Bool[Array, ""]


class Timeline:
    """With `stored`, the chain is for `simulate`, which keeps every step."""

    def __init__(
        self,
        process: Any,
        dynamics: type[Dynamics],
        horizon: Horizon,
        timing: Timing,
        *,
        stored: bool,
    ) -> None:
        if process.cost is None and process.terminal is None and not stored:
            raise ValueError("`process` has neither a `cost` nor a `terminal`.")
        self._process, self._horizon, self._stored = process, horizon, stored
        self._timing = timing
        self._discount = getattr(horizon, "discount", 1.0)
        end = self._end if isinstance(horizon, Time | SteadyState) else None
        self._dynamics = dynamics(process, timing, end)
        self._last = horizon.n if isinstance(horizon, Steps) else None
        if isinstance(horizon, Until) and horizon.truncate:
            self._last = horizon.max_steps

    def steps(self) -> tuple[Functions, StepHorizon]:
        terminal = self._process.terminal and self._terminal
        return Functions(self._step, self._init, terminal), self._in_steps()

    def _in_steps(self) -> StepHorizon:
        horizon, steady = self._horizon, {}
        if isinstance(horizon, Time | SteadyState):
            cap = horizon.max_events or (_MOST_STORED if self._stored else _MOST_EVENTS)
            limit = cap + 1
            overflow = (
                f"had more than `max_events` = {cap} events. If the process does not "
                f"explode, raise `max_events` of `{type(horizon).__name__}`."
            )
        elif isinstance(horizon, Until):
            limit, overflow = horizon.max_steps, out_of_steps(horizon)
        else:
            limit, overflow = horizon.n, "did not finish its events."
        if self._last and not self._stored:
            # A step of a pair of phantoms may be an event of one of them alone.
            limit = 2 * limit + 1
        if isinstance(horizon, SteadyState):
            steady: dict[str, Any] = {
                "window": functools.partial(_window, horizon),
                "tolerance": horizon.tolerance,
            }
        return StepHorizon(
            limit,
            self._discount,
            stop=lambda moment: moment.done,
            overflow=overflow,
            counts=lambda moment: moment.fired,
            source=self._dynamics.source,
            **steady,
        )

    def _end(self) -> Scalar:
        horizon: Any = self._horizon
        if isinstance(horizon, SteadyState):
            return jnp.asarray(horizon.warmup + horizon.steps, float)
        return jnp.asarray(NONNEGATIVE.check("`t` of `Time`", horizon.t), float)

    def _init(self, key: PRNGKeyArray) -> Moment:
        state = self._process.init
        state = state(jax.random.fold_in(key, _INIT)) if callable(state) else state
        state = contracts.as_arrays(state, "`init`")
        no = jnp.asarray(False)
        inner = self._dynamics.start(state, key)
        return Moment(
            state,
            inner,
            Clock(jnp.zeros(()), jnp.zeros(())),
            jnp.zeros(()),
            jnp.zeros((), int),
            no,
            no,
        )

    def _costs(self, state: PyTree) -> tuple[PyTree, PyTree]:
        """The cost rate and the terminal cost, in one structure."""
        functions = {"cost": self._process.cost, "terminal": self._process.terminal}
        return contracts.align_costs(
            *(
                contracts.as_arrays(
                    function and function(state), f"The result of `{name}`"
                )
                for name, function in functions.items()
            )
        )

    def _terminal(self, moment: Moment) -> PyTree:
        value = self._costs(moment.state)[1]
        return value if self._last == 0 else self._timing.terminal(value)

    def _stop(self, state: PyTree) -> Bool[Array, ""]:
        horizon: Any = self._horizon
        return contracts.as_flag(horizon.stop(state))

    def _step(self, before: Moment, key: PRNGKeyArray) -> tuple[Moment, PyTree]:
        advance = self._dynamics.advance(before.state, before.inner, before.now, key)
        events, done = before.events + advance.fired, advance.ends
        if self._last is not None:
            done |= events >= self._last
        if isinstance(self._horizon, Until):
            done |= advance.fired & self._stop(advance.state)
        now = before.now.after(advance.wait)
        after = Moment(
            advance.state, advance.inner, now, advance.wait, events, advance.fired, done
        )

        rate = self._costs(before.state)[0]
        if self._dynamics.end is None and self._process.cost is not None:
            paying = jnp.stack([jnp.any(x != 0) for x in jax.tree.leaves(rate)]).any()
            require(
                now.time,
                advance.ends & paying,
                message="A path came to a state that no event leaves and whose `cost` "
                "is not 0, so its total is infinite. Stop there, or use `Time(t)`.",
            )
        peek = jax.random.fold_in(key, _PEEK)
        if self._timing.moves:
            self._check_order(before.state, peek)
        if isinstance(self._horizon, SteadyState):
            return after, rate  # The window weighs it by the wait.
        cost = jax.tree.map(lambda x: x * advance.wait.astype(x.dtype), rate)
        if (term := self._term(before, after, advance, rate, peek)) is not None:
            cost = jax.tree.map(lambda x, y: x + tangent_only(y), cost, term)
        return after, cost

    def _check_order(self, state: PyTree, key: PRNGKeyArray) -> None:
        process, until = self._process, isinstance(self._horizon, Until)
        line = quote(self._dynamics.change.source)
        refuse(
            order_matters(self._dynamics, state, key, self._stop if until else None),
            f"In a state that a path visits, the order of two events{line}"
            "matters: one disables the other, or they end in different states. "
            "`Pathwise`, `SPA` and `Dynkin` would be biased. Use `mvd.Auto()`.",
        )
        if process.terminal and self._timing.misses_terminal(until=until):
            refuse(
                jnp.asarray(True),
                f"This terminal cost{quote(line_of(process.terminal))}jumps as the times "
                "of events move, which this method misses under this horizon. Use "
                "`mvd.Auto()` or `mvd.Dynkin()`.",
            )

    def _term(
        self, before: Moment, after: Moment, advance: Advance, rate: PyTree, key: Array
    ) -> PyTree | None:
        """A cost whose derivative is what the step's own cost misses, if it does."""
        dynamics, state = self._dynamics, before.state
        here = self._costs(state)[1]

        def changes(weights: Any, base: PyTree, factor: Any = 1) -> PyTree:
            """The weighted sum over events of the change in the terminal cost."""
            there = jax.vmap(lambda x: self._costs(x)[1])(
                successors(dynamics, state, key)
            )
            enabled = dynamics.enabled(state)

            def total(each: Array, base: Array) -> Array:
                terms = jnp.moveaxis(factor * each - base, 0, -1) * weights
                return jnp.where(enabled, terms, 0).sum(-1).astype(base.dtype)

            return jax.tree.map(total, there, base)

        if not self._timing.moves:
            timed = isinstance(getattr(self._horizon, "t", None), Tracer)
            if not timed or (rates := dynamics.rates(state)) is None:
                return None
            # Kolmogorov's equation gives the derivative in t.
            slope = jax.tree.map(jnp.add, rate, changes(rates, here))
            return when(advance.ends, lax.stop_gradient(slope), self._end())
        if self._process.terminal is None or not self._timing.needs_events:
            return None
        assert advance.gained is not None and advance.hazard is not None
        wait = Wait(
            timed=dynamics.end is not None,
            first=before.events == 0,
            ends=advance.ends,
            last_event=after.done & advance.fired,
            event=advance.event,
            discount=self._discount,
            gained=advance.gained,
            hazard=advance.hazard,
            before=here,
            after=self._costs(advance.state)[1],
            changes=changes,
        )
        return self._timing.correction(wait)


@continuous
def _window(horizon: SteadyState, _: Array, before: Moment, after: Moment) -> Window:
    """From the wait itself, which the difference of two late times would round away."""
    start, end = map(before.now.until, (horizon.warmup, horizon.warmup + horizon.steps))
    inside = jnp.maximum(jnp.minimum(after.wait, end) - jnp.maximum(start, 0), 0)
    middle = jnp.maximum(-start, 0) + inside / 2
    return Window(inside / horizon.steps, middle / horizon.steps)
