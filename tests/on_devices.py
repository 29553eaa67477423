"""A program for `test_devices`, which needs devices that a running JAX cannot get.

Arguments: the devices of this process, and to join others, "address count number".
It prints the results on one device, and on meshes, as JSON.
"""

import json
import sys

import jax
import pytest

jax.config.update("jax_num_cpu_devices", int(sys.argv[1]))
if len(sys.argv) > 2:
    jax.distributed.initialize(sys.argv[2], *map(int, sys.argv[3:]))

import jaxmvd as mvd  # noqa: E402

from .models import ruin  # noqa: E402


def result(**options):
    def both(theta):
        return jax.value_and_grad(ruin)(theta, jax.random.key(0), paths=5003, **options)

    return list(map(float, jax.jit(both)(0.1)))


def main():
    line = jax.make_mesh((jax.device_count(),), ("paths",))
    found = {"Auto": [result(), result(mesh=line)]}
    if jax.process_count() == 1:
        square = jax.sharding.Mesh(line.devices.reshape(2, 2), ("x", "y"))
        found["Score"] = [result(method=mvd.Score(), mesh=x) for x in (None, square)]
        with jax.set_mesh(line):
            found["Auto"].append(result())
            program = jax.make_jaxpr(ruin)(0.1, jax.random.key(0))
        assert "shard_map" in str(program)
        with pytest.raises(Exception, match="parameter is NaN"):
            float(
                jax.jit(lambda x: ruin(x, jax.random.key(0), mesh=line))(float("nan"))
            )
    print(json.dumps(found))


main()
