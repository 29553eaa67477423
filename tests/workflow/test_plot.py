"""What the pictures hold."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from matplotlib.figure import Figure

import jaxmvd as mvd

KEY = jax.random.key(0)


def test_trajectories_end_where_their_paths_do():
    model = mvd.models.MachineRepair()
    paths = mvd.simulate(model.process(), mvd.Time(2, 50), KEY, paths=3)
    lines = mvd.plot.trajectories(paths, ax=Figure().subplots()).lines
    assert [len(line.get_xdata()) for line in lines] == list(paths.length + 2)
    np.testing.assert_allclose([line.get_xdata()[-1] for line in lines], 2, rtol=1e-6)


def test_the_tangents_have_the_gradients_as_slopes():
    ax = mvd.plot.objective(lambda x, key: x**2, [1, 2, 4], KEY, ax=Figure().subplots())
    curve, *tangents = ax.lines
    np.testing.assert_allclose(curve.get_ydata(), [1, 4, 16])
    slopes = [np.polyfit(*line.get_data(), 1)[0] for line in tangents]
    np.testing.assert_allclose(slopes, [2, 4, 8], rtol=1e-5)


def test_a_history_names_its_parameters():
    def loss(params, key):
        return params["a"] ** 2 + params["b"].sum()

    start = {"a": 1.0, "b": jnp.zeros(1)}
    result = mvd.minimize(loss, start, optax.sgd(0.1), KEY, steps=30)
    left, right = mvd.plot.history(result, axes=Figure().subplots(2))
    np.testing.assert_array_equal(left.lines[0].get_ydata(), result.history)
    assert [line.get_label() for line in right.lines] == ["a", "b[0]"]
