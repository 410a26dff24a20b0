"""Nothing bilevel. The files here serve NumPy and `jax.numpy` alike."""
