"""The Greeks of an up-and-out call, beside plain autodiff's wrong ones.

Autodiff does not see that a higher price knocks more paths out. Run with
`python -m examples.barrier_greeks`.
"""

import functools
import sys

import jax

import jaxmvd as mvd

MARKET, PATHS = {"spot": 112.0, "volatility": 0.2, "barrier": 130.0}, 2**14


def price(market: dict, key: jax.Array) -> jax.Array:
    return mvd.models.BarrierOption(**market)(key, paths=PATHS)


def plain_price(market: dict, key: jax.Array) -> jax.Array:
    """The same mean, with no rule for its derivative."""
    option = mvd.models.BarrierOption(**market)

    def path(keys: jax.Array) -> jax.Array:
        step = functools.partial(option.step)  # `scan` must be able to hash it.
        return option.payoff(jax.lax.scan(step, (option.spot, False), keys)[0])

    return jax.vmap(path)(jax.random.split(key, (PATHS, option.dates))).mean()


def main() -> None:
    key = jax.random.key(0)
    ours, plain = (mvd.estimate(one, MARKET, key) for one in (price, plain_price))
    checked = mvd.check(price, MARKET, key)
    print(f"The option is worth {ours.value:.3f} +- {ours.value_stderr:.3f}.\n")
    print(f"{'':12}{'jaxmvd':>10}{'differences':>22}{'plain autodiff':>23}")
    for name, row in zip(sorted(MARKET), checked.rows, strict=True):
        cells = (
            (ours.grad[name], ours.grad_stderr[name]),
            (row.difference, row.difference_stderr),
            (plain.grad[name], plain.grad_stderr[name]),
        )
        print(f"{name:12}" + "".join(f"{x:10.4f} +- {e:<8.4f}" for x, e in cells))

    def hedge(delta: jax.Array) -> str:
        return f"{'buy' if delta > 0 else 'sell'} {abs(1000 * delta):.0f} shares"

    print(f"\nTo hedge 1,000 of these options written, {hedge(ours.grad['spot'])}.")
    print(f"Plain autodiff would {hedge(plain.grad['spot'])}.")
    if checked.verdict != "agree":
        sys.exit(repr(checked))


if __name__ == "__main__":
    main()
