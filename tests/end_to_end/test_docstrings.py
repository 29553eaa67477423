"""Every public name says what it takes and gives, with an example that runs."""

import doctest
import inspect
import re

import jax
import jax.numpy as jnp
import matplotlib
import optax
import pytest
from matplotlib import pyplot

import jaxmvd as mvd
from jaxmvd import finite, models, plot

PUBLIC = {
    **{
        name: value
        for name, value in vars(mvd).items()
        if not name.startswith("_") and not inspect.ismodule(value)
    },
    **{
        f"{module.__name__.removeprefix('jaxmvd.')}.{name}": getattr(module, name)
        for module in (finite, models, plot)
        for name in module.__all__
    },
    **{
        f"Distribution.{name}": getattr(mvd.Distribution, name)
        for name in "sample log_prob survival cdf icdf weak_derivative".split()
    },
    "models.Model.__call__": models.Model.__call__,
    "models.ReactionNetwork.gene_expression": models.ReactionNetwork.gene_expression,
}
# Users do not make these, so they list attributes and no arguments.
RESULTS = mvd.Estimate, mvd.Minimum, mvd.Trajectories
each = pytest.mark.parametrize("name", PUBLIC)


def arguments(value):
    function = value.__init__ if inspect.isclass(value) else value
    if inspect.isclass(value) and issubclass(value, (Exception, *RESULTS)):
        return []
    return [name for name in inspect.signature(function).parameters if name != "self"]


@each
def test_the_sections(name):
    value = PUBLIC[name]
    text = inspect.cleandoc(value.__doc__ or "")
    sections = dict(re.findall(r"^(\w+):\n((?:(?: .*)?\n)+)", text + "\n", re.M))
    assert ">>> " in sections.get("Examples", "")
    assert inspect.isclass(value) or "Returns" in sections
    for argument in arguments(value):
        assert re.search(rf"^    \**{argument}:", sections.get("Args", ""), re.M)


@pytest.mark.slow
@each
def test_the_examples(name):
    matplotlib.use("agg")
    given = {"jax": jax, "jnp": jnp, "optax": optax, "mvd": mvd}
    text = inspect.cleandoc(PUBLIC[name].__doc__ or "")
    examples = doctest.DocTestParser().get_doctest(text, given, name, None, 0)
    flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    result = doctest.DocTestRunner(verbose=False, optionflags=flags).run(examples)
    pyplot.close("all")
    assert result.attempted and not result.failed
