"""Run a program with jaxmvd."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jaxmvd as mvd

from .model import FADING, WAVE
from .numpy_backend import SHIFTS

LAWS = {name.lower(): getattr(mvd, name) for name in dir(mvd) if name[0].isupper()}

# How to pack a tuple of fields into a state, and to get them back.
STATES = {
    "tuple": (tuple, tuple),
    "array": (jnp.array, tuple),
    "dict": (
        lambda fields: dict(zip("ab", fields, strict=False)),
        lambda state: tuple(state.values()),
    ),
}


def branch(flag, p, q):
    dtype = jnp.result_type(p, q)
    return lax.cond(flag, lambda: jnp.asarray(p, dtype), lambda: jnp.asarray(q, dtype))


@jax.custom_vjp
def cubic_root(v):
    """The y with y³ + y = v, by bisection. Only its rule gives it a slope."""

    def halve(_, ends):
        middle = (ends[0] + ends[1]) / 2
        under = middle**3 + middle < v
        return jnp.where(under, middle, ends[0]), jnp.where(under, ends[1], middle)

    return lax.fori_loop(0, 24, halve, (jnp.full_like(v, -4), jnp.full_like(v, 4)))[0]


cubic_root.defvjp(lambda v: (cubic_root(v),) * 2, lambda y, g: (g / (3 * y**2 + 1),))


@jax.custom_jvp
def straight_through(v):
    return jnp.where(v > 0, 1.0, 0.0)


straight_through.defjvps(lambda tangent, _, v: tangent)


class Clocks:
    """Returns the distribution where the other back ends draw from it, times `scale`."""

    def __init__(self, scale=1):
        self.scale = scale

    def constant(self, _, length):
        return length * self.scale

    def exponential(self, _, rate):
        return mvd.Exponential(rate / self.scale)

    def gamma(self, _, shape, rate):
        return mvd.Gamma(shape, rate / self.scale)

    def weibull(self, _, scale, shape):
        return mvd.Weibull(scale * self.scale, shape)

    def uniform(self, _, low, high):
        return mvd.Uniform(low * self.scale, high * self.scale)


class Jaxmvd:
    """Draws from jaxmvd's distributions."""

    softplus = staticmethod(jax.nn.softplus)
    ndtr = staticmethod(jax.scipy.special.ndtr)
    cond = staticmethod(lax.cond)
    jit = staticmethod(jax.jit)
    checkpoint = staticmethod(jax.checkpoint)
    relu_slope = staticmethod(jax.grad(jax.nn.relu))
    cubic_root = staticmethod(mvd.continuous(cubic_root))
    straight_through = staticmethod(straight_through)

    def __init__(self, key):
        self.key = functools.partial(jax.random.fold_in, key)

    def __getattr__(self, name):
        return lambda i, *params: LAWS[name](*params).sample(self.key(i))

    def bfloat16(self, v):
        return v.astype(jnp.bfloat16)

    def plain_normal(self, i):
        return jax.random.normal(self.key(i))

    def laplace(self, i, scale):
        return self.exponential(i, 1 / scale) - self.exponential(i + 100, 1 / scale)

    def coin(self, i, logit):
        return mvd.Bernoulli(logits=logit).sample(self.key(i)) == 1

    def categorical(self, i, probs):
        return mvd.Categorical(probs=jnp.array(probs)).sample(self.key(i))

    def choose(self, i, logits):
        return mvd.Categorical(logits=jnp.array(logits)).sample(self.key(i))

    def basket(self, i, loc, scale):
        return self.lognormal(i, loc + SHIFTS, scale).sum()

    def any_above(self, i, v, level):
        return (self.normal(i, v + SHIFTS, 1) > level).any()

    def all_above(self, i, v, level):
        above = jax.vmap(lambda key, s: type(self)(key).normal(0, v + s, 1) > level)
        return above(jax.random.split(self.key(i), 3), SHIFTS).all()

    def _scores(self, i, v, tilt):
        return self.normal(i, jnp.array([v, tilt, 0.2]), 1)

    def argmin(self, i, v, tilt):
        return jnp.argmin(self._scores(i, v, tilt))

    def second(self, i, v, tilt):
        return jnp.argsort(self._scores(i, v, tilt))[1]

    def is_best(self, i, v, tilt):
        scores = self._scores(i, v, tilt)
        return (scores == scores.max())[0]

    def loop(self, i, v, level):
        def body(v, key):
            v = v + type(self)(key).normal(0, 0, 0.7)
            return jnp.where(v < level, v + 0.5, v), None

        return lax.scan(body, v, jax.random.split(self.key(i), 2))[0]

    def shared_branches(self, i, flag, p, loc):
        def first():
            return self.bernoulli(i, p) + self.normal(i + 100, 0, 1)

        return lax.cond(flag, first, lambda: self.normal(i, loc, 1))


class JaxRandom(Jaxmvd):
    """Draws from `jax.random`, but for counts and gammas, where jaxmvd requires its own."""

    def normal(self, i, loc, scale):
        return loc + scale * jax.random.normal(self.key(i), jnp.shape(loc))

    def lognormal(self, i, loc, scale):
        return jnp.exp(loc) * jax.random.lognormal(self.key(i), scale, jnp.shape(loc))

    def exponential(self, i, rate):
        return jax.random.exponential(self.key(i)) / rate

    def uniform(self, i, low, high):
        return jax.random.uniform(self.key(i), minval=low, maxval=high)

    def weibull(self, i, scale, shape):
        return jax.random.weibull_min(self.key(i), scale, shape)

    def laplace(self, i, scale):
        return scale * jax.random.laplace(self.key(i))

    def bernoulli(self, i, p):
        return jax.random.bernoulli(self.key(i), p)

    def coin(self, i, logit):
        return jax.random.logistic(self.key(i)) < logit

    def choose(self, i, logits):
        return jax.random.categorical(self.key(i), jnp.array(logits))


def parameters(program):
    """The parameters, which put `t` exactly at its point, and its slope in each."""
    count = program.spelling.parameters
    if count == 1:
        return program.model.point, np.ones(1)
    return jnp.zeros(count), np.linspace(0.5, 1.5, count)


def total(program, theta, key, **options):
    """`expect` for the program. Each part reads all of `theta`, so all of it counts."""
    model, spelling = program.model, program.spelling
    names = spelling.load(model, jnp, branch)
    pack, unpack = STATES[spelling.state]
    draws = Jaxmvd if spelling.draws == "jaxmvd" else JaxRandom
    weights = parameters(program)[1]

    def t():
        return theta if spelling.parameters == 1 else model.point + theta @ weights

    def of_state(name):
        return lambda state: names[name](t(), *unpack(state))

    def init(key):
        return pack(names["init"](draws(key), t()))

    def step(state, key, x=None):
        fields, cost = names["step"](
            draws(key), t() if x is None else x, *unpack(state)
        )
        return pack(fields), cost

    def jump(state, event):
        return pack(names["jump"](event, *unpack(state)))

    def finite_step(state, key):
        odds = jnp.array([*rates(state), 1])
        return jump(state, draws(key).categorical(0, odds / odds.sum())), cost(state)

    def active(state):
        return names["active"](*unpack(state))

    def fire(state, event, key):
        return pack(names["fire"](draws(key), t(), event, *unpack(state)))

    def scaled_clocks(state, time):
        return names["clocks"](Clocks(names["scale"](time, *unpack(state))), t())

    def times(function, factor):
        return lambda state, *time: factor(*time) * jnp.array(function(state))

    def wave(time):
        return 1 + WAVE * jnp.sin(2 * time)

    rates, cost, terminal, stop = map(of_state, ["rates", "cost", "terminal", "stop"])
    span = model.horizon
    if span.name == "SteadyState":
        horizon, terminal = mvd.SteadyState(span.length, span.warmup), None
    elif span.name == "Time":
        stretch = span.stretch * t() if span.stretch else 0
        end = span.length + stretch
        horizon = mvd.Time([end / 2, end] if span.rows else end)
    elif span.name == "Until":
        horizon = mvd.Until(stop, span.length, span.discount, span.truncate)
    else:
        horizon = mvd.Steps(span.length, span.discount, per_step=span.rows)

    if model.process == "jump" and model.varies:
        bound = times(rates, lambda: 1 + WAVE)
        rates, cost = times(rates, wave), times(cost, wave)
        process = mvd.JumpProcess(rates, jump, init, cost, terminal, bound)
    elif model.process == "jump":
        process = mvd.JumpProcess(rates, jump, init, cost, terminal)
    elif model.process == "events":
        clocks = scaled_clocks if "scale" in names else names["clocks"](Clocks(), t())
        speeds = of_state("speeds") if "speeds" in names else None
        process = mvd.EventSystem(clocks, active, fire, init, cost, terminal, speeds)
    else:
        move = step if model.process == "chain" else finite_step
        xs = t() * FADING ** np.arange(span.length) if model.varies else None
        process = mvd.Chain(move, init, terminal, xs)
    result = mvd.expect(process, horizon, key, **options)
    return result @ (1 + jnp.arange(len(result))) if span.rows else result
