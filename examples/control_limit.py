"""Set the limit of a CUSUM chart, so that a false alarm comes once in 370 samples.

The log of the run length is nearly linear in the limit, so Newton's method needs few
steps. Run with `python -m examples.control_limit`.
"""

import functools
import math
import sys

import jax

import jaxmvd as mvd

TARGET = 370


def run_length(limit: jax.Array, key: jax.Array, mean: float = 0.0) -> jax.Array:
    return mvd.models.Cusum(limit, mean)(key, paths=512)


def main() -> None:
    limit, keys = 2.0, jax.random.split(jax.random.key(0), 6)
    print(f"{'limit':>6}{'run length':>18}{'its slope':>16}")
    for key, rtol in zip(keys, (0.2, 0.2, 0.1, 0.03, 0.03), strict=False):
        found = mvd.estimate(run_length, limit, key, repeats=8, rtol=rtol)
        print(
            f"{limit:6.3f}{found.value:11.1f} +- {found.value_stderr:<4.1f}"
            f"{found.grad:9.1f} +- {found.grad_stderr:.1f}"
        )
        limit += math.log(TARGET / found.value) * found.value / float(found.grad)

    delay = mvd.estimate(functools.partial(run_length, mean=1.0), limit, keys[-1])
    print(f"\nSet the limit to {limit:.2f} +- {found.value_stderr / found.grad:.3f}.")
    print(f"A shift of one standard deviation then shows in {delay.value:.1f} samples.")
    if abs(found.value - TARGET) > 0.03 * TARGET:
        sys.exit("The last run length misses the target.")


if __name__ == "__main__":
    main()
