"""Trace functions into a graph, opening calls, branches and short loops."""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import Tracer
from jax.extend.core import Literal

from .._core import bits
from .._core.errors import Kind, Problem
from .._core.hints import store
from .._distributions.marks import mark_p
from .._distributions.primitives import draw_p, require_p, words_p
from .._graph.nodes import Graph, Node
from .._graph.operations import COMPARISONS, describe_sign, is_callback, sign_of
from .._graph.program import Check, Sample, Stage
from . import jaxprs, samplers
from .signals import count_p, refuse_p
from .sources import jax_function, locate, quote

# The most equations that an inner loop may have once it is unrolled.
UNROLL_LIMIT = 4000

_CALLS = frozenset("jit pjit closed_call core_call remat2 checkpoint".split())


@dataclasses.dataclass(frozen=True)
class Scope:
    """What encloses an equation. `active` says when its branch is the one taken."""

    source: str = ""
    smooth: bool = False
    active: Node | None = None


class Builder:
    """Adds JAX functions of existing nodes to a graph."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.checks: list[Check] = []
        self.samples: list[Sample] = []

    def call(self, function: Callable[..., Any], *args: Any, scope: Any = None) -> Any:
        """The nodes of `function(*args)`, for pytrees of nodes, in the pytree it gives."""
        trace = jax.make_jaxpr(function, return_shape=True)
        closed, shapes = trace(*jax.tree.map(lambda node: node.struct, args))
        results = self.inline(closed, jax.tree.leaves(args), scope or Scope())
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    def stage(self) -> Stage:
        """A stage of no results, with the checks and the samples since the last one."""
        stage = Stage((), (), checks=tuple(self.checks), samples=tuple(self.samples))
        self.checks, self.samples = [], []
        return stage

    def inline(self, closed: Any, args: Sequence[Node], scope: Scope) -> list[Node]:
        jaxpr = getattr(closed, "jaxpr", closed)
        nodes = dict(zip(jaxpr.invars, args, strict=True))
        for var, value in zip(
            jaxpr.constvars, getattr(closed, "consts", ()), strict=True
        ):
            nodes[var] = self.constant(value, var.aval)

        def read(var: Any) -> Node:
            if isinstance(var, Literal):
                return self.constant(var.val, var.aval)
            return nodes[var]

        for equation in jaxpr.eqns:
            source, smooth = locate(equation)
            inside = Scope(source or scope.source, smooth or scope.smooth, scope.active)
            results = self.equation(equation, list(map(read, equation.invars)), inside)
            nodes.update(zip(equation.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def constant(self, value: Any, like: Any) -> Node:
        return self.graph.literal(np.asarray(value, like.dtype))

    def equation(self, equation: Any, args: list[Node], scope: Scope) -> Sequence[Node]:
        name, params = equation.primitive.name, equation.params
        if equation.primitive is require_p:
            self._require(args[1], params["message"], scope)
            return args[:1]
        if equation.primitive is mark_p:
            value, key, *arrays = args
            self.samples.append(
                Sample(params["form"], scope.source, value, key, tuple(arrays))
            )
            return [value]
        if name in _CALLS or (name.startswith("custom_") and _opens(equation, scope)):
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], args, scope)
        if name == "cond" and not jaxprs.calls_back(equation):
            return self._branches(params["branches"], args[0], args[1:], scope)
        if name == "scan" and _unrolls(equation, scope):
            return self._unroll(equation, args, scope)
        if name == "clamp":
            return [self.call(_clamp, *args, scope=scope)]
        if name == "convert_element_type" and params["new_dtype"] == args[0].dtype:
            return args
        return self.bind(equation, args, scope)

    def bind(self, equation: Any, args: list[Node], scope: Scope) -> list[Node]:
        primitive, params = equation.primitive, equation.params
        results = [var.aval for var in equation.outvars]
        if any(jaxprs.inner(equation)):
            jumps = [jaxprs.jumps_inside(equation, scope.smooth)] * len(results)
        elif is_callback(primitive.name):
            jumps = [True] * len(results)
        elif primitive is draw_p:
            jumps = [len(args) > params["law"].noise_operands]
        elif scope.smooth or (
            primitive.name in COMPARISONS
            and (args[0] is args[1] or "inf" in map(sign_of, args))
        ):
            jumps = [False] * len(results)
        else:
            jumps = [jaxprs.result_jumps(equation, i) for i in range(len(results))]

        def run(*values: Any) -> Any:
            return primitive.bind(*values, **primitive.get_bind_params(params))

        add = functools.partial(self.graph.add, primitive.name, args)
        if not primitive.multiple_results:
            (like,) = results
            return [add(like.shape, like.dtype, params, run, scope.source, jumps[0])]
        group = add((), None, params, run, scope.source)
        pairs = enumerate(zip(results, jumps, strict=True))
        return [self.graph.get(group, i, like, jump) for i, (like, jump) in pairs]

    def _require(self, bad: Node, message: str, scope: Scope) -> None:
        if scope.active is not None:
            bad = self.call(jnp.logical_and, bad, scope.active)
        if scope.source:
            message = f"{message} It is used at{quote(scope.source)}".rstrip()
        self.checks.append(Check(bad, Problem(Kind.DRAW, message)))

    def _branches(
        self, branches: Sequence[Any], index: Node, args: list[Node], scope: Scope
    ) -> list[Node]:
        cases = []
        for number, branch in enumerate(branches):
            active = self.call(functools.partial(jnp.equal, number), index)
            if scope.active is not None:
                active = self.call(jnp.logical_and, active, scope.active)
            inside = dataclasses.replace(scope, active=active)
            cases.append(self.inline(branch, args, inside))
        return [
            self.call(lax.select_n, index, *options, scope=scope)
            if len(set(options)) > 1
            else options[0]
            for options in zip(*cases, strict=True)
        ]

    def _unroll(self, equation: Any, args: list[Node], scope: Scope) -> list[Node]:
        fixed, carried = jaxprs.scan_counts(equation)
        carry, rows = args[fixed : fixed + carried], {}
        order = range(equation.params["length"])
        for i in reversed(order) if equation.params["reverse"] else order:
            row = functools.partial(lax.index_in_dim, index=i, keepdims=False)
            inputs = [self.call(row, x, scope=scope) for x in args[fixed + carried :]]
            operands = [*args[:fixed], *carry, *inputs]
            results = self.inline(equation.params["jaxpr"], operands, scope)
            carry, rows[i] = results[:carried], results[carried:]
        columns = zip(*(rows[i] for i in order), strict=True)
        return carry + [self.call(_stack, *column, scope=scope) for column in columns]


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
        # The keys that all paths share, each with the counter that its noise follows.
        self._shared_keys = {self.key: self.step}

    def constant(self, value: Any, like: Any) -> Node:
        """Floats and arrays become inputs, so that new values need no new program."""
        facts: dict[str, str] = {}
        name: Hashable = id(value)
        if like.shape == () and not _is_key(like) and not _is_traced(value):
            value = np.asarray(value, like.dtype)
            if not jnp.issubdtype(like.dtype, jnp.floating):
                return self.graph.literal(value)
            name, facts = (like.dtype, value.tobytes()), {"sign": describe_sign(value)}
        if name not in self._lifted:
            self._lifted[name] = self.graph.input("const", like, varies=False, **facts)
            self.consts[self._lifted[name]] = value
        return self._lifted[name]

    def equation(self, equation: Any, args: list[Node], scope: Scope) -> Sequence[Node]:
        if equation.primitive is refuse_p:
            problem = Problem(Kind.BIAS, equation.params["message"])
            self.checks.append(Check(args[0], problem))
            return args
        if equation.primitive is count_p:
            self._shared_keys[args[0]] = self.call(_counter, *args[1:], self.step)
            return args[:1]
        if equation.primitive is words_p:
            return self._words(args[0], equation.params["shape"], scope)
        if args and _is_key(args[0]) and args[0].descends(self.key):
            if sampler := samplers.replacement(equation):
                return [self.call(sampler, *args, scope=scope)]
        return super().equation(equation, args, scope)

    def bind(self, equation: Any, args: list[Node], scope: Scope) -> list[Node]:
        keys_only = all(_is_key(var.aval) for var in equation.outvars)
        if keys_only and not any(jaxprs.inner(equation)):
            results = super().bind(equation, args, scope)
            for arg in filter(self._shared_keys.__contains__, args):
                self._shared_keys |= dict.fromkeys(results, self._shared_keys[arg])
            return results
        return super().bind(equation, list(map(self.localise, args)), scope)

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
        # The engine holds the noise that needs no state. This is the rest.
        run = bits.threefry if args[2] is self.step else _stored_words
        words = self.graph.add("words", args, (), None, {}, run, scope.source)
        like = jax.ShapeDtypeStruct(key.shape + shape, jnp.uint32)
        return [self.graph.get(words, position, like) for position in range(2)]


def _opens(equation: Any, scope: Scope) -> bool:
    """Whether to look inside a function with a custom derivative, and drop the rule."""
    name = equation.primitive.name
    if name.startswith("custom_vjp"):
        return True
    return name.startswith("custom_jvp") and (
        jax_function(equation) in ("relu", "relu6")
        or jaxprs.draws_or_checks(equation)
        or jaxprs.jumps_inside(equation, scope.smooth)
    )


def _unrolls(equation: Any, scope: Scope) -> bool:
    size = equation.params["length"] * sum(1 for _ in jaxprs.walk(equation))
    if not 0 < size <= UNROLL_LIMIT:
        return False
    return jaxprs.draws_or_checks(equation) or jaxprs.jumps_inside(
        equation, scope.smooth
    )


def _stored_words(*operands: Any) -> bits.Words:
    return store(bits.threefry(*operands))


def _counter(counter: jax.Array, wanted: jax.Array, step: jax.Array) -> jax.Array:
    return jnp.where(wanted, counter + np.uint32(2**31), step)


def _local_key(key: jax.Array, path: jax.Array, step: jax.Array) -> jax.Array:
    return bits.wrap(bits.threefry(bits.streams(key, (), bits.SAMPLER), path, step))


def _clamp(low: jax.Array, value: jax.Array, high: jax.Array) -> jax.Array:
    return lax.min(lax.max(value, low), high)


def _stack(*rows: jax.Array) -> jax.Array:
    return jnp.stack(rows)


def _is_key(like: Any) -> bool:
    return like.dtype is not None and jnp.issubdtype(like.dtype, jax.dtypes.prng_key)


def _is_traced(value: Any) -> bool:
    return isinstance(value, Tracer)
