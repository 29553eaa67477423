"""Run a program with jaxmvd, and by brute force with NumPy alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from scipy import special

import jaxmvd as mvd

SHIFTS = np.array([0.0, 0.3, -0.2], np.float32)


def load(program, xp):
    names = {"xp": xp}
    exec(compile(program.source, "<program>", "exec"), names)
    return names


class Jax:
    softplus = staticmethod(jax.nn.softplus)
    ndtr = staticmethod(jax.scipy.special.ndtr)
    cond = staticmethod(lax.cond)
    jit = staticmethod(jax.jit)
    checkpoint = staticmethod(jax.checkpoint)

    def __init__(self, key):
        self.key = functools.partial(jax.random.fold_in, key)

    def __getattr__(self, name):
        (law,) = (law for law in dir(mvd) if law.lower() == name)
        return lambda i, *params: getattr(mvd, law)(*params).sample(self.key(i))

    def plain_normal(self, i):
        return jax.random.normal(self.key(i))

    def coin(self, i, logit):
        return mvd.Bernoulli(logits=logit).sample(self.key(i)) == 1

    def basket(self, i, loc, scale):
        return self.lognormal(i, loc + SHIFTS, scale).sum()

    def any_above(self, i, v, level):
        return (self.normal(i, v + SHIFTS, 1) > level).any()

    def all_above(self, i, v, level):
        above = jax.vmap(lambda key, shift: mvd.Normal(v + shift).sample(key) > level)
        return above(jax.random.split(self.key(i), 3), SHIFTS).all()

    def _scores(self, i, v, tilt):
        return self.normal(i, jnp.array([v, tilt, 0.2]), 1)

    def argmin(self, i, v, tilt):
        return jnp.argmin(self._scores(i, v, tilt))

    def second(self, i, v, tilt):
        return jnp.argsort(self._scores(i, v, tilt))[1]

    def loop(self, i, v, level):
        def body(v, key):
            v = v + mvd.Normal(0, 0.7).sample(key)
            return jnp.where(v < level, v + 0.5, v), None

        return lax.scan(body, v, jax.random.split(self.key(i), 2))[0]

    def shared_branches(self, i, flag, p, loc):
        def first():
            return self.bernoulli(i, p) + self.normal(i + 100, 0, 1)

        return lax.cond(flag, first, lambda: self.normal(i, loc, 1))


def jaxmvd_loss(program, paths, **options):
    names = load(program, jnp)

    def loss(t, key):
        chain = mvd.Chain(
            lambda x, key: names["step"](Jax(key), t, x),
            lambda key: names["init"](Jax(key), t),
            lambda x: names["terminal"](None, t, x),
        )
        horizon = mvd.Steps(program.steps, program.discount)
        if "stop" in names:
            stop = functools.partial(names["stop"], None, t)
            horizon = mvd.Until(stop, program.steps, program.discount, truncate=True)
        return mvd.expect(chain, horizon, key, paths=paths, **options)

    return loss


class NumPy:
    """Paths lie along the last axis. Noise is kept, so that all runs share it."""

    ndtr = staticmethod(special.ndtr)
    jit = checkpoint = staticmethod(lambda function: function)

    def __init__(self, seed, paths):
        self.rng, self.paths, self.kept = np.random.default_rng(seed), paths, {}

    def noise(self, i, sampler, *params, rows=()):
        if (i, sampler) not in self.kept:
            draw = getattr(self.rng, sampler)(*params, size=(*rows, self.paths))
            self.kept[i, sampler] = draw.astype(np.float32)
        return self.kept[i, sampler]

    def softplus(self, v):
        return np.log1p(np.exp(v))

    def cond(self, flag, first, second, v):
        return np.where(flag, first(v), second(v))

    def plain_normal(self, i, rows=()):
        return self.noise(i, "standard_normal", rows=rows)

    def normal(self, i, loc, scale):
        return loc + scale * self.plain_normal(i)

    def lognormal(self, i, loc, scale):
        return np.exp(self.normal(i, loc, scale))

    def exponential(self, i, rate):
        return self.noise(i, "standard_exponential") / rate

    def uniform(self, i, low, high):
        return low + (high - low) * self.noise(i, "random")

    def gamma(self, i, shape, rate):
        return self.noise(i, "standard_gamma", shape) / rate

    def weibull(self, i, scale, shape):
        return scale * self.exponential(i, 1) ** (1 / shape)

    def bernoulli(self, i, p):
        return self.noise(i, "random") < p

    def coin(self, i, logit):
        return self.bernoulli(i, special.expit(logit))

    def poisson(self, i, rate):
        left, term = self.noise(i, "random"), np.exp(-rate)
        count = np.zeros(self.paths, np.float32)
        for k in range(1, 13):
            left, term = left - term, term * rate / k
            count += left > 0
        return count

    def _three(self, i, loc, scale=1):
        return loc + SHIFTS[:, None] + scale * self.plain_normal(i, (3,))

    def basket(self, i, loc, scale):
        return np.exp(self._three(i, loc, scale)).sum(0)

    def any_above(self, i, v, level):
        return (self._three(i, v) > level).any(0)

    def all_above(self, i, v, level):
        return (self._three(i, v) > level).all(0)

    def _scores(self, i, v, tilt):
        return np.stack(np.broadcast_arrays(v, tilt, 0.2)) + self.plain_normal(i, (3,))

    def argmin(self, i, v, tilt):
        return self._scores(i, v, tilt).argmin(0)

    def second(self, i, v, tilt):
        return self._scores(i, v, tilt).argsort(0)[1]

    def loop(self, i, v, level):
        for noise in self.plain_normal(i, (2,)):
            v = v + 0.7 * noise
            v = np.where(v < level, v + 0.5, v)
        return v

    def shared_branches(self, i, flag, p, loc):
        first = self.bernoulli(i, p) + self.normal(i + 100, 0, 1)
        return np.where(flag, first, self.normal(i, loc, 1))


def brute_force(program, points, paths, seed):
    """The total of each path at each value of the parameter, under common noise."""
    names = load(program, np)
    noise = [NumPy([seed, step], paths) for step in range(program.steps + 1)]

    def totals(t):
        x = names["init"](noise[-1], t) + np.zeros(paths, np.float32)
        total, alive, weight = np.zeros(paths), np.ones(paths, bool), 1.0
        for number in range(program.steps):
            x, cost = names["step"](noise[number], t, x)
            ends = number == program.steps - 1
            if "stop" in names:
                ends = ends | names["stop"](None, t, x)
            end = program.discount * ends * names["terminal"](None, t, x)
            total += alive * weight * (cost + end)
            alive, weight = alive & ~np.asarray(ends), weight * program.discount
        return total

    with np.errstate(invalid="ignore"):
        return [totals(t) for t in points]
