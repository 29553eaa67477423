"""A program for `test_devices`: each way to shard gives what one device gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

import jaxmvd as mvd
from jaxmvd._core.compiling import compiled

jax.config.update("jax_num_cpu_devices", 2)
KEY, POINT, SPLIT = jax.random.key(0), np.float32([0.2, 0.4]), P("d")


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * jnp.ones_like(g) * g,))


def smooth(p, shared=1.0):
    """A loop and two custom rules, which are kept whole."""

    def step(x, key):
        grow = lambda y, _: (jax.nn.softplus(p * y) * jnp.ones_like(p), None)  # noqa: E731
        start = shared * doubled(p) + mvd.Normal().sample(key)
        return x, lax.scan(grow, start, length=2)[0].sum()

    return mvd.Chain(step, 0.0)


def mean(p, shared=1.0, key=KEY):
    return mvd.expect(smooth(p, shared), 1, key, paths=8)


def total(p):
    return mvd.simulate(smooth(p), 1, KEY, paths=8).total.mean()


def stopping(p, **options):
    def step(x, key):
        return x + (mvd.Bernoulli(p).sample(key) * jnp.ones_like(p)).sum(), 1.0

    horizon = mvd.Until(lambda x: x > 0, 200)
    return mvd.expect(mvd.Chain(step, 0.0), horizon, KEY, paths=64, **options)


def nested(p):
    chain = mvd.Chain(lambda x, key: (x, mean(p, key=key)), 0)
    return mvd.expect(chain, 1, KEY, paths=2)


def agree(found, expected):
    same = functools.partial(np.testing.assert_allclose, rtol=1e-4)
    jax.tree.map(same, found, expected)


def line(kind=AxisType.Explicit):
    return jax.make_mesh((2,), ("d",), axis_types=(kind,))


def both(loss):
    return jax.jit(jax.value_and_grad(loss))


def a_sharded_parameter():
    for loss in (mean, total, stopping, nested):
        expected = both(loss)(POINT)
        for kind in (AxisType.Explicit, AxisType.Auto)[: 1 + (loss is mean)]:
            with jax.set_mesh(line(kind)):
                point = jax.device_put(POINT, SPLIT)
                agree(both(loss)(point), expected)
                if loss is mean:
                    agree(jax.value_and_grad(loss)(point), expected)
    with jax.set_mesh(line()), pytest.raises(ValueError, match="`probs`"):
        compiled(stopping)(jax.device_put(POINT + 1, SPLIT))


def no_mesh_in_force():
    expected = both(mean)(POINT)
    for kind in (AxisType.Explicit, AxisType.Auto):
        point = jax.device_put(POINT, NamedSharding(line(kind), SPLIT))
        agree(both(mean)(point), expected)
        with pytest.raises(Exception, match="`probs`"):
            np.asarray(jax.jit(lambda p: mvd.Bernoulli(3 * p).sample(KEY))(point))


def a_sharded_batch():
    for loss in (mean, stopping):
        expected = jax.vmap(both(loss))(POINT)
        with jax.set_mesh(line()):
            agree(jax.vmap(both(loss))(jax.device_put(POINT, SPLIT)), expected)
    with jax.set_mesh(line()), pytest.raises(Exception, match="`probs`"):
        np.asarray(jax.vmap(both(stopping))(jax.device_put(POINT * 3, SPLIT))[1])
    with jax.set_mesh(line(AxisType.Auto)):
        mapped = jax.jit(jax.vmap(both(stopping), spmd_axis_name="d"))
        agree(mapped(jax.device_put(POINT, SPLIT)), expected)


def a_shard_map():
    """The gradient in a parameter that the devices share is the sum of theirs."""
    keys = jax.random.split(KEY)

    def local(p, shared, keys):
        noise = mvd.Normal(0.0, shared).sample(keys[0]) * mvd.Poisson(3.0).sample(
            keys[0]
        )
        return (mean(p[0], shared, keys[0]) + stopping(p[0]) + noise)[None]

    def gradient(function):
        summed = lambda *args: function(*args).sum()  # noqa: E731
        return jax.jit(jax.grad(summed, (0, 1)))(POINT, 1.5, keys)

    one = jax.vmap(lambda p, x, key: local(p[None], x, key[None]), (0, None, 0))
    spread = functools.partial(jax.shard_map, mesh=line(AxisType.Auto), out_specs=SPLIT)
    agree(gradient(spread(local, in_specs=(SPLIT, P(), SPLIT))), gradient(one))
    inside = jax.jit(spread(jax.grad(lambda p: mean(p[0])), in_specs=SPLIT))
    agree(inside(POINT), jax.vmap(both(mean))(POINT)[1])

    def asks(p):
        chain = mvd.Chain(lambda x, key: (x, lax.axis_index("d")), 0)
        return p * mvd.expect(chain, 1, KEY)

    with pytest.raises(ValueError, match="outside it"):
        jax.eval_shape(spread(asks, in_specs=SPLIT), POINT)


if __name__ == "__main__":
    a_sharded_parameter()
    no_mesh_in_force()
    a_sharded_batch()
    a_shard_map()
