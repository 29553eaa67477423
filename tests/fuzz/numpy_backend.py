"""The draws and functions that a model's text calls, in NumPy and SciPy alone."""

import numpy as np
from scipy import special

SHIFTS = np.array([0.0, 0.3, -0.2], np.float32)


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

    def relu_slope(self, v):
        return 1.0 * (v > 0)

    straight_through = relu_slope

    def cubic_root(self, v):
        radical = np.sqrt(v**2 / 4 + 1 / 27)
        return np.cbrt(v / 2 + radical) + np.cbrt(v / 2 - radical)

    def bfloat16(self, v):
        bits = v.astype(np.float32).view(np.uint32)
        return ((bits + 0x8000) & 0xFFFF0000).view(np.float32)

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

    def constant(self, i, length):
        return np.full(self.paths, length)

    def laplace(self, i, scale):
        return scale * self.noise(i, "laplace")

    def bernoulli(self, i, p):
        return self.noise(i, "random") < p

    def coin(self, i, logit):
        return self.bernoulli(i, special.expit(logit))

    def binomial(self, i, count, p):
        return (self.noise(i, "random", rows=(count,)) < p).sum(0)

    def geometric(self, i, p):
        return np.floor(self.exponential(i, -np.log1p(-p)))

    def categorical(self, i, probs):
        return (self.noise(i, "random") >= np.cumsum(probs)[:-1, None]).sum(0)

    def choose(self, i, logits):
        return self.categorical(i, special.softmax(logits))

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

    def is_best(self, i, v, tilt):
        return self._scores(i, v, tilt).argmax(0) == 0

    def loop(self, i, v, level):
        for noise in self.plain_normal(i, (2,)):
            v = v + 0.7 * noise
            v = np.where(v < level, v + 0.5, v)
        return v

    def shared_branches(self, i, flag, p, loc):
        first = self.bernoulli(i, p) + self.normal(i + 100, 0, 1)
        return np.where(flag, first, self.normal(i, loc, 1))
