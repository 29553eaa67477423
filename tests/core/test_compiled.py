"""`compiled`: no call to the host, and plain errors that nothing can hide."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxmvd as mvd
from jaxmvd._core.compiling import compiled, with_verdict

KEY = jax.random.key(0)
GOOD, BAD = jnp.asarray(0.25), jnp.asarray(1.25)


@jax.jit
def heads(p):
    chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
    return mvd.expect(chain, 3, KEY, paths=8)


def in_while(p):
    add = lambda x: (x[0] + 1, x[1] + heads(p))  # noqa: E731
    return lax.while_loop(lambda x: x[0] < 8 * p, add, (0, 0.0))[1]


def on_mesh(p):
    chain = mvd.Chain(lambda x, key: (x, mvd.Bernoulli(p).sample(key)), 0)
    return mvd.expect(chain, 3, KEY, paths=8, mesh=jax.make_mesh((1,), ("d",)))


USES = {
    "grad": jax.value_and_grad(heads),
    "masked": lambda p: jnp.nan_to_num(heads(p)) > 1,
    "scan": jax.grad(lambda p: lax.map(heads, jnp.stack([p, p / 2])).sum()),
    "vmap of while": lambda p: jax.vmap(in_while)(jnp.stack([p / 2, p])),
    "test of while": lambda p: lax.while_loop(
        lambda x: x < heads(p), lambda x: x + 1, 0.0
    ),
    "cond": lambda p: lax.cond(p > 0, jax.checkpoint(heads), jnp.sin, p),
    "mesh": on_mesh,
    "outside a step": jax.grad(lambda p: mvd.Bernoulli(p).log_prob(1)),
}


@pytest.mark.parametrize("function", USES.values(), ids=USES)
def test_the_same_result_no_callback_and_a_plain_error(function):
    np.testing.assert_allclose(compiled(function)(GOOD), jax.jit(function)(GOOD), 1e-6)
    assert "callback" not in with_verdict.lower(function, (GOOD,), {}).as_text()
    with pytest.raises(ValueError, match="^`probs` of `Bernoulli` must be") as caught:
        compiled(function)(BAD)
    assert type(caught.value) is ValueError


def test_what_does_not_run_raises_nothing():
    assert compiled(lambda p: lax.cond(p < 1, heads, lambda p: p, p))(BAD) == BAD
    assert compiled(lambda p: (heads(p), p)[1])(BAD) == BAD


def test_jit_still_raises_afterwards_and_the_message_stands_out():
    compiled(heads)(GOOD)
    pattern = r"\n=+ jaxmvd found an error =+\nValueError: `probs` of `Bernoulli`"
    with pytest.raises(Exception, match=pattern):
        float(heads(BAD))
    with pytest.raises(eqx.EquinoxRuntimeError, match=pattern):
        eqx.filter_jit(heads)(BAD)


def test_any_arguments_and_results_and_one_trace():
    traces = []

    def function(p, name, *, twice):
        traces.append(name)
        return {"name": name, "value": 2 * p if twice else p, "nan": p * jnp.nan}

    for p in (GOOD, BAD):
        found = compiled(function)(p, "a", twice=True)
        assert found["name"] == "a" and found["value"] == 2 * p
    assert traces == ["a"]


def test_under_a_transformation_the_derivative_rule_is_kept():
    assert jax.grad(compiled(heads))(GOOD) == 3
    assert jax.grad(lambda p: compiled(lambda: heads(p))())(GOOD) == 3


def test_the_type_of_the_error():
    def endless(x):
        chain = mvd.Chain(lambda x, key: (x, 1.0), x)
        return mvd.expect(chain, mvd.Until(lambda x: x > 1, 5), KEY, paths=1)

    with pytest.raises(RuntimeError, match="^A path"):
        compiled(endless)(GOOD)
