"""Use a distribution as a formula, on parameters that the program has already checked."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._graph.evaluate import evaluate
from .._graph.nodes import Graph
from .builder import Builder


def unchecked(function: Callable[..., Any], *arrays: PyTree) -> Any:
    """`function(*arrays)`, without its checks. It must close over no traced value."""
    leaves, tree = jax.tree.flatten(arrays)
    graph, leaves = Graph(), list(map(jnp.asarray, leaves))
    inputs = [graph.input("state", x, varies=True) for x in leaves]
    results = Builder(graph).call(function, *tree.unflatten(inputs))
    values = evaluate(jax.tree.leaves(results), dict(zip(inputs, leaves, strict=True)))
    return jax.tree.map(lambda x: jnp.asarray(values[x], x.dtype), results)
