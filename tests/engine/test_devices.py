"""Several devices, several processes, and programs for a GPU."""

import json
import pathlib
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxmvd as mvd
from jaxmvd import models
from jaxmvd._engine import chunks
from jaxmvd._tracing import jaxprs

KEY = jax.random.key(0)


def launch(*arguments):
    return subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=pathlib.Path(__file__).parents[2],
        stdout=subprocess.PIPE,
        text=True,
    )


def assert_all_agree(*processes):
    try:
        outputs = [process.communicate(timeout=280)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0] * len(processes)
    for output in outputs:
        for first, *others in json.loads(output.splitlines()[-1]).values():
            np.testing.assert_allclose(others, [first] * len(others), rtol=1e-4)


@pytest.mark.slow
def test_four_devices():
    assert_all_agree(launch("-m", "tests.on_devices", 4))


@pytest.mark.slow
def test_two_processes():
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    assert_all_agree(
        *(launch("-m", "tests.on_devices", 1, address, 2, i) for i in (0, 1))
    )


@pytest.mark.slow
def test_sharded_inputs():
    assert launch("-m", "tests.sharded").wait(timeout=280) == 0


def test_chunks_are_sized_for_the_devices_of_the_mesh(monkeypatch):
    mesh = jax.sharding.Mesh(np.array(jax.devices("cpu")[:1]), ("d",))
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert chunks._sizes(mesh) == chunks._CPU != chunks._sizes(None)
    with jax.set_mesh(mesh):
        assert chunks._sizes(None) == chunks._CPU


def test_a_mesh_must_be_one():
    with pytest.raises(TypeError, match="`mesh`"):
        models.Inventory()(KEY, mesh=jax.devices())


@pytest.mark.parametrize(
    "loss",
    [
        lambda x: models.Inventory(x)(KEY),
        lambda x: models.Lindley(mvd.Gamma(0.5, x))(KEY),
        lambda x: models.Cusum(x)(KEY, paths=10**6),
        lambda x: models.MachineRepair(x)(KEY)["down"],
        lambda x: models.ClosedNetwork([mvd.Exponential(x)] * 2, (3, 0))(KEY)[0],
    ],
    ids=["steps", "steady", "until", "jumps", "events"],
)
def test_the_gradient_lowers_for_cuda_and_no_loop_calls_the_host(loss):
    traced = jax.jit(jax.grad(loss)).trace(1.0)
    assert "stablehlo.while" in traced.lower(lowering_platforms=("cuda",)).as_text()
    equations = [x for top in traced.jaxpr.eqns for x in (top, *jaxprs.walk(top))]
    loops = [x for x in equations if x.primitive.name in ("while", "scan")]
    assert loops and not any(map(jaxprs.calls_back, loops))


def test_importing_changes_no_setting():
    program = """if True:
        import jax
        before = dict(jax.config.values)
        import jaxmvd
        assert before.items() <= jax.config.values.items()
        jax.config.update("jax_num_cpu_devices", 3)  # It fails once JAX has started.
    """
    assert launch("-c", program).wait() == 0
