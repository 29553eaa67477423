"""What some of Optax's optimisers need beyond `init` and `update`, told by their state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, PyTree
from optax import contrib


class Ahead(NamedTuple):
    """The state of `optax.lookahead`, and its slow parameters. The iterate is the fast."""

    state: optax.OptState
    slow: PyTree


def _parts(state: optax.OptState, *kinds: type) -> list[Any]:
    leaves = jax.tree.leaves(state, is_leaf=lambda x: isinstance(x, kinds))
    return [leaf for leaf in leaves if isinstance(leaf, kinds)]


def initial(optimizer: Any, floats: PyTree) -> optax.OptState:
    both = optax.LookaheadParams.init_synced(floats)
    try:
        like = jax.eval_shape(optimizer.init, both)
    except Exception:  # It has a mask or labels, which follow the plain parameters.
        like = None
    if isinstance(like, optax.LookaheadState):
        return Ahead(optimizer.init(both), floats)
    state = optimizer.init(floats)
    if _parts(state, optax.LookaheadState):
        raise TypeError(
            "`optimizer` has `optax.lookahead` inside another transformation. Put it "
            "outermost, as in `optax.lookahead(optax.chain(...), ...)`."
        )
    return state


def updated(
    optimizer: Any,
    state: optax.OptState,
    floats: PyTree,
    loss: Callable[[PyTree], Array],
    value: Array,
    grad: PyTree,
) -> tuple[PyTree, optax.OptState]:
    """The next iterate and state. `value` and `grad` are those of `loss` at `floats`."""
    if isinstance(state, Ahead):
        both = optax.LookaheadParams(floats, state.slow)
        change, inner = optimizer.update(grad, state.state, both)
        new: Any = optax.apply_updates(both, change)
        return new.fast, Ahead(inner, new.slow)
    extras = {"value": value, "grad": grad, "value_fn": loss}
    if _parts(state, contrib.SophiaState):
        extras["obj_fn"] = loss
    if _parts(state, contrib.SAMState):
        extras = {"grad_fn": lambda floats, _: jax.grad(loss)(floats)}
    update = optax.with_extra_args_support(optimizer).update
    change, state = update(grad, state, floats, **extras)
    return optax.apply_updates(floats, change), state


def evaluated(state: optax.OptState, floats: PyTree) -> PyTree:
    """The parameters to use, where the iterate only serves to take gradients at."""
    if isinstance(state, Ahead):
        return state.slow
    for part in _parts(state, contrib.ScheduleFreeState, contrib.SAMState):
        if isinstance(part, contrib.ScheduleFreeState):
            floats = _where_held(part.z, floats, _unscheduled(part))
        elif part.cache is not None:
            floats = _where_held(part.cache, floats, _synced(part))
    return floats


def _unscheduled(state: Any) -> Callable[[Array, Array], Any]:
    return lambda z, x: contrib.schedule_free_eval_params(state._replace(z=z), x)


def _synced(state: Any) -> Callable[[Array, Array], Any]:
    return lambda cache, x: jnp.where(state.steps_since_sync == 0, x, cache)


def _where_held(held: PyTree, floats: PyTree, f: Callable[..., Any]) -> PyTree:
    """Under `optax.partition`, a state holds only some of the parameters."""

    def is_masked(x: Any) -> bool:
        return isinstance(x, optax.MaskedNode)

    return jax.tree.map(
        lambda own, x: x if is_masked(own) else f(own, x).astype(x.dtype),
        held,
        floats,
        is_leaf=is_masked,
    )


def skips_nans(state: optax.OptState) -> bool:
    """Whether the optimiser was asked to deal with gradients that are not finite."""
    return bool(_parts(state, optax.ApplyIfFiniteState, optax.ZeroNansState))
