"""The primitives by which a process in continuous time speaks to the tracer."""

import jax
from jax.extend.core import Primitive
from jax.interpreters import ad
from jaxtyping import Array, Bool, PRNGKeyArray, UInt32

from .._markers import unary

tag_p = unary("jaxmvd_tag", lambda value, **_: value)
ad.defjvp(tag_p, lambda tangent, *_, **__: tangent)

# Neither of these outlives tracing.
refuse_p, count_p = Primitive("jaxmvd_refuse"), Primitive("jaxmvd_count")
refuse_p.def_abstract_eval(lambda bad, *, message: bad)
count_p.def_abstract_eval(lambda key, counter, wanted: key)


def tag(value: Array, name: str) -> Array:
    """`value`, as a node that a method can find and replace."""
    return tag_p.bind(value, name=name)


def refuse(bad: Bool[Array, "..."], message: str) -> None:
    """A `BiasError` where `bad` is true, if the times of events are differentiated."""
    refuse_p.bind(bad, message=message)


def counted(
    key: PRNGKeyArray, salt: int, counter: UInt32[Array, ""], wanted: Bool[Array, ""]
) -> PRNGKeyArray:
    """A key whose noise follows `counter`, not the step, where it is `wanted`.

    A phantom that takes the same events in another order then draws the same values.
    No value of `counter` may be wanted twice on a path.
    """
    return count_p.bind(jax.random.fold_in(key, salt), counter, wanted)
