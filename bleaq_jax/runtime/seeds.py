"""Seeds of every kind as the words of a JAX key, so that all share one compiled program."""

import hashlib
from typing import Any

import jax
import numpy as np
from jax import Array

from bleaq_jax.numerics.arrays import is_key

THREEFRY = "threefry2x32"
GENERATORS = {2: THREEFRY, 4: "rbg"}  # by the number of 32-bit words in a key


def words_of(seed: Any) -> Any:
    """The words of a key, or of `jax.random.key(seed)`. On the host unless `seed` is traced."""
    if isinstance(seed, int) and not isinstance(seed, bool):
        return _integer_words(seed, 8)
    if isinstance(seed, Array | np.ndarray | np.integer):
        traced = isinstance(seed, jax.core.Tracer)
        if is_key(seed):
            if not seed.shape:
                return words_of(jax.random.key_data(seed))  # type: ignore[arg-type]
        elif seed.dtype.kind in "iu" and not seed.shape:
            if traced:
                return jax.random.key_data(jax.random.key(seed))
            return _integer_words(int(seed), seed.dtype.itemsize)
        elif seed.dtype == np.uint32 and seed.ndim == 1 and seed.size in GENERATORS:
            return seed if traced else np.asarray(seed)
    hint = "; solve_many takes several" if np.iterable(seed) and not isinstance(seed, str) else ""
    raise TypeError(f"seed must be one integer or one JAX key, not {seed!r}{hint}")


def key_of(words: Array) -> Array:
    return jax.random.wrap_key_data(words, impl=GENERATORS[len(words)])


def many_words(seeds: Any) -> np.ndarray:
    """One row of words for each seed of a sequence, or for the seeds below a count."""
    if is_key(seeds):
        if seeds.ndim != 1:
            raise TypeError("seeds must be a row of keys, as from jax.random.split(key, count)")
        seeds = jax.random.key_data(seeds)
    if isinstance(seeds, Array | np.ndarray):
        seeds = np.asarray(seeds)[()]
    if isinstance(seeds, int | np.integer) and not isinstance(seeds, bool):
        seeds = range(seeds)
    if isinstance(seeds, str | bytes) or not np.iterable(seeds):
        raise TypeError(f"seeds must be a count or a sequence of seeds, not {seeds!r}")
    rows = [words_of(seed) for seed in seeds]
    if not rows:
        raise ValueError("seeds must give at least one run")
    return np.stack(rows)


def _integer_words(seed: int, size: int) -> np.ndarray:
    """What JAX makes of an integer of `size` bytes, without the programs it compiles for that."""
    if not -(2**63) <= seed < 2**64:  # too large for JAX; hashed, so that every digit counts
        seed = int.from_bytes(hashlib.sha256(hex(seed).encode()).digest()[:8], signed=True)
    settings: Any = jax.config
    if settings.jax_default_prng_impl != THREEFRY or settings.jax_random_seed_offset:
        with jax.ensure_compile_time_eval():  # under a caller's jit too
            return np.asarray(jax.random.key_data(jax.random.key(seed)))
    high = seed >> 32 if size == 8 and settings.jax_enable_x64 else 0
    return np.array([high % 2**32, seed % 2**32], np.uint32)
