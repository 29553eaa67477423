"""Numbered programs. Each five numbers spell one model three ways, and another two."""

import dataclasses
import functools
import random

from . import chains, networks
from .model import Model, Writer
from .spellings import Spelling, three_spellings


def hard(w):
    """The models that may be refused."""
    makers = [functools.partial(chains.hard, test=test) for test in chains.HARD_TESTS]
    makers.insert(2, chains.small_gammas)
    makers.insert(7, networks.small_gamma_clock)
    return w.in_turn(makers)(w)


# What makes a model of each kind, and how many of every 60 models are of it.
KINDS = {
    "chain": (chains.plain, 16),
    "zero": (chains.at_zero, 3),
    "edge": (chains.on_edge, 7),
    "tie": (chains.on_tie, 5),
    "jump": (networks.jump, 9),
    "events": (networks.events, 3),
    "steady-chain": (chains.steady, 2),
    "steady-finite": (networks.steady_chain, 1),
    "steady-jump": (networks.steady_jump, 3),
    "hard": (hard, 1),
    "by-step": (chains.by_step, 3),
    "thinned": (networks.thinned, 3),
    "agenda": (networks.agenda, 4),
}

# Every kind comes once at the start, and the rest are shuffled.
_REST = [kind for kind, (_, share) in KINDS.items() for _ in range(share - 1)]
ROTA = [*KINDS, *random.Random(0).sample(_REST, len(_REST))]


@dataclasses.dataclass(frozen=True)
class Program:
    kind: str
    model: Model
    spelling: Spelling

    def __str__(self):
        model = self.model
        side = ", from the right" if model.one_sided else ""
        side += ", varying" if model.varies else ""
        return (
            f"# {self.kind}: {model.process} at t = {model.point}{side}\n"
            f"# {model.horizon}\n# {self.spelling!r}\n{self.spelling.source(model)}"
        )


def generate(number):
    five, place = divmod(number, 5)
    second, version = divmod(place, 3)
    index = 2 * five + second
    rounds, slot = divmod(index, len(ROTA))
    kind = ROTA[slot]
    make, share = KINDS[kind]
    writer = Writer(index, turn=rounds * share + ROTA[:slot].count(kind))
    model = make(writer)
    return Program(kind, model, three_spellings(writer, model)[version])
