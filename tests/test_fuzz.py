"""A quick slice of the random programs. `make fuzz` judges a thousand."""

import pytest

from .fuzz.judge import judge


# 975 has `sqrt` at a root of a sum that XLA rounds in two ways.
@pytest.mark.parametrize("seed", [*range(8), 975])
@pytest.mark.slow
def test_a_random_program(seed):
    verdict, evidence = judge(seed)
    assert verdict == "right", evidence
