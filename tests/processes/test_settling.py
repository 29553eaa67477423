"""The test for settling tells a season from a drift."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxmvd as mvd

KEY = jax.random.key(0)


def seasons(phase):
    """A wave, a ramp, a half year and a busy month, each with its mean over a period."""
    shapes = jnp.sin(2 * jnp.pi * phase), phase, phase < 0.5, phase < 0.08
    return jnp.stack(shapes, -1), np.array([0, 0.5, 0.5, 0.08])


def test_ten_years_of_days():
    def step(day, key):
        cost = 10 + 5 * jnp.sin(2 * jnp.pi * day / 365) + mvd.Normal().sample(key)
        return (day + 1) % 365, cost

    found = mvd.expect(mvd.Chain(step, 0), mvd.SteadyState(3650), KEY, paths=256)
    assert abs(found - 10) < 5 / np.sqrt(3650 * 256)


def test_any_period_at_any_phase():
    periods = np.append(np.linspace(3, 40, 400), np.arange(3, 41))[:, None]

    def step(n, key):
        return n + 1, seasons((n * periods / 2000 + np.arange(7) / 7) % 1)[0]

    found = mvd.expect(mvd.Chain(step, 0), mvd.SteadyState(2000, 0), KEY, paths=3)
    assert (abs(found - seasons(0.0)[1]) < 0.5 / periods[..., None] + 0.02).all()


@pytest.mark.parametrize("start, growth", [(30.0, 0.0), (-30.0, 0.0), (0.0, 0.002)])
def test_a_drift_shows_through_a_season(start, growth):
    def step(state, key):
        day, level = state
        level = 0.995 * level + growth * day / 100 + mvd.Normal(0, 0.1).sample(key)
        return (day + 1, level), level + jnp.sin(2 * jnp.pi * day / 365)

    chain = mvd.Chain(step, (0, start))
    with pytest.raises(RuntimeError, match="not settled"):
        mvd.expect(chain, mvd.SteadyState(3650, 0), KEY, paths=64)


@pytest.mark.slow
def test_a_season_in_continuous_time():
    """The waits are long enough to cross the edges of the blocks."""
    clocks = [mvd.Uniform(0.999, 1.001)]
    system = mvd.EventSystem(
        clocks, lambda x: [True], lambda x, *_: (x + 1) % 4, 0, cost=lambda x: x == 0
    )
    found = mvd.expect(system, mvd.SteadyState(20, 0), KEY, paths=64)
    np.testing.assert_allclose(found, 0.25, atol=1e-3)
