"""Share the paths among the devices of a mesh."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax, sharding
from jax.core import Tracer

from .._core.faults import Code, Verdict

Mesh = sharding.Mesh | sharding.AbstractMesh

_NESTED = contextvars.ContextVar("nested", default=False)


@contextlib.contextmanager
def in_a_step() -> Iterator[None]:
    """An `expect` in this block leaves the devices to the one that encloses it."""
    token = _NESTED.set(True)
    try:
        yield
    finally:
        _NESTED.reset(token)


def on_cpu(mesh: Mesh | None) -> bool:
    """Whether the paths run on a CPU. In a `shard_map`, they run on its devices."""
    mesh = sharding.get_abstract_mesh() if mesh is None else mesh.abstract_mesh
    device = mesh.abstract_device
    return (device.device_kind if device else jax.default_backend()) == "cpu"


def as_mesh(mesh: Any) -> Mesh | None:
    """By default that of `jax.set_mesh`, unless the devices have other work."""
    current = sharding.get_abstract_mesh()
    if mesh is None:
        taken = current.manual_axes or _NESTED.get()
        return None if current.empty or taken else _if_free(current)
    if not isinstance(mesh, sharding.Mesh) or mesh.empty:
        raise TypeError(
            "`mesh` must be a `jax.sharding.Mesh`, such as "
            f"`jax.make_mesh((jax.device_count(),), ('paths',))`, but got {mesh!r}."
        )
    # Outside `jax.set_mesh`, JAX cannot go on with a result that has explicit axes.
    return _if_free(
        sharding.Mesh(mesh.devices, mesh.axis_names) if current.empty else mesh
    )


def _if_free(mesh: Mesh) -> Mesh | None:
    """None under a `vmap` over a sharded batch, which keeps its axes from `shard_map`."""
    free = []

    def look() -> None:
        free.extend(sharding.get_abstract_mesh().manual_axes)

    if sharding.get_abstract_mesh().explicit_axes:
        with contextlib.suppress(ValueError):  # No axis is left.
            jax.eval_shape(jax.shard_map(look, mesh=mesh, in_specs=(), out_specs=None))
        return mesh if len(free) == len(mesh.axis_names) else None
    return mesh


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
    spec = sharding.PartitionSpec()
    return with_own_batches(
        jax.shard_map(
            function, mesh=mesh, in_specs=spec, out_specs=spec, check_vma=False
        )
    )


def with_own_batches(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, whose `vmap` knows nothing of a mesh. XLA places a sharded batch."""
    custom = jax.custom_batching.custom_vmap(function)

    @custom.def_vmap
    def rule(_: int, batched: list[Any], *args: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))
        mapped = with_own_batches(jax.vmap(function, axes))
        pairs = zip(jax.tree.leaves(args), jax.tree.leaves(batched), strict=True)
        first = next(jax.typeof(x).sharding.spec[0] for x, flag in pairs if flag)
        if first is not None:
            spec = sharding.PartitionSpec(first)
            mapped = sharding.auto_axes(mapped, out_sharding=spec)
        results = mapped(*args)
        return results, jax.tree.map(lambda _: True, results)

    return custom
