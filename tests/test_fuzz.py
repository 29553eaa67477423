"""A quick slice of the random programs. `make fuzz` judges a thousand."""

import pytest

from .fuzz.judge import judge


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.slow
def test_a_random_program(seed):
    verdict, evidence = judge(seed)
    assert verdict == "right", evidence
