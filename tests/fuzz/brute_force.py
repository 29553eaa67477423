"""Simulate a model in NumPy: the total of each path, under noise that all runs share."""

import functools
import itertools

import numpy as np

from .model import FADING
from .numpy_backend import NumPy
from .spellings import Spelling

PLAIN = Spelling()


def totals(model, points, paths, seed, spelling=PLAIN):
    """An array [points, paths]."""
    names = spelling.load(model, np, np.where)
    noise = functools.cache(lambda *name: NumPy([seed, *name], paths))
    run = {"chain": chain, "events": event_system}[model.process]
    with np.errstate(all="ignore"):
        return np.array([run(names, model, t, noise, paths) for t in points])


def stops(names, horizon, t, state, steps):
    """Which paths end after this many steps."""
    last = np.bool_(steps == horizon.length)
    return last | names["stop"](t, *state) if horizon.name == "Until" else last


def chain(names, model, t, noise, paths):
    horizon, fading = model.horizon, FADING if model.varies else 1
    state = [x + np.zeros(paths, np.float32) for x in names["init"](noise(0, 0), t)]
    total, weight = np.zeros(paths), np.ones(paths)
    for steps in range(1, horizon.warmup + horizon.length + 1):
        state, cost = names["step"](noise(1, steps), t * fading ** (steps - 1), *state)
        if horizon.name == "SteadyState":
            total += (steps > horizon.warmup) * cost / horizon.length
            continue
        ends = stops(names, horizon, t, state, steps)
        if ends.any():
            cost = cost + horizon.discount * ends * names["terminal"](t, *state)
        total += weight * cost * (steps if horizon.rows else 1)
        weight *= horizon.discount * ~ends
    return total


def event_system(names, model, t, noise, paths):
    """The nth lifetime of a clock has the same noise, in whichever order events come."""
    horizon = model.horizon
    scale = names.get("scale", lambda *_: 1)
    speeds = names.get("speeds", lambda *_: [1])
    lifetimes = np.array([names["clocks"](noise(2, 0), t)])
    clocks = np.arange(lifetimes.shape[1])[:, None]
    used = np.zeros(lifetimes.shape[1:], int)
    left = np.full(used.shape, np.inf)
    state = [np.full(paths, x) for x in names["init"](None, t)]
    end = horizon.length + horizon.stretch * t if horizon.name == "Time" else np.inf
    total, now, live = np.zeros(paths), np.zeros(paths), np.arange(paths)

    for steps in itertools.count(1):
        if used.max() == len(lifetimes):
            more = names["clocks"](noise(2, len(lifetimes)), t)
            lifetimes = np.concatenate([lifetimes, [more]])
        active = np.array(np.broadcast_arrays(*names["active"](*state)))
        fresh = active & np.isinf(left)
        left = np.where(fresh, scale(now, *state) * lifetimes[used, clocks, live], left)
        left, used = np.where(active, left, np.inf), used + fresh
        speed = np.array(np.broadcast_arrays(now, *speeds(t, *state))[1:])
        due = now + np.where(speed > 0, left / speed, np.inf)

        event, then = due.argmin(0), np.minimum(due.min(0), end)
        paid = names["cost"](t, *state) * (then - now)
        routing = Survivors(noise(1, steps), live)
        fired = names["fire"](routing, t, event, *state)
        state = [np.where(then < end, *pair) for pair in zip(fired, state, strict=True)]
        left = np.where(clocks == event, np.inf, left - speed * (then - now))

        if horizon.name == "Time":
            ends = then == end
        else:
            ends = np.broadcast_to(stops(names, horizon, t, state, steps), live.shape)
        paid += horizon.discount * ends * names["terminal"](t, *state)
        row = steps if horizon.rows and horizon.name == "Steps" else 1
        total[live] += row * horizon.discount ** (steps - 1) * paid
        if ends.all():
            return total
        keep = np.flatnonzero(~ends)
        live, now, left, used, *state = (
            x[..., keep] for x in (live, then, left, used, *state)
        )


class Survivors:
    """The draws of the paths that have not ended."""

    def __init__(self, noise, live):
        self.noise, self.live = noise, live

    def bernoulli(self, i, p):
        return self.noise.bernoulli(i, p)[self.live]
