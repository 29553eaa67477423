"""The arrays of a pytree in a file: a ZIP archive of raw bytes, with an index in JSON."""

import json
import os
import pathlib
import uuid
import zipfile
import zlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

Path = str | os.PathLike[str]

_FORMAT, _VERSION, _INDEX = "jaxmvd result", 1, "index.json"
_DAMAGE = zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError


def _is_key(leaf: Any) -> bool:
    return eqx.is_array(leaf) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _numbers(leaf: Any) -> np.ndarray:
    return np.asarray(
        jax.device_get(jax.random.key_data(leaf) if _is_key(leaf) else leaf)
    )


def _named(tree: PyTree) -> dict[str, Any]:
    leaves = jax.tree.leaves_with_path(tree)
    return {jax.tree_util.keystr(path): x for path, x in leaves if eqx.is_array_like(x)}


def _as_path(path: Any) -> pathlib.Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"`path` must be the name of a file, but got {path!r}.")
    return pathlib.Path(path)


def write(path: Path, tree: PyTree) -> None:
    """The file has either all of its old contents or all of its new ones."""
    target = _as_path(path).resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"The folder of `path`, {target.parent}, does not exist."
        )
    arrays = {name: _numbers(leaf) for name, leaf in _named(tree).items()}
    rows = [(name, x.dtype.name, x.shape) for name, x in arrays.items()]
    index = {"format": _FORMAT, "version": _VERSION, "arrays": rows}
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with draft.open("wb") as file:
            with zipfile.ZipFile(file, "w") as archive:
                archive.writestr(_INDEX, json.dumps(index))
                for number, array in enumerate(arrays.values()):
                    archive.writestr(str(number), array.tobytes())
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)


def read(path: Path, like: PyTree, grows: Callable[[str], bool]) -> PyTree:
    """`like` with the file's arrays. Those whose name `grows` may have any length."""
    arrays, wanted = _arrays(_as_path(path)), _named(like)
    other = f"{path} holds a result of another problem or optimiser than `like`:"
    for name in sorted(arrays.keys() ^ wanted.keys()):
        owner = "the file" if name in arrays else "`like`"
        raise ValueError(f"{other} only {owner} has `result{name}`.")

    def restored(keys: Any, leaf: Any) -> Any:
        if (name := jax.tree_util.keystr(keys)) not in wanted:
            return leaf
        found, own, first = arrays[name], _numbers(leaf), int(grows(name))
        if (found.shape[first:], found.dtype) != (own.shape[first:], own.dtype):
            raise ValueError(
                f"{other} `result{name}` is {found.dtype}{list(found.shape)} in the "
                f"file, and {own.dtype}{list(own.shape)} in `like`."
            )
        if _is_key(leaf):
            return jax.random.wrap_key_data(
                jax.device_put(found), impl=jax.random.key_impl(leaf)
            )
        if isinstance(leaf, jax.Array):
            return jax.device_put(found)
        return found if eqx.is_array(leaf) else found.item()

    return jax.tree.map_with_path(restored, like)


def _arrays(path: pathlib.Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file:
        try:
            archive = zipfile.ZipFile(file)
            index = json.loads(archive.read(_INDEX))
            if index["format"] != _FORMAT:
                raise ValueError("It has another format.")
            if index["version"] == _VERSION:
                return {
                    name: np.frombuffer(archive.read(str(number)), jnp.dtype(dtype))
                    .reshape(shape)
                    .copy()
                    for number, (name, dtype, shape) in enumerate(index["arrays"])
                }
        except (*_DAMAGE, OSError, RuntimeError) as error:
            raise ValueError(
                f"{path} was not written by `Minimum.save`, or is cut short or damaged."
            ) from error
    raise ValueError(
        f"{path} has version {index['version']} of the format, and this jaxmvd reads "
        f"version {_VERSION}. Upgrade jaxmvd."
    )
