"""Turn a process in continuous time into a chain whose steps are its events."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jaxtyping import Array, Bool, Int, PRNGKeyArray, PyTree

from ..._core.hints import tangent_only
from ..._distributions.laws import StandardUniform
from ..._distributions.primitives import draw, require
from ..._distributions.ranges import NONNEGATIVE
from ..._tracing import contracts
from ..._tracing.chains import Functions
from ..._tracing.continuity import continuous
from ..._tracing.signals import refuse, signal, tag
from ..._tracing.sources import line_of, quote
from ..._tracing.step_horizon import StepHorizon, Window
from ..horizons import INCREASING, Horizon, SteadyState, Steps, Time, Until
from ..in_steps import out_of_steps
from .dynamics import Advance, Clock, Dynamics, Limit, Scalar
from .orders import order_matters, successors
from .timing import Timing, Wait, when

_MOST_EVENTS, _MOST_STORED = 10**6, 10**4
# What is folded into the step's key. A process's own salts are smaller.
_INIT, _PEEK, _POINT = 2**20, 2**20 + 1, 2**20 + 2


class Moment(NamedTuple):
    """The chain's state. `wait`, `fired` and `done` are about the step that led to it.

    `passed` counts the times of the horizon that have been reached.
    """

    state: PyTree
    inner: PyTree
    now: Clock
    wait: Scalar
    events: Int[Array, ""]
    fired: Bool[Array, ""]
    done: Bool[Array, ""]
    passed: Int[Array, ""]


def by_event(path: Moment, costs: Sequence[Array]) -> tuple[Moment, list[Array]]:
    """One stored path, in which each step with no event has joined the next."""
    size = len(path.events)
    steps = jnp.searchsorted(path.events, jnp.arange(size))
    joined = [jax.ops.segment_sum(x, path.events[:-1], size - 1) for x in costs]
    return jax.tree.map(lambda x: x[jnp.minimum(steps, size - 1)], path), joined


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
        self._dynamics = dynamics(process, timing)
        if (
            getattr(horizon, "per_step", False)
            and process.terminal
            and timing.needs_events
        ):
            raise ValueError(
                "With `per_step` and a `terminal`, `method` cannot be `SPA` or `Dynkin`, "
                "which do not keep the steps apart. Use `mvd.Auto()`."
            )
        self._timed = isinstance(horizon, Time | SteadyState)
        # How many totals there are, if they lie along an axis.
        self._times = (
            np.size(horizon.t)
            if isinstance(horizon, Time) and np.ndim(horizon.t)
            else 0
        )
        self._rows = horizon.n if isinstance(horizon, Steps) and horizon.per_step else 0
        self._last = horizon.n if isinstance(horizon, Steps) else None
        if isinstance(horizon, Until) and horizon.truncate:
            self._last = horizon.max_steps

    def steps(self) -> tuple[Functions, StepHorizon]:
        terminal = None if self._times else self._process.terminal and self._terminal
        return Functions(self._step, self._init, terminal), self._in_steps()

    def _in_steps(self) -> StepHorizon:
        horizon, steady = self._horizon, {}
        if isinstance(horizon, Time | SteadyState):
            cap = horizon.max_events or (_MOST_STORED if self._stored else _MOST_EVENTS)
            limit = cap + max(self._times, 1)
            overflow = (
                f"had more than `max_events` = {cap} events. If the process does not "
                f"explode, raise `max_events` of `{type(horizon).__name__}`."
            )
        elif isinstance(horizon, Until):
            limit, overflow = horizon.max_steps, out_of_steps(horizon)
        else:
            limit, overflow = horizon.n, "did not finish its events."
        if self._dynamics.thins:
            if self._last:
                limit += _MOST_STORED if self._stored else _MOST_EVENTS
                overflow = f"did not finish its events in {limit} tries."
            overflow += (
                " The tries that `bound` proposes and `rates` turns down count too, so "
                "a tighter `bound` needs fewer."
            )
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
            idles=self._dynamics.thins or self._times > 0,
            **steady,
        )

    def _limit(self, passed: Int[Array, ""]) -> Limit | None:
        horizon, name = self._horizon, "`t` of `Time`"
        if isinstance(horizon, SteadyState):
            times = jnp.asarray(horizon.warmup + horizon.steps, float)
        elif isinstance(horizon, Time):
            times = NONNEGATIVE.check(name, horizon.t)
            times = INCREASING.check(name, times) if self._times else times
            times = jnp.asarray(times, float)
        else:
            return None
        last = tag(times[-1] if self._times else times, "end")
        if not self._times:
            return Limit(last, last)
        following = lax.dynamic_index_in_dim(times, passed, keepdims=False)
        return Limit(jnp.where(passed < self._times - 1, following, last), last)

    def _init(self, key: PRNGKeyArray) -> Moment:
        state = self._process.init
        state = state(jax.random.fold_in(key, _INIT)) if callable(state) else state
        state = contracts.as_arrays(state, "`init`")
        no, none, zero = jnp.asarray(False), jnp.zeros((), int), jnp.zeros(())
        inner = self._dynamics.start(state, self._limit(none), key)
        return Moment(state, inner, Clock(zero, zero), zero, none, no, no, none)

    def _costs(self, state: PyTree, time: Scalar) -> tuple[PyTree, PyTree]:
        """The cost rate and the terminal cost, in one structure."""
        cost, terminal = self._process.cost, self._process.terminal
        given = (state, time) if self._dynamics.thins else (state,)
        return contracts.align_costs(
            contracts.as_arrays(cost and cost(*given), "The result of `cost`"),
            contracts.as_arrays(
                terminal and terminal(state), "The result of `terminal`"
            ),
        )

    def _terminal(self, moment: Moment) -> PyTree:
        value = self._costs(moment.state, moment.now.time)[1]
        value = value if self._last == 0 else self._timing.terminal(value)
        if self._rows:
            return _in_rows(jnp.arange(self._rows) == self._rows - 1, value)
        return value

    def _stop(self, state: PyTree) -> Bool[Array, ""]:
        horizon: Any = self._horizon
        return contracts.as_flag(horizon.stop(state))

    def _step(self, before: Moment, key: PRNGKeyArray) -> tuple[Moment, PyTree]:
        limit, passed = self._limit(before.passed), before.passed
        advance = self._dynamics.advance(
            before.state, before.inner, before.now, limit, key
        )
        events, done = before.events + advance.fired.astype(int), advance.ends
        if self._times:
            passed = tag(passed + advance.ends.astype(int), "passed")
            done = passed == self._times
        if self._last is not None:
            done |= events >= self._last
        if isinstance(self._horizon, Until):
            done |= advance.fired & self._stop(advance.state)
        now = before.now.after(advance.wait)
        after = Moment(
            advance.state,
            advance.inner,
            now,
            advance.wait,
            events,
            advance.fired,
            done,
            passed,
        )

        rate, here = self._costs(before.state, self._point(before, advance.wait, key))
        if not self._timed and self._process.cost is not None:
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
        term = jax.tree.map(
            tangent_only, self._term(before, after, advance, limit, peek)
        )
        if not self._times:
            cost = _add(cost, term)
            if self._rows:
                return after, _in_rows(jnp.arange(self._rows) == before.events, cost)
            return after, cost
        due = when(advance.ends, self._timing.terminal(here))
        if self._timing.accrues:
            cost = _add(cost, term)
        else:
            due = _add(due, term)
        rows = jnp.arange(self._times)
        return after, _add(
            _in_rows(rows >= before.passed, cost), _in_rows(rows == before.passed, due)
        )

    def _point(self, before: Moment, wait: Scalar, key: PRNGKeyArray) -> Scalar:
        """A time at which the cost rate has, on average, its mean over the wait."""
        if not self._dynamics.thins:
            return before.now.time
        skipped = jnp.zeros_like(wait)
        if isinstance(self._horizon, SteadyState):
            skipped = jnp.clip(before.now.until(self._horizon.warmup), 0, wait)
        share = draw(StandardUniform(), jax.random.fold_in(key, _POINT), (), wait.dtype)
        signal(share, "point")
        return before.now.time + skipped + share * (wait - skipped)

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
        self,
        before: Moment,
        after: Moment,
        advance: Advance,
        limit: Limit | None,
        key: Array,
    ) -> PyTree | None:
        """A cost whose derivative is what the step's own cost misses, if it does."""
        dynamics, state = self._dynamics, before.state
        time = before.now.time if limit is None else lax.stop_gradient(limit.next)
        if limit is not None and dynamics.thins:
            time = tag(time, "deadline")
        rate, here = self._costs(state, time)

        def changes(weights: Any, base: PyTree, factor: Any = 1) -> PyTree:
            """The weighted sum over events of the change in the terminal cost."""
            there = jax.vmap(lambda x: self._costs(x, time)[1])(
                successors(dynamics, state, key)
            )
            enabled = dynamics.enabled(state)

            def total(each: Array, base: Array) -> Array:
                terms = jnp.moveaxis(factor * each - base, 0, -1) * weights
                return jnp.where(enabled, terms, 0).sum(-1).astype(base.dtype)

            return jax.tree.map(total, there, base)

        if not self._timing.moves:
            timed = isinstance(getattr(self._horizon, "t", None), Tracer)
            if not (timed and limit) or (rates := dynamics.rates(state, time)) is None:
                return None
            # Kolmogorov's equation gives the derivative in t.
            slope = jax.tree.map(jnp.add, rate, changes(rates, here))
            return when(advance.ends, lax.stop_gradient(slope), limit.next)
        if self._process.terminal is None or not self._timing.needs_events:
            return None
        assert advance.gained is not None and advance.hazard is not None
        wait = Wait(
            timed=self._timed,
            first=(before.events == 0) & (before.passed == 0),
            ends=advance.ends,
            last_event=after.done & advance.fired,
            event=advance.event,
            discount=self._discount,
            gained=advance.gained,
            hazard=advance.hazard,
            before=here,
            after=self._costs(advance.state, time)[1],
            changes=changes,
        )
        return self._timing.correction(wait)


def _add(first: PyTree, second: PyTree | None) -> PyTree:
    return first if second is None else jax.tree.map(jnp.add, first, second)


def _in_rows(rows: Bool[Array, " rows"], cost: PyTree) -> PyTree:
    """`cost` in the flagged rows of a new first axis, and 0 in the others."""

    def spread(x: Array) -> Array:
        return jnp.where(jnp.expand_dims(rows, range(1, x.ndim + 1)), x[None], 0)

    return jax.tree.map(spread, cost)


@continuous
def _window(horizon: SteadyState, _: Array, before: Moment, after: Moment) -> Window:
    """From the wait itself, which the difference of two late times would round away."""
    start, end = map(before.now.until, (horizon.warmup, horizon.warmup + horizon.steps))
    inside = jnp.maximum(jnp.minimum(after.wait, end) - jnp.maximum(start, 0), 0)
    middle = jnp.maximum(-start, 0) + inside / 2
    return Window(inside / horizon.steps, middle / horizon.steps)
