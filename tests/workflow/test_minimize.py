"""`minimize`: where it ends, how it stops, and how it goes on."""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import tqdm

import jaxmvd as mvd

from .. import models, oracles

KEY, ADAM = jax.random.key(0), optax.adam(0.1)


def bowl(params, key):
    return ((params - 2 + jax.random.normal(key, 2)) ** 2).sum()


def test_it_tunes_the_inventory_in_silence(capsys):
    loss = functools.partial(models.inventory, paths=32)
    start, adam = jnp.array([20.0, 60.0]), optax.adam(0.5)
    result = mvd.minimize(loss, start, adam, KEY, steps=400, average_from=250)
    assert oracles.inventory(np.asarray(result.params, float)) < 1.001 * 5998.926
    mean = (result.iterates[251:].sum(0) + result.last) / 150
    np.testing.assert_allclose(result.params, mean, rtol=1e-4)
    assert result.history.shape == (400,) and "After 400 steps" in repr(result)
    assert capsys.readouterr() == ("", "")


def test_a_projection_of_optax_on_a_module():
    def loss(network, key):
        return network(jnp.ones(2))[0]

    box = functools.partial(optax.projections.projection_linf_ball, scale=0.1)
    network = eqx.nn.MLP(2, 1, 3, 1, key=KEY)
    result = mvd.minimize(loss, network, ADAM, KEY, steps=20, project=box)
    assert result.params.activation is network.activation
    np.testing.assert_allclose(result.params.layers[1].bias, -0.1)
    assert abs(result.iterates.layers[0].weight).max() <= np.float32(0.1)


def test_an_optimiser_that_needs_the_loss():
    exact = lambda x, key: ((x - 2) ** 2).sum()  # noqa: E731
    result = mvd.minimize(exact, jnp.zeros(2), optax.lbfgs(), KEY, steps=3)
    np.testing.assert_allclose(result.params, 2, rtol=1e-4)


def test_a_run_goes_on_after_ctrl_c_as_if_it_had_not_stopped(monkeypatch, capsys):
    def update(bar, steps):
        if steps > 1:
            raise KeyboardInterrupt

    run = functools.partial(mvd.minimize, bowl, optimizer=ADAM, key=KEY, average_from=1)
    with monkeypatch.context() as patch:
        patch.setattr(tqdm.tqdm, "update", update)
        part = run(jnp.zeros(2), steps=50)
    assert part.interrupted and 0 < len(part.history) < 50
    rest = run(part, steps=50 - len(part.history), progress=True)
    whole = run(jnp.zeros(2), steps=50)
    np.testing.assert_array_equal(rest.history, whole.history)
    np.testing.assert_array_equal(rest.params, whole.params)
    assert "100%" in capsys.readouterr().err
    with pytest.raises(ValueError, match="`optimizer`"):
        mvd.minimize(bowl, part, optax.sgd(0.1), KEY, steps=1)


@pytest.mark.parametrize(
    "loss, error",
    [
        (lambda x, key: x + 0 * jnp.sqrt(x), FloatingPointError),
        (models.once(lambda p, key: mvd.Bernoulli(p).sample(key), paths=4), ValueError),
    ],
)
def test_an_error_keeps_the_last_good_parameters(loss, error):
    with pytest.raises(error) as caught:
        mvd.minimize(loss, 0.95, optax.sgd(0.1), KEY, steps=30)
    np.testing.assert_allclose(caught.value.result.params, 0.05, atol=1e-5)
    assert len(caught.value.result.history) == 9


@pytest.mark.parametrize(
    "option", [{"optimizer": optax.adam}, {"steps": -1}, {"project": lambda x: [x]}]
)
def test_bad_options(option):
    options = {"optimizer": ADAM, "key": KEY, "steps": 1} | option
    with pytest.raises((TypeError, ValueError), match=f"`{next(iter(option))}`"):
        mvd.minimize(bowl, jnp.zeros(2), **options)
