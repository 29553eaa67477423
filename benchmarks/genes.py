"""Gene expression: `Auto` beside the score function, Numba and stochastix."""

import functools
import warnings

import jax
import jax.numpy as jnp
import numpy as np

import jaxmvd as mvd
from benchmarks.handwritten import GENERATORS
from benchmarks.measure import Contender, averaged, figure, per_path, race, table
from jaxmvd.models import ReactionNetwork

RATES = jnp.array([2.0, 0.25, 10.0, 1.0])


def exact(rates: jax.Array, t: float = 30.0) -> jax.Array:
    make, decay, translate, loss = rates
    lag = (jnp.exp(-decay * t) - jnp.exp(-loss * t)) / (loss - decay)
    return make * translate / decay * (-jnp.expm1(-loss * t) / loss - lag)


def ours(method: mvd.Auto | mvd.Score, which: slice) -> Contender:
    def protein(chosen: jax.Array, key: jax.Array, paths: int) -> jax.Array:
        rates = [*RATES[: which.start], *chosen, *RATES[which.stop :]]
        return ReactionNetwork.gene_expression(rates)(key, paths=paths, method=method)[
            1
        ]

    return averaged(functools.partial(jax.grad(protein), RATES[which]), 2048, 256, 100)


def straight_through(paths: int = 256) -> Contender:
    with warnings.catch_warnings(action="ignore"):
        import stochastix as stx

    def protein(rates: jax.Array, key: jax.Array) -> jax.Array:
        texts = "0 -> M", "M -> 0", "M -> M + P", "P -> 0"
        laws = map(stx.kinetics.MassAction, rates)
        network = stx.ReactionNetwork(list(map(stx.Reaction, texts, laws)))
        options = {"T": 30.0, "max_steps": 8000, "save_trajectory": False}
        return stx.stochsimsolve(key, network, jnp.zeros(2), **options).x[-1, 1]

    slopes = jax.jit(jax.vmap(jax.grad(protein), (None, 0)))
    return per_path(
        functools.partial(slopes, RATES, jax.random.split(jax.random.key(0), paths))
    )


def report() -> str:
    one, four = slice(1, 2), slice(0, 4)
    groups = {
        "γ": {"`Auto()`": ours(mvd.Auto(), one), "`Score()`": ours(mvd.Score(), one)},
        "all four": {
            "`Auto()`": ours(mvd.Auto(), four),
            "`Score()`": ours(mvd.Score(), four),
            **{
                f"{name}, 5%": per_path(functools.partial(kernels.genes, 2048), 8)
                for name, kernels in GENERATORS.items()
            },
            "stochastix": straight_through(),
        },
    }
    rows, slopes = [], np.asarray(jax.grad(exact)(RATES))
    for (wanted, group), which in zip(groups.items(), (one, four), strict=True):
        auto = race(*group.values(), rounds=3)[0]
        for name, found in group.items():
            cells = found.mean / slopes[which], found.variance, found.cost / auto.cost
            shown = [", ".join(map(figure, cell)) for cell in cells]
            rows.append([wanted, name, *shown[:2], found.seconds * 1e6, shown[2]])
    header = (
        "Rates",
        "Estimator",
        "Mean / exact",
        "Variance a path",
        "µs a path",
        "`Auto` leads by",
    )
    return table(header, rows)
