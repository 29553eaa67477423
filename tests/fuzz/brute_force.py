"""Simulate a model in NumPy: the total of each path, under noise that all runs share."""

import functools
import itertools

import numpy as np

from .numpy_backend import NumPy
from .spellings import Spelling

PLAIN = Spelling()


def totals(model, points, paths, seed, spelling=PLAIN):
    """An array [points, paths]."""
    names = spelling.load(model, np, np.where)
    noise = functools.cache(lambda *name: NumPy([seed, *name], paths))
    run = {"chain": chain, "events": event_system}[model.process]
    with np.errstate(all="ignore"):
        return np.array([run(names, model.horizon, t, noise, paths) for t in points])


def stops(names, horizon, t, state, steps):
    """Which paths end after this many steps."""
    last = np.bool_(steps == horizon.length)
    return last | names["stop"](t, *state) if horizon.name == "Until" else last


def chain(names, horizon, t, noise, paths):
    state = [x + np.zeros(paths, np.float32) for x in names["init"](noise(0, 0), t)]
    total, weight = np.zeros(paths), np.ones(paths)
    for steps in range(1, horizon.warmup + horizon.length + 1):
        state, cost = names["step"](noise(1, steps), t, *state)
        if horizon.name == "SteadyState":
            total += (steps > horizon.warmup) * cost / horizon.length
            continue
        ends = stops(names, horizon, t, state, steps)
        if ends.any():
            cost = cost + horizon.discount * ends * names["terminal"](t, *state)
        total += weight * cost
        weight *= horizon.discount * ~ends
    return total


def event_system(names, horizon, t, noise, paths):
    """The nth lifetime of a clock has the same noise, in whichever order events come."""
    lifetimes = np.array([names["clocks"](noise(2, 0), t)])
    clocks = np.arange(lifetimes.shape[1])[:, None]
    used = np.zeros(lifetimes.shape[1:], int)
    due = np.full(used.shape, np.inf)
    state = [np.full(paths, x) for x in names["init"](None, t)]
    end = horizon.length + horizon.stretch * t if horizon.name == "Time" else np.inf
    total, now, live = np.zeros(paths), np.zeros(paths), np.arange(paths)

    for steps in itertools.count(1):
        if used.max() == len(lifetimes):
            more = names["clocks"](noise(2, len(lifetimes)), t)
            lifetimes = np.concatenate([lifetimes, [more]])
        active = np.array(np.broadcast_arrays(*names["active"](*state)))
        fresh = active & np.isinf(due)
        due = np.where(fresh, now + lifetimes[used, clocks, live], due)
        due, used = np.where(active, due, np.inf), used + fresh

        event, then = due.argmin(0), np.minimum(due.min(0), end)
        paid = names["cost"](t, *state) * (then - now)
        routing = Survivors(noise(1, steps), live)
        fired = names["fire"](routing, t, event, *state)
        state = [np.where(then < end, *pair) for pair in zip(fired, state, strict=True)]
        due = np.where(clocks == event, np.inf, due)

        if horizon.name == "Time":
            ends = then == end
        else:
            ends = np.broadcast_to(stops(names, horizon, t, state, steps), live.shape)
        paid += horizon.discount * ends * names["terminal"](t, *state)
        total[live] += horizon.discount ** (steps - 1) * paid
        if ends.all():
            return total
        keep = np.flatnonzero(~ends)
        live, now, due, used, *state = (
            x[..., keep] for x in (live, then, due, used, *state)
        )


class Survivors:
    """The draws of the paths that have not ended."""

    def __init__(self, noise, live):
        self.noise, self.live = noise, live

    def bernoulli(self, i, p):
        return self.noise.bernoulli(i, p)[self.live]
