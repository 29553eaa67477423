"""A simulation inside a NumPyro model, fitted by stochastic variational inference.

A clinic has one doctor and room for five patients. Each hour a Poisson number arrive,
and the doctor sees one with the chance 0.8. Only the weekly mean of those turned away
in a day is on record. What is the rate of arrivals?

Run with `python -m examples.numpyro_svi`. It needs NumPyro.
"""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import optax
from numpyro import distributions as dist
from numpyro.infer import SVI, Trace_ELBO
from numpyro.infer.autoguide import AutoNormal
from scipy import stats

import jaxmvd as mvd

ROOM, HOURS, SERVICE, NOISE = 5, 10, 0.8, 0.5
RECORDS = np.array([2.1, 1.2, 1.9, 2.6, 1.5, 1.7, 2.3, 1.4])


def turned_away(rate: jax.Array, key: jax.Array) -> jax.Array:
    def hour(waiting: jax.Array, key: jax.Array) -> tuple[jax.Array, jax.Array]:
        arriving, serving = jax.random.split(key)
        wanting = waiting + dist.Poisson(rate).sample(arriving)
        inside = jnp.minimum(wanting, ROOM)
        seen = dist.Bernoulli(SERVICE).sample(serving)
        return jnp.maximum(inside - seen, 0), wanting - inside

    return mvd.expect(mvd.Chain(hour, 0), HOURS, key, paths=512)


def model(records: np.ndarray) -> None:
    """The records are normal about the expectation.

    Their log density holds its square. Two independent runs estimate that without the
    bias that the square of one would have.
    """
    rate = numpyro.sample("rate", dist.LogNormal(0.0, 0.5))
    keys = jax.random.split(numpyro.prng_key())
    first, second = jax.vmap(turned_away, (None, 0))(rate, keys)
    squares = (records - first) * (records - second)
    numpyro.factor("records", -squares.sum() / (2 * NOISE**2))


def exact_turned_away(rate: float) -> float:
    places, counts = np.arange(ROOM + 1), np.arange(60)
    wanting, chances = places[:, None] + counts, stats.poisson.pmf(counts, rate)
    inside, unit = np.minimum(wanting, ROOM), np.eye(ROOM + 1)
    after = SERVICE * unit[np.maximum(inside - 1, 0)] + (1 - SERVICE) * unit[inside]
    moves, lost = chances @ after, (wanting - inside) @ chances
    return sum(np.linalg.matrix_power(moves, n)[0] @ lost for n in range(HOURS))


def exact_posterior() -> tuple[float, float]:
    """The mean and the standard deviation of the rate, on a grid."""
    rates = np.linspace(0.8, 1.6, 161)
    means = np.array([exact_turned_away(rate) for rate in rates])
    likelihood = stats.norm.pdf(RECORDS, means[:, None], NOISE).prod(1)
    weights = stats.lognorm.pdf(rates, 0.5) * likelihood
    mean = np.average(rates, weights=weights)
    return mean, np.sqrt(np.average((rates - mean) ** 2, weights=weights))


def main() -> None:
    guide, steps = AutoNormal(model), 1500
    optimizer = optax.adam(optax.cosine_decay_schedule(0.05, steps))
    svi = SVI(model, guide, optimizer, Trace_ELBO())
    fit = svi.run(jax.random.key(0), steps, RECORDS, progress_bar=False)
    draws = guide.sample_posterior(jax.random.key(1), fit.params, sample_shape=(10**4,))
    found, exact = (draws["rate"].mean(), draws["rate"].std()), exact_posterior()
    print("Arrivals an hour, by SVI: {:.3f} +- {:.3f}".format(*found))
    print("The exact posterior:      {:.3f} +- {:.3f}".format(*exact))
    if np.abs(np.subtract(found, exact)).max() > exact[1] / 3:
        raise SystemExit("The fit is not near the exact posterior.")


if __name__ == "__main__":
    main()
