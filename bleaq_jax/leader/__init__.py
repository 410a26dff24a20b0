"""The leader's search. The files here are its rules, for NumPy and `jax.numpy` alike."""
