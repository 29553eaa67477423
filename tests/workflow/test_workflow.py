"""`explain` and `check`."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import jaxmvd as mvd

from .. import models

KEY = jax.random.key(0)


def varied(params, key):
    def step(x, key):
        keys = jax.random.split(key, 3)
        x = jax.nn.elu(x) + mvd.Normal().sample(keys[0])
        coins = mvd.Bernoulli(params["p"]).sample(keys[1], 2)
        rare = mvd.Uniform().sample(keys[2]) < 0.1
        low = x < params["s"]
        return jnp.where(low, params["s"], x), coins.sum() + rare + low

    return mvd.expect(mvd.Chain(step, 0.0), 5, key)


@pytest.mark.parametrize("loss", [varied, jax.jit(varied)])
def test_explain_gives_each_line_its_treatment(loss):
    result = mvd.explain(loss, {"p": 0.3, "s": 0.0}, KEY)
    line = varied.__code__.co_firstlineno
    assert [
        (int(row.source.split(":")[-1]) - line, *row[1:]) for row in result.rows
    ] == [
        (3, "Normal draw", "pathwise"),
        (3, "comparison", "continuous, so left alone"),
        (4, "Bernoulli draw [2]", "phantoms for this step's cost"),
        (5, "Uniform draw", "pathwise"),
        (5, "comparison", "no parameter reaches it"),
        (
            6,
            "comparison",
            f"phantoms, root in closed form on the draw at test_workflow.py:{line + 3}",
        ),
    ]
    assert f'test_workflow.py:{line + 6}  low = x < params["s"]' in str(result)


def test_explain_without_a_chain():
    assert "no draw" in str(mvd.explain(lambda x, key: x**2, 1.0, KEY))


def test_check_agrees_with_a_right_gradient():
    loss = functools.partial(models.inventory, periods=30)
    result = mvd.check(loss, (10.0, 40.0), KEY)
    assert result.verdict == "agree" and [row.name for row in result.rows] == [
        "[0]",
        "[1]",
    ]
    assert "Verdict: agree" in str(result)


def test_check_catches_a_jump_hidden_inside_continuous():
    hidden = mvd.continuous(lambda x, level: jnp.where(x > level, x + 0.5, x))
    loss = models.once(lambda t, key: hidden(mvd.Normal(t).sample(key), 0.0))
    assert mvd.check(loss, 0.3, KEY).verdict == "disagree"


def test_check_is_inconclusive_in_heavy_noise():
    loss = functools.partial(models.inventory, periods=30, paths=1)
    assert mvd.check(loss, (6.0, 31.0), KEY).verdict == "inconclusive"


def test_check_allows_for_the_bias_of_its_differences():
    """There is no noise to hide it in."""
    assert mvd.check(lambda x, key: jnp.exp(8 * x), 1.0, KEY).verdict == "agree"


def test_check_on_the_edge_of_a_range():
    loss = models.once(lambda rate, key: mvd.Poisson(rate).sample(key) ** 2)
    assert mvd.check(loss, 0.0, KEY).verdict == "agree"


def test_check_of_a_module_takes_a_few_directions():
    def loss(mlp, key):
        return models.once(lambda p, key: mvd.Bernoulli(logits=p).sample(key))(
            mlp(jnp.ones(2))[0], key
        )

    result = mvd.check(loss, eqx.nn.MLP(2, 1, 8, 1, jnp.tanh, key=KEY), KEY)
    assert result.verdict == "agree" and len(result.rows) == 4


@pytest.mark.parametrize(
    "loss, params, match",
    [
        (lambda x, key: x, 3, "`params`"),
        (lambda x, key: x * jnp.ones(2), 1.0, "`loss`"),
    ],
)
def test_bad_arguments(loss, params, match):
    with pytest.raises(TypeError, match=match):
        mvd.check(loss, params, KEY)


def test_check_says_when_differences_would_serve_better():
    def loss(rate, key):
        chain = mvd.Chain(lambda x, key: (x, mvd.Exponential(rate).sample(key)), 0)
        return mvd.expect(chain, 1000, key, paths=1, method=mvd.Score())

    result = mvd.check(loss, 1.0, KEY)
    assert result.efficiency < 0.01
    assert "`mvd.differences` would serve better" in repr(result)
    assert "efficient" not in repr(mvd.check(lambda x, key: x * x, 1.0, KEY))
