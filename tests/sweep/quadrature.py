"""The cases of a function, with their true slopes.

One number x = t + Z drives the whole argument. The slope of E g(t + Z) is E[g(t + Z) Z]
whether or not g jumps, and the midpoint rule gives that from plain values of g.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

import jaxmvd as mvd

from .cases import POINT, Case, Truth, above, level
from .compiling import compiled
from .functions import MATRIX, SCALAR, VECTOR, reduced

NODES, REACH = 2**15, 6.0
WIDTH = 2 * REACH / NODES
Z = WIDTH * (np.arange(NODES) + 0.5) - REACH
WEIGHTS = WIDTH * np.exp(-(Z**2) / 2) / np.sqrt(2 * np.pi)
# The steepest slope, as a multiple of the spread, that is not taken for a pole.
STEEPEST = 30

# Entries cross zero and each other at separate places within the bulk of the noise.
LINES = {
    VECTOR: np.float32([[0.41, -0.73, 0.17, 0.94], [0.83, 1.19, -0.57, -1.37]]),
    MATRIX: np.float32(
        [
            [[-0.47, 0.81, 0.23], [0.59, 1.13, -0.67], [-0.31, 0.37, -0.89]],
            [[0.91, -0.43, 0.61], [0.29, -0.77, 0.53], [0.71, 1.07, 0.39]],
        ]
    ),
}

# The first on which a function is tame and not constant is used. The last four serve
# functions that tell only zero or NaN from other numbers.
DOMAINS = {
    "real": lambda x: x,
    "definite": lambda x: x @ x.T + np.eye(3, dtype="f") if x.ndim == 2 else x,
    "positive": lambda x: jnp.exp(x / 2),
    "within (-1, 1)": lambda x: 0.9 * jnp.tanh(x / 2),
    "within (0, 1)": lambda x: 0.5 + 0.4 * jnp.tanh(x / 2),
    "above 1": lambda x: 1.2 + jnp.exp(x / 2),
    "negative": lambda x: -jnp.exp(x / 2),
    "often 0": lambda x: jnp.maximum(x, 0),
    "mostly 0": lambda x: jnp.maximum(x - 1, 0),
    "seldom 0": lambda x: jnp.maximum(x + 1, 0),
    "often NaN": jnp.log,
}
POSITIVE = "positive", "within (0, 1)", "above 1"


def argument(shape, domain, x):
    if shape != SCALAR:
        offsets, slopes = LINES[shape]
        x = offsets + slopes * x
    return DOMAINS[domain](x)


@functools.cache
def arguments(shape, domain):
    on_nodes = jax.jit(jax.vmap(functools.partial(argument, shape, domain)))
    return on_nodes(np.float32(POINT + Z))


def truth(values):
    mean = WEIGHTS @ values
    centred = values - mean
    return Truth(WEIGHTS @ (centred * Z), np.sqrt(WEIGHTS @ centred**2))


def varies(values):
    """Whether `values` differ by more than rounding."""
    return truth(values).spread > 1e-4 * (WEIGHTS @ abs(values))


def is_tame(values):
    """Whether `values` have no pole, in themselves or in their slope. Jumps may stay."""
    steps = abs(np.diff(values))
    # A jump is one large step, and a pole is a run of them.
    slopes = np.minimum(steps[1:], steps[:-1]) / WIDTH
    deviation = WEIGHTS @ abs(values - WEIGHTS @ values)
    return (slopes * np.exp(-(Z[1:-1] ** 2) / 4)).max() <= STEEPEST * deviation


def placed(function):
    """A shape, a domain and the values on the nodes. None if the function is constant."""
    # The loops of `exp1` and `expi` never end on some negative numbers.
    domains = POSITIVE if "while[" in function.text else DOMAINS
    wild = None
    for shape in function.shapes:
        evaluate = compiled(jax.vmap(reduced(function)), arguments(shape, "real"))
        finite = False
        for domain in domains:
            values = np.asarray(evaluate(arguments(shape, domain)), float)
            if not np.isfinite(values).all():
                continue
            finite = True
            if varies(values):
                if is_tame(values):
                    return shape, domain, values
                wild = wild or (shape, domain, values)
        if not (finite or wild):
            raise ValueError(f"{function.names[0]} is finite on none of DOMAINS.")
    return wild


def function_cases(function):
    if (place := placed(function)) is None:
        return []
    shape, domain, values = place
    name, call = function.names[0], reduced(function)

    def cost(t, key):
        return call(argument(shape, domain, t + mvd.Normal().sample(key)))

    def plain(t, key):
        return call(argument(shape, domain, t + jax.random.normal(key)))

    bare, threshold = truth(values), level(values, WEIGHTS)
    jumps = (
        abs(np.diff(values)) * np.exp(-(Z[1:] ** 2) / 4)
    ).max() > 0.02 * bare.spread
    smooth = not (jumps or "bool[" in function.text)
    note = f"{shape} {domain}"
    return [
        Case(name, "bare", cost, plain, bare, note, smooth),
        Case(
            name,
            "threshold",
            above(cost, threshold),
            plain,
            truth(1.0 * (values > threshold)),
            f"{note}, > {threshold:.4g}",
        ),
    ]
