"""Which values really move on this path, where the graph alone cannot say.

A probe is a derivative in one irregular direction, fixed in advance. Masses may depend
on it, since it is not the direction that the user differentiates in.
"""

import functools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._analysis import refusals
from ..._analysis.dependence import is_noise
from ..._analysis.law_derivatives import LawDerivative
from ..._analysis.sites import Sites, StageSites, Threshold
from ..._core.faults import Code, least
from ..._distributions.laws import Flags
from ..._graph.evaluate import Rule, Values, careful, evaluate, sloped
from ..._graph.nodes import Node
from ..base import Lane
from .crossings import holds
from .pivot_view import irregular


class Memory(NamedTuple):
    """For leaves of the state, where they move with the parameters and with noise.

    `trusted` is, for each stale threshold, where its last outcome was accounted for.
    """

    moves: Values
    noisy: Values
    trusted: list[Flags]


class Sensitivity:
    def __init__(self, sites: Sites, watched: Node | None) -> None:
        """`watched` is the parameter of the process's own site, if it has one."""
        self._sites = sites
        self._stale = [site for site in sites.transition.thresholds if site.stale]
        gaps = [site.comparison.gap for site in self._stale]
        edges = _edges(sites.transition) + ([watched] if watched else [])
        self._edges = {True: _edges(sites.start), False: edges}
        self._moving = self._leaves([*gaps, *edges], sites.dependence.moving)
        self._noisy = self._leaves(gaps, sites.dependence.noisy)

    def _leaves(self, watched: list[Node], among: frozenset[Node]) -> list[Node]:
        program, found = self._sites.program, []
        following = dict(zip(program.state, program.transition.state, strict=True))
        while new := [
            leaf
            for leaf in program.state
            if leaf in among
            and leaf not in found
            and any(node.descends(leaf) for node in watched)
        ]:
            found += new
            watched = [following[leaf] for leaf in new]
        return found

    def watch(
        self, lane: Lane, memory: Memory | None
    ) -> tuple[Callable[[Node], Flags], Memory, Code]:
        """Where each draw's parameter moves, the next memory, and a fault."""
        program = self._sites.program
        sites = self._sites.start if lane.first else self._sites.transition
        following = dict(zip(program.state, sites.stage.state, strict=True))
        stale = [site for site in sites.thresholds if site.stale]
        gaps = [site.comparison.gap for site in stale]
        memory = memory or Memory({}, {}, [jnp.asarray(False)] * len(stale))

        targets = [
            *gaps,
            *self._edges[lane.first],
            *(following[leaf] for leaf in self._moving),
        ]
        seeds = {**dict.fromkeys(self._sites.dependence.seeds, True), **memory.moves}
        moves = _sensitivity(lane.fixed, targets, seeds, careful)
        targets = [*gaps, *(following[leaf] for leaf in self._noisy)]
        seeds = dict.fromkeys(filter(is_noise, program.graph.ancestry(targets)), True)
        noisy = _sensitivity(lane.fixed, targets, {**seeds, **memory.noisy}, sloped)

        trusted, codes = [], []
        for site, before in zip(stale, memory.trusted, strict=True):
            trusted.append(_trusted(site, lane.fixed, moves, noisy, before))
            bad = holds(site.conditions, lane.fixed) & ~trusted[-1].all()
            codes.append(lane.faults.flag(refusals.stale_noise(site.node), bad))
        if lane.first:
            trusted = [jnp.zeros(site.node.shape, bool) for site in self._stale]

        def flags(changes: Values, leaves: list[Node]) -> Values:
            return {leaf: changes[following[leaf]] != 0 for leaf in leaves}

        def parameter_moves(node: Node) -> Flags:
            return jnp.asarray(moves.get(node, 1) != 0)

        memory = Memory(flags(moves, self._moving), flags(noisy, self._noisy), trusted)
        return parameter_moves, memory, least(codes)


def _edges(sites: StageSites) -> list[Node]:
    """The parameters that can rest on the edge of their range on some paths."""
    draws = (
        site.draw for site in sites.flips if not site.draw.params["law"].from_logits
    )
    nodes = [draw.args[-1] for draw in draws] + [
        array
        for sample in sites.stage.samples
        for array, derivative in zip(sample.arrays, sample.derivatives, strict=True)
        if LawDerivative(*derivative).edge is not None
    ]
    return [node for node in nodes if node.op != "const"]


def _trusted(
    site: Threshold, fixed: Values, moves: Values, noisy: Values, before: Flags
) -> Flags:
    gap = site.comparison.gap
    seeds = {pivot.draw: True for pivot in site.pivots}
    fresh = _sensitivity(fixed, [gap], seeds, sloped)[gap]
    flat = abs(fresh) <= jnp.finfo(gap.dtype).eps * abs(noisy[gap])
    missed = flat & (noisy[gap] != 0) & (moves[gap] != 0)
    if site.recall is None:
        return ~missed
    return ~missed | (before & (fixed[gap] == fixed[site.recall.args[2]]))


def _sensitivity(
    fixed: Values, targets: Iterable[Node], seeds: Values, rule: Rule
) -> Values:
    """How `targets` change when each seed does, where its flags are set."""
    targets = list(targets)
    if not targets:
        return {}
    seeds = {
        s: flags for s, flags in seeds.items() if any(t.descends(s) for t in targets)
    }

    def shifted(size: Array) -> Values:
        def shift(node: Node, value: Any) -> Array:
            scale = jnp.where(value == 0, 1, abs(value)) if node.run is None else 1
            change = jax.lax.stop_gradient(irregular(node) * scale)
            return value + jnp.where(seeds[node], change * size.astype(node.dtype), 0)

        edits = {node: functools.partial(shift, node) for node in seeds}
        values = evaluate(targets, fixed, edits=edits, rule=rule)
        return {target: jnp.asarray(values[target]) for target in targets}

    return jax.jvp(shifted, (jnp.zeros(()),), (jnp.ones(()),))[1]
