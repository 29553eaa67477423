"""The rows of the table of operations, held against the operations themselves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxmvd._graph.evaluate import evaluate, plain
from jaxmvd._graph.nodes import Graph
from jaxmvd._graph.operations import OPERATIONS
from jaxmvd._graph.queries import maker, operation
from jaxmvd._tracing.builder import Builder


def traced(function, value):
    graph = Graph()
    operand = graph.input("state", value, varies=True)
    return operand, Builder(graph).call(function, operand)


UNARY = [x for x, row in OPERATIONS.items() if row.domain or row.inverse]
UNARY = [
    x
    for x in UNARY
    if x in "neg abs square sqrt rsqrt cbrt logistic".split()
    or x[:3] in ("exp", "log", "erf", "tan", "asi", "aco", "ata")
]


@pytest.mark.parametrize("name", [x for x in UNARY if hasattr(lax, x)])
def test_an_inverse_and_a_domain(name):
    x = np.array([-1.7, -0.6, 0.4, 1.3], np.float32)
    _, node = traced(getattr(lax, name), x)
    row, value = OPERATIONS[name], plain(node, x)
    low, high = row.domain or (-np.inf, np.inf)
    inside = (x > low) & (x < high)
    np.testing.assert_array_equal(np.isnan(value), ~inside)
    if row.inverse:
        found = np.array(row.inverse(node, 0, None, value)[: row.roots(node, 0, [0])])
        assert (abs(found - x).min(0)[inside] < 1e-4).all()


EDGES = np.array([-1, 0, 0, 1.5], np.float32)
STAIRS = {
    "floor": jnp.floor,
    "ceil": jnp.ceil,
    "round": jnp.round,
    "round away": lax.round,
    "cast": lambda x: x.astype(int),
    "sign": jnp.sign,
    "signbit": jnp.signbit,
    "%": lambda x: x % -1.5,
    "//": lambda x: x // 0.5,
    "fmod": lambda x: lax.rem(x, 1.5),
    "atan2": lambda x: lax.atan2(x + 0.125, -1.0),
    "left": lambda x: jnp.searchsorted(EDGES, x),
    "right": lambda x: jnp.searchsorted(EDGES, x, "right"),
    "argmax": lambda x: jnp.argmax(abs(x)),
    "argsort": lambda x: jnp.argsort(abs(x)),
    "top_k": lambda x: lax.top_k(abs(x), 3)[1],
}


@pytest.mark.parametrize("function", STAIRS.values(), ids=STAIRS)
def test_comparisons_give_the_same_values_at_ties_too(function):
    x = np.append(np.arange(-10, 11) / 4, -0.0).astype(np.float32)
    operand, node = traced(function, x)

    @jax.jit
    def spelt(x):
        known = evaluate(maker(node).args, {operand: x})
        operands = (known[arg] for arg in maker(node).args)
        return operation(maker(node)).as_comparisons(node, *operands)

    np.testing.assert_allclose(spelt(x), function(x), atol=1e-6)
