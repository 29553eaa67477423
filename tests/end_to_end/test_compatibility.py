"""Pickles and Equinox files that were written at commit 96631a6 load, and work.

The tables hold the module and the fields that each class had then. They must not change.
"""

import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmvd as mvd
from jaxmvd import models

KEY = jax.random.key(0)

MODULES = {
    "_distributions.continuous": "Normal LogNormal Exponential Gamma Weibull Uniform "
    "Pareto Beta",
    "_distributions.discrete": "Bernoulli Categorical Binomial Poisson Geometric "
    "NegativeBinomial",
    "_distributions.empirical": "Empirical",
    "_distributions.mixture": "Mixture",
    "_estimators.auto": "Auto",
    "_estimators.glr": "GLR",
    "_estimators.pathwise": "Pathwise SPA Dynkin",
    "_estimators.phantom": "Phantom",
    "_estimators.score": "Score",
    "_estimators.single_run": "SingleRun",
    "_processes.chain": "Chain",
    "_processes.continuous": "JumpProcess EventSystem",
    "_processes.horizons": "Steps Until SteadyState Time",
    "_engine.simulate": "Trajectories",
    "_workflow.check": "Check Row",
    "_workflow.descent": "Iterate",
    "_workflow.estimate": "Estimate",
    "_workflow.explain": "Explanation Row",
    "_workflow.minimize": "Minimum",
    "finite._horizon": "_Move Triple",
    "finite._spectrum": "Perron",
    "models._charts": "Cusum Ewma",
    "models._finance": "Ruin Insurer Basket BarrierOption",
    "models._inventory": "Inventory",
    "models._networks": "RoutingNetwork ClosedNetwork ReactionNetwork",
    "models._queues": "Lindley SlottedQueue MM1N",
    "models._reliability": "AgeReplacement MachineRepair",
}


class Old:
    """An object as it was pickled: the items of a named tuple, or else its fields."""

    def __init__(self, name, /, *items, **fields):
        module, _, self.name = name.rpartition(".")
        self.module = module or next(x for x in MODULES if name in MODULES[x].split())
        self.items, self.fields = items, fields

    def load(self):
        file = io.BytesIO()
        Writer(file, protocol=4).dump(self)
        return pickle.loads(file.getvalue())


class Writer(pickle._Pickler):
    """Writes what `object.__reduce_ex__` would, with no need of the class."""

    def save(self, value, *args, **kwargs):
        if not isinstance(value, Old):
            return super().save(value, *args, **kwargs)
        self.write(pickle.GLOBAL + f"jaxmvd.{value.module}\n{value.name}\n".encode())
        self.save(value.items)
        self.write(pickle.NEWOBJ)
        if value.fields:
            self.save(value.fields)
            self.write(pickle.BUILD)


def step(x, key):
    return x + 1, x


def rates(x):
    return [1.0]


def jump(x, event, key=None):
    return x + 1


def active(x):
    return [True]


def stop(x):
    return x >= 3


WAIT, CHAIN = Old("Exponential", rate=1.0), mvd.Chain(step, 0.0)
DISTRIBUTIONS = [
    Old("Normal", loc=1.0, scale=2.0),
    Old("LogNormal", loc=1.0, scale=0.5),
    WAIT,
    Old("Gamma", concentration=2.0, rate=3.0),
    Old("Weibull", scale=1.0, concentration=2.0),
    Old("Uniform", low=0.5, high=2.0),
    Old("Pareto", scale=0.5, alpha=3.0),
    Old("Beta", concentration1=2.0, concentration0=1.0),
    Old("Empirical", data=np.array([0.0, 2.0])),
    Old("Bernoulli", probs=0.3, logits=None),
    Old("Categorical", probs=None, logits=np.array([0.5, 0.5])),
    Old("Binomial", total_count=3, probs=0.3),
    Old("Poisson", rate=2.0),
    Old("Geometric", probs=0.3),
    Old("NegativeBinomial", total_count=2.0, probs=0.3, logits=None),
    Old("Mixture", probs=np.array([0.5, 0.5]), components=(WAIT, WAIT)),
]
METHODS = [
    *map(Old, "Auto GLR Score SingleRun Pathwise SPA Dynkin".split()),
    Old("Phantom", slots=4, continuous=True),
]
TIMED = {"init": 0, "cost": abs, "terminal": None}
PROCESSES = [
    Old("Chain", step=step, init=0.0, terminal=None),
    Old("JumpProcess", rates=rates, jump=jump, **TIMED),
    Old("EventSystem", clocks=(WAIT,), active=active, fire=jump, **TIMED),
]
HORIZONS = [
    Old("Steps", n=3, discount=0.5),
    Old("Until", stop=stop, max_steps=10, discount=1.0, truncate=False),
    Old("SteadyState", steps=100, warmup=200, tolerance=0.01, max_events=None),
    Old("Time", t=1.0, max_events=None),
]
MODELS = [
    Old("Cusum", limit=3.0, mean=0.0, allowance=0.5, max_steps=100000),
    Old("Ewma", limit=2.0, weight=0.5, mean=0.0, max_steps=100000),
    Old("Ruin", credit=0.0, payout=0.3, capital=0.3, drift=0.1, discount=1.0),
    Old("Insurer", reserve=1.0, premium=1.2, claim=WAIT, interarrival=WAIT, claims=9),
    Old("Basket", floor=1.8, prices=jnp.ones(2), drift=0.0, volatility=0.4, steps=50),
    Old(
        "BarrierOption",
        **dict(spot=100.0, strike=100.0, barrier=130.0, volatility=0.2, rate=0.05),
        **dict(maturity=1.0, dates=12),
    ),
    Old(
        "Inventory",
        **dict(s=10.0, S=40.0, demand=WAIT, holding=1.0, shortage=5.0, ordering=30.0),
        **dict(lead_time=1, periods=200),
    ),
    Old("RoutingNetwork", rates=jnp.ones(2), routing=jnp.eye(2), jobs=(1, 1), steps=9),
    Old("ClosedNetwork", services=[WAIT, WAIT], jobs=(1, 1), routing=None, t=2.0),
    Old(
        "ReactionNetwork",
        **dict(rates=(2.0,), reactants=((1,),), products=((0,),), init=(5,), t=1.0),
    ),
    Old("Lindley", service=WAIT, interarrival=WAIT, customers=2000),
    Old("SlottedQueue", up=0.4, capacity=20, steps=100),
    Old("MM1N", arrival=1.0, service=1.5, capacity=10, duration=1000),
    Old("AgeReplacement", age=1.0, lifetime=WAIT, planned=1.0, unplanned=5.0, cycles=9),
    Old("MachineRepair", failure=0.5, repair=1.5, machines=5, t=8.0),
]


def each(olds):
    return pytest.mark.parametrize("old", olds, ids=lambda old: old.name)


def made_now(value):
    """By today's constructor, with the old fields as its arguments."""
    if isinstance(value, Old):
        kind = getattr(mvd, value.name, None) or getattr(models, value.name)
        return kind(**{name: made_now(x) for name, x in value.fields.items()})
    return type(value)(map(made_now, value)) if type(value) in (list, tuple) else value


@each(DISTRIBUTIONS + METHODS + PROCESSES + HORIZONS + MODELS)
def test_it_loads_as_what_is_made_now(old):
    loaded, made = old.load(), made_now(old)
    assert type(loaded) is type(made) and repr(loaded) == repr(made)
    assert eqx.tree_equal(loaded, made)


@each(DISTRIBUTIONS)
def test_a_distribution_draws(old):
    law = old.load()
    assert jax.eval_shape(lambda key: law.log_prob(law.sample(key, 3)), KEY).shape == (
        3,
    )


@pytest.mark.slow
@each(METHODS)
def test_a_method_differentiates(old):
    def loss(rate):
        process = mvd.JumpProcess(lambda x: [1.0], jump, 0, lambda x: rate)
        chain = mvd.Chain(lambda x, key: (x, rate), 0)
        pair = (process, mvd.Time(2.0)) if old.name in ("SPA", "Dynkin") else (chain, 2)
        return mvd.expect(*pair, KEY, paths=256, method=old.load())

    np.testing.assert_allclose(jax.grad(loss)(1.0), 2, 1e-5)


@pytest.mark.slow
@each(MODELS + PROCESSES + HORIZONS)
def test_it_can_be_simulated(old):
    def total(key):
        if old in MODELS:
            return old.load()(key, paths=2)
        if old in PROCESSES:
            return mvd.expect(old.load(), 3, key, paths=2)
        return mvd.expect(PROCESSES[1].load(), old.load(), key, paths=2)

    assert jax.tree.leaves(jax.eval_shape(total, KEY))


def test_a_finite_chain():
    move = Old("_Move", matrix=1 - jnp.eye(2), costs=jnp.array([0.0, 1.0]))
    chain = Old("Chain", step=move, init=jnp.array(0), terminal=None).load()
    assert mvd.expect(chain, 10, KEY, paths=1) == 5
    assert Old("Perron", 2.0, np.ones(1)).load().value == 2
    assert Old("Triple", 0.0, 1.0, 2.0).load().minus == 2


def test_an_estimate():
    found = Old(
        "Estimate",
        **dict(value=1.0, value_stderr=0.1, value_interval=(0.8, 1.2), grad=2.0),
        **dict(grad_stderr=0.0, grad_interval=(2.0, 2.0), repeats=32, converged=None),
        _text="a table",
    ).load()
    assert (found.value, found.grad, repr(found)) == (1, 2, "a table")
    assert found.unseen == found.sparse == ()


def test_a_minimum_goes_on():
    last, state = jnp.float32(0.64), (optax.EmptyState(), optax.EmptyState())
    earlier = Old(
        "Minimum",
        **dict(params=last, last=last, history=np.array([1, 0.64]), interrupted=False),
        **dict(grad_norms=np.array([2, 1.6]), iterates=np.float32([1, 0.8])),
        _iterate=Old("Iterate", jnp.int32(2), last, state, last, jnp.int32(0)),
    ).load()
    assert "After 2 steps" in repr(earlier)
    result = mvd.minimize(lambda x, key: x**2, earlier, optax.sgd(0.1), KEY, steps=2)
    np.testing.assert_allclose(result.history, 0.64 ** np.arange(4), 1e-6)


def test_a_check_and_an_explanation():
    row = Old("_workflow.check.Row", "x", 2.0, 0.0, 2.0, 0.0, 0.1, 0.0, 0.1, "agree")
    check = Old("Check", rows=(row,)).load()
    assert check.rows[0].step == 0.1 and "Verdict: agree" in repr(check)
    row = Old("_workflow.explain.Row", "shop.py:9", "Normal draw", "pathwise")
    explanation = Old("Explanation", rows=(row,)).load()
    assert explanation.rows[0].kind == "Normal draw" and "pathwise" in repr(explanation)


def test_trajectories():
    paths = Old(
        "Trajectories",
        **dict(
            states=jnp.array([[0.0, 1, 2]]), costs=jnp.array([[0.0, 1]]), times=None
        ),
        **dict(length=jnp.array([2]), terminal=jnp.zeros(1), total=jnp.ones(1)),
    ).load()
    made = mvd.simulate(CHAIN, 2, KEY)
    assert type(paths) is type(made)
    jax.tree.map(np.testing.assert_array_equal, paths, made)


def test_an_equinox_file_of_leaves():
    """It holds each leaf in NumPy's format, in the order of the fields."""
    file = io.BytesIO()
    for leaf in (3.0, 20.0, 0.25, 2.0, 6.0, 35.0):
        np.save(file, leaf)
    file.seek(0)
    assert eqx.tree_deserialise_leaves(file, models.Inventory()) == models.Inventory(
        s=3, S=20, demand=mvd.Exponential(0.25), holding=2, shortage=6, ordering=35
    )
