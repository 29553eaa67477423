"""A function of JAX is trusted by its name only if it is continuous where it is finite."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import random as jr

from jaxmvd._tracing import continuity, jaxprs, samplers

FUNCTIONS = continuity.trusted_functions()
OTHERS = 1.3, 2.0, 2.6
MATRIX, TURN = np.array([[1.0, 0.4], [0.4, 0.8]]), np.array([[0.7, -0.2], [-0.2, -0.3]])
SPECIAL = {
    "jax.numpy.linalg.matrix_power": [lambda f, x: f(MATRIX + x * TURN, -1)],
    "jax.scipy.special.expn": [lambda f, x: f(2, x)],
    "jax.scipy.stats.multivariate_normal.pdf": [
        lambda f, x: f(x * TURN[0], TURN[1], MATRIX)
    ],
}
SPECIAL["jax.scipy.stats.multivariate_normal.logpdf"] = SPECIAL[
    "jax.scipy.stats.multivariate_normal.pdf"
]


def lines(name):
    """The function along each of the arguments that it needs."""
    function = FUNCTIONS[name]
    if name in SPECIAL:
        return [lambda x, call=call: call(function, x) for call in SPECIAL[name]]
    if "linalg" in name:
        more = [TURN[0]] * name.endswith("solve")
        return [lambda x: function(MATRIX + x * TURN, *more)]
    for count, shape in itertools.product(
        (1, 2, 3), (np.ones(()), np.array([1.0, -0.5]))
    ):

        def along(x, place, count=count, shape=shape):
            return function(
                *(x * shape if i == place else OTHERS[i] for i in range(count))
            )

        try:
            jax.eval_shape(lambda x, along=along: along(x, 0), 0.5)
        except (TypeError, ValueError, IndexError):
            continue
        return [lambda x, i=i, along=along: along(x, i) for i in range(count)]
    raise AssertionError(f"{name} could not be called.")


def jumps(function):
    """Whether its largest finite step stays as the interval closes in on it."""
    values = jax.jit(
        jax.vmap(lambda x: jnp.stack(jax.tree.leaves(function(x))).ravel())
    )
    points = np.linspace(-6.0003, 6.0004, 2001)
    for _ in range(3):
        found = np.asarray(values(points), float)
        steps = np.nan_to_num(abs(np.diff(np.arctan(found), axis=0)), nan=0)
        tame = np.nan_to_num(abs(found), nan=np.inf) < 50
        steps = np.where(tame[1:] & tame[:-1], steps, 0).max(1)
        worst = steps.argmax()
        points = np.linspace(points[worst], points[worst + 1], 2001)
    return steps.max() > 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("part", range(2))
def test_each_trusted_function_is_continuous_and_recognised(part):
    failed = []
    for name in list(FUNCTIONS)[part::2]:
        for line in lines(name):
            (call,) = jax.make_jaxpr(jax.jit(line))(0.5).eqns
            if jaxprs.jump_depth(call, continuity.Trust()) > 0:
                failed.append(f"{name} is not recognised")
            if jumps(line):
                failed.append(f"{name} jumps")
    assert not failed


@pytest.mark.parametrize(
    "function", [jax.scipy.special.factorial, jax.grad(jax.nn.leaky_relu)]
)
def test_a_function_that_jumps_fails_both_tests(function):
    (call,) = jax.make_jaxpr(jax.jit(lambda x: function(x)))(0.5).eqns
    assert jumps(function) and jaxprs.jump_depth(call, continuity.Trust()) > 0


SAMPLERS = {
    "uniform": (),
    "normal": (),
    "exponential": (),
    "bernoulli": (0.3,),
    "poisson": (2.0,),
    "geometric": (0.3,),
    "gamma": (2.0,),
    "loggamma": (2.0,),
    "beta": (2.0, 3.0),
    "binomial": (5, 0.3),
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_a_sampler_of_jax_is_recognised(name):
    """They are matched by private names, which a new JAX may change."""
    closed = jax.make_jaxpr(lambda key: getattr(jr, name)(key, *SAMPLERS[name]))(
        jr.key(0)
    )
    assert any(map(samplers.replacement, samplers.with_binomials(closed.eqns)))
