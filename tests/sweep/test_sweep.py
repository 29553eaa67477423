"""Every function of one real array and every sampler of JAX is right or refused."""

import pytest
from scipy.stats import norm

from .cases import POINT
from .functions import functions
from .judge import subjects, sweep
from .known import REFUSED
from .quadrature import function_cases
from .samplers import samplers

CHUNKS = 24

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("chunk", range(CHUNKS))
def test_a_chunk_of_the_sweep(chunk):
    failures = [str(x) for x in sweep(subjects()[chunk::CHUNKS]) if not x.passes]
    assert not failures, "\n".join(failures)


def test_introspection_finds_enough():
    assert sum(len(function.names) for function in functions()) >= 255
    assert len(functions()) >= 195
    assert len(samplers()) >= 36


def test_every_known_refusal_is_swept():
    assert REFUSED <= {subject.names[0] for subject in subjects()}


@pytest.mark.parametrize(
    ("name", "slope"), [("jnp.sign", 2 * norm.pdf(POINT)), ("nn.relu", norm.cdf(POINT))]
)
def test_quadrature_matches_a_closed_form(name, slope):
    (function,) = (function for function in functions() if name in function.names)
    assert function_cases(function)[0].truth.slope == pytest.approx(slope, rel=1e-4)
