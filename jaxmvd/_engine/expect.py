"""The expected total cost of a process."""

from jaxtyping import PRNGKeyArray, PyTree

from .._core.bits import as_key
from .._core.errors import whole_number
from .._methods.auto import Auto
from .._methods.base import Method
from .._processes.base import Process, trace
from .._processes.horizons import Horizon
from .devices import Mesh, as_mesh
from .rule import Simulation, mean_total

_AUTO = Auto()


def expect(
    process: Process,
    horizon: Horizon | int,
    key: PRNGKeyArray,
    *,
    paths: int = 1024,
    method: Method = _AUTO,
    mesh: Mesh | None = None,
    throw: bool = True,
) -> PyTree:
    """The mean total cost of `paths` simulated paths. Its gradient is unbiased.

    Use it for any loss that is to be differentiated.

    It works under `jit`, `vmap`, `grad`, `jvp`, `vjp`, `jacfwd` and `jacrev`, and
    inside `lax.scan`. Without differentiation it only simulates.

    Args:
        process: What to simulate.
        horizon: For how long. An int is that many `Steps`.
        key: A JAX random key, typed or old-style.
        paths: How many independent paths to average.
        method: How to estimate the gradient.
        mesh: The devices among which to share the paths. By default, those of
            `jax.set_mesh` if it is in force. The result does not depend on them.
        throw: With `False`, an error that only the running program can find gives NaN
            in the value and the gradient instead. The program then never calls Python,
            so `jax.export` and JAX's persistent cache can store it.

    Returns:
        Floats in the pytree and the shapes of the cost.

    Raises:
        BiasError: Under differentiation, if no unbiased estimator applies.

    Examples:
        >>> def heads(p):
        ...     chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
        ...     return mvd.expect(chain, 3, jax.random.key(0))
        >>> float(jax.grad(heads)(0.3))
        3.0
    """
    key, paths = as_key(key), whole_number(paths, "paths", least=1)
    if not isinstance(method, Method):
        raise TypeError(
            f"`method` must be a method such as `mvd.Phantom()`, but got {method!r}."
        )
    if not isinstance(throw, bool):
        raise TypeError(f"`throw` must be `True` or `False`, but got {throw!r}.")
    traced = trace(process, horizon, key, method._timing)
    simulation = Simulation(traced.program, method, paths, as_mesh(mesh), throw)
    with simulation.scope():
        values = mean_total(simulation, traced.consts, key)
    return traced.cost_tree.unflatten(values)
