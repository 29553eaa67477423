"""Results are pytrees, and survive in files."""

import importlib.metadata
import io
import json
import os
import pickle
import zipfile

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxmvd as mvd

KEY, ADAM = jax.random.key(0), optax.adam(0.1)
START = {"x": jnp.zeros(2), "y": jnp.ones(()), "f": jnp.square}


def loss(params, key):
    return (
        params["f"](params["x"] - 2 + jax.random.normal(key, 2)).sum()
        + params["y"] ** 2
    )


def run(params=START, steps=5, optimizer=ADAM, key=KEY):
    return mvd.minimize(loss, params, optimizer, key, steps=steps)


def tuned(key, calls=20):
    return mvd.tune(
        loss, START, key, calls=calls, constraints=lambda p, key: p["x"] - 1
    )


@pytest.mark.parametrize(
    "make",
    [lambda key: run(key=key), lambda key: mvd.estimate(loss, START, key), tuned],
)
def test_equinox_keeps_a_result(make):
    result, other = make(KEY), make(jax.random.key(1))
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, result)
    file.seek(0)
    assert repr(eqx.tree_deserialise_leaves(file, other)) == repr(result) != repr(other)
    assert repr(jax.tree.map(lambda _: "leaf", result))


def test_a_saved_run_goes_on_as_if_it_had_not_stopped(tmp_path):
    start = START | {"y": jnp.ones((), jnp.bfloat16)}
    run(start).save(tmp_path / "run")
    loaded = mvd.Minimum.load(tmp_path / "run", like=run(start, steps=0))
    assert eqx.tree_equal(loaded, run(start))
    assert eqx.tree_equal(run(loaded), run(start, steps=10))
    assert os.listdir(tmp_path) == ["run"]


def test_a_saved_result_of_tune(tmp_path):
    result = tuned(KEY, 40)
    result.save(str(tmp_path / "run"))
    assert repr(mvd.Minimum.load(tmp_path / "run", like=tuned(KEY, 10))) == repr(result)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError("The disk is full.")

    run().save(tmp_path / "run")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="full"):
        run(steps=7).save(tmp_path / "run")
    assert len(mvd.Minimum.load(tmp_path / "run", like=run()).history) == 5
    assert os.listdir(tmp_path) == ["run"]


def test_bad_files(tmp_path):
    path, like = tmp_path / "run", run()
    like.save(path)
    whole, foreign = path.read_bytes(), io.BytesIO()
    for other in (run(optimizer=optax.sgd(0.1)), run(START | {"x": jnp.zeros((3, 2))})):
        with pytest.raises(ValueError, match="another problem"):
            mvd.Minimum.load(path, like=other)
    with pytest.raises(TypeError, match="`like`"):
        mvd.Minimum.load(path, like=START)
    np.savez(foreign, x=np.ones(2))
    changed = whole.replace(like.history.tobytes(), bytes(like.history.nbytes))
    for contents in (b"", whole[:-40], changed, foreign.getvalue(), pickle.dumps(1)):
        path.write_bytes(contents)
        with pytest.raises(ValueError, match="cut short or damaged"):
            mvd.Minimum.load(path, like=like)
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(
            "index.json", json.dumps({"format": "jaxmvd result", "version": 2})
        )
    with pytest.raises(ValueError, match="version 2"):
        mvd.Minimum.load(path, like=like)


def test_the_version_is_that_of_the_package():
    assert mvd.__version__ == importlib.metadata.version("jaxmvd")
