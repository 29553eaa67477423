"""The builder for the user's functions, which hold parameters and draw noise."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer

from .._core import bits
from .._core.errors import Kind, Problem
from .._core.hints import lanes_last, store
from .._core.placement import varying
from .._distributions.primitives import draw_p, words_p
from .._graph.nodes import Graph, Node, mask
from .._graph.program import Check
from .._graph.queries import describe_sign, is_real, unwrapped
from . import jaxprs, samplers
from .builder import Builder, Scope
from .signals import count_p, refuse_p
from .sources import jax_function, quote, within

# The largest array of constants whose zeros are noted.
_LARGEST_PATTERN = 4096
# The largest scalar that is taken for a guard against a division by 0.
_TINY = 1.1e-4


class Flattener(Builder):
    """A builder for the user's functions, which hold parameters and draw noise.

    The key that the user's function gets is the same on every step and path, so the
    keys split from it are computed once. The path and the step enter each draw as
    the counters of its hash.
    """

    def __init__(self, key: Any) -> None:
        super().__init__(Graph())
        counter = jax.ShapeDtypeStruct((), jnp.uint32)
        self.key = self.graph.input("key", key, varies=False)
        self.path = self.graph.input("path", counter, varies=True)
        self.step = self.graph.input("step", counter, varies=True)
        self.consts: dict[Node, Any] = {}
        self._lifted: dict[Hashable, Node] = {}
        self._gumbels: dict[Node, Node] = {}
        # The keys that all paths share, each with the counter that its noise follows.
        self._shared_keys = {self.key: self.step}

    def constant(self, value: Any, like: Any) -> Node:
        """Floats and arrays become inputs, so that new values need no new program."""
        facts: dict[str, Any] = {}
        name: Hashable = id(value)
        if like.shape == () and not _is_key(like) and not _is_traced(value):
            value = np.asarray(value, like.dtype)
            if not jnp.issubdtype(like.dtype, jnp.floating):
                return self.graph.literal(value)
            name, facts = (like.dtype, value.tobytes()), {"sign": describe_sign(value)}
            facts |= {"tiny": True} if 0 < abs(float(value)) <= _TINY else {}
        elif like.size <= _LARGEST_PATTERN and not (_is_key(like) or _is_traced(value)):
            zeros = np.asarray(value) == 0
            facts = {"zeros": zeros} if is_real(like.dtype) and zeros.any() else {}
            if is_real(like.dtype) and np.isinf(value).any():
                facts["infinite"] = np.True_
        if name not in self._lifted:
            self._lifted[name] = self.graph.input("const", like, varies=False, **facts)
            self.consts[self._lifted[name]] = value
        return self._lifted[name]

    def equation(self, equation: Any, args: list[Node], scope: Scope) -> Sequence[Node]:
        if equation.primitive is refuse_p:
            problem = Problem(Kind.BIAS, equation.params["message"])
            self.checks.append(Check(args[0], problem))
            return args
        if equation.primitive.name == "axis_index" and varying(
            equation.outvars[0].aval
        ):
            raise ValueError(
                f"A step cannot ask for its device{quote(scope.source)}Call "
                "`lax.axis_index` outside it, and close over the result."
            )
        if equation.primitive is count_p:
            self._shared_keys[args[0]] = self.call(_counter, *args[1:], self.step)
            return args[:1]
        if equation.primitive is words_p:
            return self._words(args[0], equation.params["shape"], scope)
        if equation.primitive is draw_p:
            count = equation.params["law"].noise_operands
            args = [*map(self._stored, args[:count]), *args[count:]]
        ours = bool(args) and _is_key(args[0]) and args[0].descends(self.key)
        if equation.primitive.name == "argmax" and within(equation, "categorical"):
            if category := self._category(equation, args[0], scope):
                return [category]
        if ours and (sampler := samplers.replacement(equation)):
            results = [self.call(sampler, *args, scope=scope)]
        else:
            results = super().equation(equation, args, scope)
        if ours and args[0].shape == () and jax_function(equation) == "_gumbel":
            self._gumbels[results[0]] = args[0]
        return results

    def equations(self, jaxpr: Any) -> Sequence[Any]:
        return samplers.with_binomials(jaxpr.eqns)

    def _category(self, equation: Any, scores: Node, scope: Scope) -> Node | None:
        """`jax.random.categorical` takes the best of its logits plus Gumbel noise."""
        noise, *logits = scores.args
        if (
            scores.op != "add"
            or noise not in self._gumbels
            or noise.shape != scores.shape
        ):
            return None
        like, (axis,) = equation.outvars[0].aval, equation.params["axes"]
        sampler = functools.partial(
            samplers.categorical, axis=axis, full=scores.shape, like=like
        )
        return self.call(sampler, self._gumbels[noise], *logits, scope=scope)

    def has_row(self, name: str, args: Sequence[Node]) -> bool:
        """Where `interp` is seen to jump, its own comparisons serve as sites."""
        knots = self.consts.get(unwrapped(args[1])) if name == "_interp" else None
        if knots is not None and not _is_traced(knots) and np.ndim(knots) == 1:
            if (np.diff(np.asarray(knots)) == 0).any():
                return False
        return super().has_row(name, args)

    def may_move(self, node: Node) -> bool:
        traced = (x for x, value in self.consts.items() if _is_traced(value))
        return node.real and (node.varies or any(map(node.descends, traced)))

    def bind(
        self, equation: Any, args: list[Node], scope: Scope, *more: Any
    ) -> list[Node]:
        keys_only = all(_is_key(var.aval) for var in equation.outvars)
        if keys_only and not any(jaxprs.inner(equation)):
            results = super().bind(equation, args, scope, *more)
            for arg in filter(self._shared_keys.__contains__, args):
                self._shared_keys |= dict.fromkeys(results, self._shared_keys[arg])
            return results
        return super().bind(equation, list(map(self.localise, args)), scope, *more)

    def localise(self, node: Node) -> Node:
        """For code that reads a key's bits: a key for this path and step alone."""
        if node not in self._shared_keys:
            return node
        args = node, self.path, self._shared_keys[node]
        return self.graph.add("local", args, node.shape, node.dtype, {}, _local_key)

    def _words(self, key: Node, shape: tuple[int, ...], scope: Scope) -> list[Node]:
        if not key.descends(self.key):
            raise ValueError(
                f"The `key` of this draw{quote(scope.source)}does not come from the "
                "key that `step` or `init` was given. Split that key with "
                "`jax.random.split`, and keep no key in the state."
            )
        run = functools.partial(bits.streams, shape=shape, use=bits.DRAW)
        streams = self.graph.add("streams", [key], (), None, {"shape": shape}, run)
        args = streams, self.path, self._shared_keys.get(key, self.step)
        run = bits.threefry if args[2] is self.step else _counted_words
        words = self.graph.add("words", args, (), None, {}, run, scope.source)
        like = jax.ShapeDtypeStruct(key.shape + shape, jnp.uint32)
        return [self.graph.get(words, position, like) for position in range(2)]

    def _stored(self, noise: Node) -> Node:
        """The engine stores the noise that follows the step. This stores the rest.

        To store the two words instead would take the hash twice, once for each.
        """
        counters = mask(x for x in self._shared_keys.values() if x is not self.step)
        return self.call(store, noise) if noise.lineage & counters else noise


def _counted_words(*operands: Any) -> bits.Words:
    return lanes_last(bits.threefry(*operands))


def _counter(counter: jax.Array, wanted: jax.Array, step: jax.Array) -> jax.Array:
    return jnp.where(wanted, counter + np.uint32(2**31), step)


def _local_key(key: jax.Array, path: jax.Array, step: jax.Array) -> jax.Array:
    return bits.wrap(bits.threefry(bits.streams(key, (), bits.SAMPLER), path, step))


def _is_key(like: Any) -> bool:
    return like.dtype is not None and jnp.issubdtype(like.dtype, jax.dtypes.prng_key)


def _is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)
