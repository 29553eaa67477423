import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmvd as mvd

from .. import models

KEY = jax.random.key(3)


def test_the_paths_are_those_of_expect():
    chain = models.inventory_chain((10.0, 40.0))
    run = mvd.simulate(chain, 30, KEY, paths=50)
    stock = run.states["position"]
    assert stock.shape == (50, 31) and run.costs.shape == (50, 30)
    assert (stock[:, 0] == 40).all() and (run.length == 30).all()
    mean = mvd.expect(chain, 30, KEY, paths=50)
    np.testing.assert_allclose(run.costs.sum(1).mean(), mean, rtol=1e-5)
    np.testing.assert_allclose(
        mvd.simulate(chain, 30, KEY).states["position"][0], stock[0], 1e-5
    )


def test_stopped_paths_rest_and_cost_nothing():
    def step(state, key):
        return {"x": state["x"] + mvd.Uniform().sample(key), "n": state["n"] + 1}, 2

    chain = mvd.Chain(step, {"x": 0, "n": 0}, terminal=lambda state: state["x"])
    until = mvd.Until(lambda state: state["x"] > 1, max_steps=15, discount=0.5)
    run = jax.jit(lambda key: mvd.simulate(chain, until, key, paths=200))(KEY)
    np.testing.assert_array_equal(run.length, (run.states["x"] <= 1).sum(1))
    np.testing.assert_array_equal(run.states["n"][:, -1], run.length)
    np.testing.assert_array_equal(run.costs.sum(1), 2 * run.length)
    np.testing.assert_allclose(run.terminal, run.states["x"][:, -1], rtol=1e-6)
    left = 0.5**run.length
    np.testing.assert_allclose(
        run.total, 4 * (1 - left) + left * run.terminal, rtol=1e-5
    )
    mean = mvd.expect(chain, until, KEY, paths=200)
    np.testing.assert_allclose(run.total.mean(), mean, rtol=1e-5)


def test_smooth_paths_have_their_pathwise_derivative():
    def last(drift):
        chain = mvd.Chain(lambda x, key: (x + mvd.Normal(drift).sample(key), 0), 0.0)
        return mvd.simulate(chain, 5, KEY, paths=3).states[:, -1].sum()

    assert jax.grad(last)(0.1) == 15


def test_paths_with_a_site_refuse_a_derivative():
    def total(policy):
        return mvd.simulate(models.inventory_chain(policy), 5, KEY).costs.sum()

    with pytest.raises(
        mvd.BiasError, match=r"(?s)position < self.s.*differentiate `expect`"
    ):
        jax.grad(total)(jnp.array([10.0, 40.0]))
