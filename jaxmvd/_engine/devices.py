"""Share the paths among the devices of a mesh."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax, sharding
from jax.core import Tracer

from .._core.faults import Code, Verdict

Mesh = sharding.Mesh | sharding.AbstractMesh


def as_mesh(mesh: Any) -> Mesh | None:
    """By default that of `jax.set_mesh`, unless a `shard_map` has taken it."""
    current = sharding.get_abstract_mesh()
    if mesh is None:
        return None if current.empty or current.manual_axes else current
    if not isinstance(mesh, sharding.Mesh) or mesh.empty:
        raise TypeError(
            "`mesh` must be a `jax.sharding.Mesh`, such as "
            f"`jax.make_mesh((jax.device_count(),), ('paths',))`, but got {mesh!r}."
        )
    # Outside `jax.set_mesh`, JAX cannot go on with a result that has explicit axes.
    return sharding.Mesh(mesh.devices, mesh.axis_names) if current.empty else mesh


def over_devices(
    function: Callable[..., tuple[Any, Code]], mesh: Mesh | None, *args: Any
) -> tuple[Any, Code]:
    """Add up the sums of `function(device, *args)`, and keep its worst fault."""
    if mesh is None:
        return function(jnp.uint32(0), *args)
    axes = mesh.axis_names

    def local(*args: Any) -> tuple[Any, Code]:
        sums, code = function(lax.axis_index(axes).astype(jnp.uint32), *args)
        return lax.psum(sums, axes), lax.pmin(code, axes)

    return _on_each(local, mesh)(*args)


def guard(verdict: Verdict, result: Any, mesh: Mesh | None, throw: bool = True) -> Any:
    """Every device raises the error. If one did, the rest would wait for it for ever."""
    if not throw:
        return verdict.spoil(result)
    if mesh is None or not isinstance(verdict.code, Tracer):
        return verdict.guard(result)
    return _on_each(Verdict.guard, mesh)(verdict, result)


def _on_each(function: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    whole = sharding.PartitionSpec()
    return jax.shard_map(
        function, mesh=mesh, in_specs=whole, out_specs=whole, check_vma=False
    )
