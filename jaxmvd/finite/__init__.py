"""Exact values and derivatives for chains with finitely many states.

Rows of a transition matrix `P` sum to one. Everything works under `jit` and `vmap`, in
forward and reverse mode.
"""

from ._horizon import chain, expected_cost, transient, weak_derivative
from ._long_run import cost_until, deviation, stationary
from ._spectrum import perron, spectral_gap

__all__ = [
    "chain",
    "cost_until",
    "deviation",
    "expected_cost",
    "perron",
    "spectral_gap",
    "stationary",
    "transient",
    "weak_derivative",
]
