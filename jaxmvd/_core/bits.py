"""Counter-based noise: a Threefry hash that XLA can fuse and vectorise."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Key, UInt32

Words = tuple[UInt32[Array, "..."], UInt32[Array, "..."]]

_ROTATIONS = (13, 15, 26, 6, 17, 29, 16, 24)
_PARITY = np.uint32(0x1BD11BDA)

# `jax.random.split` and `fold_in` hash a key with counters whose first word is 0.
# Each other use of a key has its own first word, so that no two uses collide.
DRAW, SAMPLER, METHOD, CONVERSION, TRIPLE, PAIRS, PILOT = (
    np.uint32(0x9E3779B9 + i) for i in range(7)
)


@jax.jit
def threefry(key: Words, first: ArrayLike, second: ArrayLike) -> Words:
    """Threefry-2x32 with 20 rounds. JAX's own compiles to a slow loop on CPU."""
    schedule = (key[0], key[1], key[0] ^ key[1] ^ _PARITY)
    left = schedule[0] + jnp.asarray(first, jnp.uint32)
    right = schedule[1] + jnp.asarray(second, jnp.uint32)
    left, right = jnp.broadcast_arrays(left, right)
    for index in range(20):
        turn = _ROTATIONS[index % 8]
        left = lax.add(left, right)
        high = lax.shift_left(right, np.uint32(turn))
        low = lax.shift_right_logical(right, np.uint32(32 - turn))
        right = lax.bitwise_xor(lax.bitwise_or(high, low), left)
        if index % 4 == 3:
            block = index // 4 + 1
            left = left + schedule[block % 3]
            right = right + (schedule[(block + 1) % 3] + np.uint32(block))
    return left, right


def mix(word: UInt32[Array, "..."]) -> UInt32[Array, "..."]:
    """The bijection that ends MurmurHash3: each bit of it depends on all of `word`."""
    word = (word ^ (word >> 16)) * np.uint32(0x85EBCA6B)
    word = (word ^ (word >> 13)) * np.uint32(0xC2B2AE35)
    return word ^ (word >> 16)


def streams(key: Key[Array, "*batch"], shape: tuple[int, ...], use: Any) -> Words:
    """Two independent words for each key and each position of `shape`."""
    data = jax.random.key_data(key)
    column = key.shape + (1,) * len(shape)
    position = jnp.arange(int(np.prod(shape)), dtype=jnp.uint32).reshape(shape)
    words = data[..., 0].reshape(column), data[..., 1].reshape(column)
    return threefry(words, use, position)


def uniform(words: Words, dtype: Any) -> Float[Array, "..."]:
    """A uniform on the open interval (0, 1), resolved to 2^-64 next to 0.

    Every law maps small uniforms to its rare large outcomes, so that a probability
    of 1e-12 is honoured in float32.
    """
    high, low = (word.astype(dtype) for word in words)
    value = (high + (low + 0.5) * 2.0**-32) * 2.0**-32
    return jnp.minimum(value, 1 - jnp.finfo(dtype).epsneg)


def unspent(value: Any) -> Any:
    """`value`. If it is a key, JAX's check of keys takes it for a new one."""
    dtype = getattr(value, "dtype", np.uint32)
    return (
        jax.random.clone(value) if jnp.issubdtype(dtype, jax.dtypes.prng_key) else value
    )


def as_key(key: Any) -> Key[Array, ""]:
    """One key of any style or implementation, as a typed Threefry key."""
    dtype = getattr(key, "dtype", None)
    if dtype is not None and dtype == np.uint32 and key.ndim >= 1:
        key = jax.random.wrap_key_data(key)
    elif dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key):
        raise TypeError(
            f"`key` must be a JAX random key, but got {key!r}. "
            "Make one from a seed with `jax.random.key(seed)`."
        )
    if key.shape != ():
        raise ValueError(
            f"`key` must be a single key, but has shape {key.shape}. "
            "Use `jax.vmap` to map over several keys."
        )
    if jax.random.key_impl(key) == "threefry2x32":
        return key
    data = jax.random.key_data(key)
    words = data[0], data[1]
    for word in data[2:]:
        words = threefry(words, CONVERSION, word)
    return wrap(words)


def wrap(words: Words) -> Key[Array, "..."]:
    """The Threefry keys whose data are `words`."""
    return jax.random.wrap_key_data(jnp.stack(words, axis=-1), impl="threefry2x32")
