"""Find the samplers of `jax.random`, and their true slopes by brute force."""

import functools
import inspect
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .cases import POINT, Case, Truth, above, level, number
from .compiling import compiled
from .known import NOT_CALLED

DRAWS, STEP = 2**18, 0.1


def line(offset, slope):
    offset, slope = np.float32(offset), np.float32(slope)
    return lambda t: offset + slope * t


# Far enough apart that a shift by `STEP` takes no atom across a threshold.
ITEMS = np.float32([-2, 1, 7])
CHANCES = line([0.45, 0.35, 0.2], [-0.5, 0.1, 0.4])
COVARIANCE = line(np.eye(3) + 0.3, np.diag([0.9, 0.4, 0.7]))

# What a parameter of each name may be. A function is one of t. The first that traces wins.
PARAMETERS = {
    "a": [line(1.4, 1.7), ITEMS],
    "alpha": [line([1.3, 2.1, 1.7], [1.9, -1.3, 0.6])],
    "b": [line(2.6, -1.5)],
    "cov": [COVARIANCE],
    "d": [3],
    "df": [line(2.0, 3.0)],
    "dfden": [line(5.0, -3.0)],
    "dfnum": [line(2.0, 3.0)],
    "lam": [line(2.2, 1.5)],
    "left": [line(-1.0, 0.7)],
    "loc": [line(0.2, 1.0)],
    "logits": [line([0.3, -0.4, 0.1], [-1.1, 0.5, 1.3])],
    "lower": [line(-0.9, 0.8)],
    "maxval": [line(1.5, 1.1), 4],
    "mean": [line(1.1, 1.0), line([0.3, -0.4, 0.1], [0.9, -0.5, 0.3])],
    "minval": [line(-0.5, 0.6), -1],
    "mode": [line(0.1, 0.4)],
    "n": [3],
    "p": [line(0.35, 0.5), CHANCES],
    "right": [line(1.7, 1.2)],
    "scale": [line(1.0, 0.8)],
    "concentration": [line(1.8, -0.7)],
    "shape": [()],
    "sigma": [line(0.7, 0.9)],
    "upper": [line(1.3, 0.5)],
    "x": [ITEMS],
}


class Sampler(NamedTuple):
    names: list[str]
    call: Callable


@functools.cache
def samplers():
    """Whatever takes a key first, unless it is known to draw nothing."""
    found = []
    for attribute in dir(jax.random):
        name, call = f"random.{attribute}", getattr(jax.random, attribute)
        if inspect.isfunction(inspect.unwrap(call)) and name not in NOT_CALLED:
            if list(inspect.signature(call).parameters)[:1] == ["key"]:
                found.append(Sampler([name], call))
    return found


def choices(parameter):
    """The values to try. None leaves the parameter at its default."""
    annotation = str(parameter.annotation)
    if parameter.default is parameter.empty:
        values = PARAMETERS[parameter.name]
    elif "Real" in annotation or annotation == "float":
        values = [*PARAMETERS.get(parameter.name, []), None]
    else:
        return [None]
    return [x for x in values if not (callable(x) and "Integer" in annotation)]


def draw(call, filled, t, key):
    """The sample as one float. t moves the parameters, or failing that the result."""
    given = {name: x(t) if callable(x) else x for name, x in filled.items()}
    sample = number(call(key, **given))
    return sample if any(map(callable, filled.values())) else sample + t


def filled_in(sampler):
    parameters = list(inspect.signature(sampler.call).parameters.values())[1:]
    for values in itertools.product(*map(choices, parameters)):
        pairs = zip(parameters, values, strict=True)
        filled = {parameter.name: x for parameter, x in pairs if x is not None}
        try:
            call = functools.partial(draw, sampler.call, filled)
            jax.eval_shape(call, POINT, jax.random.key(0))
        except (TypeError, ValueError, IndexError):
            continue
        return filled
    raise ValueError(f"Nothing in PARAMETERS suits {sampler.names[0]}.")


def truth(low, high):
    """Central differences under common keys."""
    slopes = (high - low) / (2 * STEP)
    return Truth(slopes.mean(), (low.std() + high.std()) / 2, slopes.std() / DRAWS**0.5)


def sampler_cases(sampler):
    filled = filled_in(sampler)
    sample = functools.partial(draw, sampler.call, filled)
    keys = jax.random.split(jax.random.key(1), DRAWS)
    evaluate = compiled(jax.vmap(sample, (None, 0)), POINT, keys, optimised=True)
    low, high = (np.asarray(evaluate(POINT + h, keys), float) for h in (-STEP, STEP))

    # Squashed so that every mean exists, and off centre so that a symmetric law shows.
    def squashed(t, key):
        return jnp.arcsinh(sample(t, key) - 0.7)

    bare = truth(np.arcsinh(low - 0.7), np.arcsinh(high - 0.7))
    moved = [name for name, x in filled.items() if callable(x)]
    # Shifted atoms are put back where they lie at `POINT`.
    middle = np.append(low, high) if moved else low + STEP
    middle = np.clip(middle, *np.quantile(middle, [0.01, 0.99]))
    threshold = level(middle, np.ones_like(middle))
    name, note = sampler.names[0], f"moving {', '.join(moved) or 'the result'}"
    return [
        Case(name, "bare", squashed, sample, bare, note),
        Case(
            name,
            "threshold",
            above(sample, threshold),
            sample,
            truth(1.0 * (low > threshold), 1.0 * (high > threshold)),
            f"{note}, > {threshold:.4g}",
        ),
    ]
