"""Compile for a short run, since compilation is nearly all of the sweep's time."""

import functools

import jax


@functools.cache
def accepted(**options):
    """`options` if this version of XLA knows them, and otherwise none."""
    try:
        jax.jit(lambda x: x).lower(0.0).compile(options)
    except jax.errors.JaxRuntimeError:
        return {}
    return options


def compiled(function, *arguments, optimised=False):
    """Like `jax.jit(function)`, in about a third of the time, but rounded differently."""
    lowered = jax.jit(function).lower(*arguments)
    options = accepted(xla_cpu_use_fusion_emitters=False)
    if not optimised:
        options = options | accepted(xla_backend_optimization_level=0)
    return lowered.compile(options)
