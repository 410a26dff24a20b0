"""Descents, QPs, operators and random numbers that JAX can compile."""
