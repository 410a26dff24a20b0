"""Random numbers from a counter-based hash.

On a CPU every `jax.random` call site costs more to compile and to run than a typical objective.
A stream here is one 32-bit word; `fork` names a new one, and a draw hashes it with a counter.
"""

import math
import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

GOLDEN = np.uint32(0x9E3779B9)  # 2^32 / golden ratio spreads consecutive counters


def stream_from(key: Array) -> Array:
    """The stream of a typed or raw JAX key."""
    return stream_of(jax.random.key_data(key))


def stream_of(words: Any) -> Array:
    stream = jnp.uint32(0)
    for word in words:
        stream = fork(stream, word)
    return stream


def fork(stream: Array, label: str | int | Array) -> Array:
    """An independent stream for each label."""
    word = np.uint32(zlib.crc32(label.encode())) if isinstance(label, str) else label
    return _mix(stream + (jnp.asarray(word).astype(jnp.uint32) + 1) * GOLDEN)


def uniform(stream: Array, shape: tuple[int, ...]) -> Array:
    """Uniform numbers strictly between 0 and 1."""
    return _uniform(stream, math.prod(shape)).reshape(shape)


@jax.jit(static_argnums=1)
def _uniform(stream: Array, size: int) -> Array:
    bits = _mix(_mix(lax.iota(jnp.uint32, size) * GOLDEN + stream) ^ stream)
    kept = min(31, jnp.finfo(jnp.result_type(float)).nmant)
    return ((bits >> (32 - kept)).astype(jnp.int32).astype(float) + 0.5) * 2.0**-kept


@jax.jit
def _mix(x: Array) -> Array:
    # The constants are those of Chris Wellons's public-domain "lowbias32" hash.
    x = (x ^ (x >> 16)) * np.uint32(0x7FEB352D)
    x = (x ^ (x >> 15)) * np.uint32(0x846CA68B)
    return x ^ (x >> 16)
