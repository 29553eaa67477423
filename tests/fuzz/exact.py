"""The expected total of a model with few states, by linear algebra."""

import numpy as np
from scipy.linalg import expm

from .model import WAVE
from .spellings import Spelling


def expected_total(model, t):
    names, horizon = Spelling().load(model, np, np.where), model.horizon
    sizes = names["SIZES"]
    states = np.indices(sizes).reshape(len(sizes), -1)
    count = states.shape[1]
    start = np.ravel_multi_index(names["init"](None, t), sizes)
    cost, terminal = (
        names[name](t, *states) + np.zeros(count) for name in ("cost", "terminal")
    )

    # The diagonal holds the events that change nothing, which count as steps.
    flow = np.zeros((count, count))
    for event, rate in enumerate(names["rates"](t, *states)):
        rate = rate + np.zeros(count)
        (rows,) = rate.nonzero()
        after = names["jump"](np.full(len(rows), event), *states[:, rows])
        flow[rows, np.ravel_multi_index(after, sizes)] += rate[rows]
    out = flow.sum(1)
    generator = flow - np.diag(out)

    if model.process == "finite chain":
        moves = (flow + np.eye(count)) / (out + 1)[:, None]
        window = range(horizon.warmup, horizon.warmup + horizon.length)
        return np.mean([np.linalg.matrix_power(moves, n)[start] @ cost for n in window])
    if horizon.name == "SteadyState":
        return time_average(generator, cost, horizon.warmup, horizon.length)[start]
    if horizon.name == "Time":
        paying = np.block([[generator, cost[:, None]], [np.zeros(count + 1)]])
        end = horizon.length + horizon.stretch * t
        # A factor on all the rates and the cost only changes the pace of time.
        law = expm(paying * (end + model.varies * WAVE * np.sin(end) ** 2))
        return law[start] @ np.append(terminal, 1)

    stop = horizon.name == "Until" and names["stop"](t, *states)
    value = terminal = terminal * (horizon.length if horizon.rows else 1)
    for step in range(horizon.length, 0, -1):
        paid = cost * (step if horizon.rows else 1)
        value = (paid + horizon.discount * flow @ np.where(stop, terminal, value)) / out
    return value[start]


def time_average(generator, cost, warmup, length):
    """From each state. The Poisson equation keeps it accurate over a long window."""
    system = np.column_stack([np.ones(len(cost)), -generator[:, 1:]])
    mean, *relative = np.linalg.solve(system, cost)
    change = expm(generator * warmup) - expm(generator * (warmup + length))
    return mean + change[:, 1:] @ relative / length
