"""A loss whose derivative is central differences under one key."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer, eval_jaxpr
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Array, Float, PyTree

from .._distributions.primitives import require
from .._distributions.ranges import POSITIVE
from .._tracing.sources import locate, quote


def differences(loss: Callable[..., Any], step: PyTree) -> Callable[..., Any]:
    """The same `loss`, whose derivative is central differences under one key.

    Use it for a model that `expect` refuses to differentiate: it only ever runs `loss`.
    The gradient is biased, by a term of the order of `step`² where the expected loss is
    smooth. Where paths jump, its variance grows as 1 / `step`.

    A gradient runs the loss twice for each number that is differentiated, one run after
    another in a loop that is compiled once. Put it under `jax.jit` to keep that loop
    from call to call. The model must be valid a step to either side of `params`.

    Args:
        loss: `loss(params, key, ...)`, which returns any pytree. The floats of `params`
            are shifted, and its other leaves stay fixed. Nothing that it closes over or
            gets as a further argument may be differentiated.
        step: How far to shift each number, each way. One positive number, or a pytree
            of them that is shaped like `params` or is a prefix of it.

    Returns:
        A function with the arguments and the values of `loss`. It works in both modes
        of differentiation, and under `jit` and `vmap`.

    Raises:
        ValueError: If a step is not positive, is lost in rounding or does not fit
            `params`, or if a value outside `params` is differentiated.

    Examples:
        >>> def loss(x, key):
        ...     return jnp.floor(x + jax.random.uniform(key, (100,))).mean()
        >>> slope = jax.grad(mvd.differences(loss, 0.5))(2.25, jax.random.key(0))
        >>> print(f"{slope:.1f}")
        1.0
    """
    if not callable(loss):
        raise TypeError(
            f"`loss` must be a function `loss(params, key)`, but got {loss!r}."
        )
    if jax.tree_util.all_leaves([step], is_leaf=_is_none):
        _checked_step(step, "`step`")

    @functools.wraps(loss, updated=())
    def differenced(params: PyTree, *args: Any, **kwargs: Any) -> Any:
        pairs, tree = jax.tree.flatten_with_path(params, is_leaf=_is_none)
        steps = _steps(step, params)
        # Only a traced leaf can be differentiated. The others reach `loss` as they are.
        places = [
            i
            for i, (_, x) in enumerate(pairs)
            if isinstance(x, Tracer) and _is_float(x)
        ]
        points, others = [pairs[i][1] for i in places], []

        def arrays(points: Sequence[Array]) -> list[Array]:
            given = dict(zip(places, points, strict=True))
            leaves = [given.get(i, leaf) for i, (_, leaf) in enumerate(pairs)]
            result = loss(tree.unflatten(leaves), *args, **kwargs)
            found, other = eqx.partition(result, eqx.is_array)
            others.append((jax.tree.structure(found), other))
            return jax.tree.leaves(found)

        closed = jax.make_jaxpr(arrays)(points)
        if not points and not any(isinstance(x, Tracer) for x in closed.consts):
            return loss(params, *args, **kwargs)
        traced = _Traced(closed.jaxpr, tuple(_name(pairs[i][0]) for i in places))
        results = _run(traced, points, [steps[i] for i in places], list(closed.consts))
        structure, other = others[-1]
        return eqx.combine(structure.unflatten(results), other)

    return differenced


def _is_none(leaf: Any) -> bool:
    return leaf is None


def _is_float(leaf: Any) -> bool:
    return eqx.is_array_like(leaf) and jnp.issubdtype(
        jnp.result_type(leaf), jnp.floating
    )


def _name(path: Any) -> str:
    return f"`params{jax.tree_util.keystr(path)}`"


def _checked_step(step: Any, name: str) -> Any:
    whole = eqx.is_array_like(step) and jnp.issubdtype(
        jnp.result_type(step), jnp.integer
    )
    if not (whole or _is_float(step)):
        raise TypeError(f"{name} must be a positive number, but got {step!r}.")
    return POSITIVE.check(name, step)


def _steps(step: PyTree, params: PyTree) -> list[Any]:
    """The step of each leaf of `params`, or None if it has none or is no float."""
    given, prefix = jax.tree.flatten(step, is_leaf=_is_none)
    try:
        subtrees = prefix.flatten_up_to(params)
    except (ValueError, TypeError):
        raise ValueError(
            "`step` must be a number, or a pytree like `params` or a prefix of it. But "
            f"it is {prefix}, and `params` is {jax.tree.structure(params)}. The steps "
            "for an array go in an array."
        ) from None
    spread = [
        one
        for one, subtree in zip(given, subtrees, strict=True)
        for _ in jax.tree.leaves(subtree, is_leaf=_is_none)
    ]
    pairs, steps = jax.tree.leaves_with_path(params, is_leaf=_is_none), []
    for one, (path, leaf) in zip(spread, pairs, strict=True):
        if one is None or not _is_float(leaf):
            steps.append(None)
            continue
        name, shape = f"The `step` of {_name(path)}", np.shape(leaf)
        steps.append(_checked_step(one, name))
        try:
            np.broadcast_to(np.empty(np.shape(one), bool), shape)
        except ValueError:
            raise ValueError(
                f"{name} must broadcast to its shape {shape}, but has shape "
                f"{np.shape(one)}."
            ) from None
    return steps


@dataclasses.dataclass(frozen=True, eq=False)
class _Traced:
    """The loss as a function of the traced floats of `params`, which have these names.

    Everything else that it reads is a constant of the jaxpr.
    """

    jaxpr: Any
    names: tuple[str, ...]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _run(
    traced: _Traced, points: list[Array], steps: list[Any], consts: list[Any]
) -> list[Array]:
    return eval_jaxpr(traced.jaxpr, consts, *points)


def _moves(tangent: Any) -> bool:
    return (
        not isinstance(tangent, SymbolicZero)
        and jnp.result_type(tangent) != jax.dtypes.float0
        and np.size(tangent) > 0
    )


@functools.partial(_run.defjvp, symbolic_zeros=True)
def _run_jvp(traced: _Traced, primals: Any, tangents: Any) -> tuple[Any, Any]:
    (points, steps, consts), (directions, _, outside) = primals, tangents
    for number, tangent in enumerate(outside):
        if _moves(tangent):
            raise _closed_over(traced.jaxpr, number)
    points = list(map(jnp.asarray, points))
    moving = [i for i, tangent in enumerate(directions) if _moves(tangent)]
    ends = {i: _ends(points[i], steps[i], traced.names[i]) for i in moving}
    starts = np.cumsum([0, *(points[i].size for i in moving)])

    def at(run: Array) -> list[Array]:
        """Runs 2 k and 2 k + 1 shift number k up and down. The last shifts none."""
        shifted = list(points)
        for i, start in zip(moving, starts.tolist(), strict=False):
            here = jnp.arange(points[i].size).reshape(points[i].shape)
            end = jnp.where(run % 2 == 0, *ends[i])
            shifted[i] = jnp.where(start + here == run // 2, end, points[i])
        # Through `_run` again, so that a second derivative takes differences too.
        return _run(traced, shifted, steps, consts)

    values, changes = [], []
    for rows in lax.map(at, jnp.arange(2 * starts[-1] + 1)):
        values.append(rows[-1])
        if not moving or not jnp.issubdtype(rows.dtype, jnp.inexact):
            changes.append(SymbolicZero(jax.typeof(rows[-1]).to_tangent_aval()))
            continue
        rates = [(directions[i] / _width(*ends[i])).ravel() for i in moving]
        rises = jnp.moveaxis(rows[:-1:2] - rows[1::2], 0, -1)
        changes.append((rises * jnp.concatenate(rates)).sum(-1).astype(rows.dtype))
    return values, changes


def _ends(point: Float[Array, "..."], step: Any, name: str) -> tuple[Array, Array]:
    """The point shifted up and down, as rounded. An infinite one stays where it is."""
    if step is None:
        raise ValueError(f"{name} is differentiated, but its `step` is None.")
    info, step = jnp.finfo(point.dtype), jnp.asarray(step, point.dtype)
    up, down = (
        lax.reduce_precision(end, info.nexp, info.nmant)
        for end in (point + step, point - step)
    )
    lost = jnp.isfinite(point) & ((up == point) | (down == point))
    message = (
        f"The `step` of {name} is lost in rounding: in {point.dtype}, it leaves the "
        "parameter as it is. Take a larger step, such as 1% of the parameter."
    )
    return require(up, lost, message), down


def _width(up: Array, down: Array) -> Array:
    wide = jnp.promote_types(up.dtype, jnp.float32)
    return jnp.where(up == down, 1, up.astype(wide) - down.astype(wide))


def _closed_over(jaxpr: Any, number: int) -> ValueError:
    var = jaxpr.constvars[number]
    users = (one for one in jaxpr.eqns if any(x is var for x in one.invars))
    source = next((locate(equation)[0] for equation in users), "")
    return ValueError(
        f"A differentiated value reaches the loss at{quote(source)}but not as a float "
        "of `params`: the loss closes over it, or gets it as a further argument. "
        "`differences` shifts `params` alone. Move the value into `params`, or hold it "
        "fixed with `lax.stop_gradient` before it reaches the loss."
    )
