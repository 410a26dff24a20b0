"""Bilevel optimisation on JAX: state a `Problem`, then `solve` it."""

from bleaq_jax import suites
from bleaq_jax.budget import Budget
from bleaq_jax.callbacks import black_box
from bleaq_jax.problem import Level, Problem
from bleaq_jax.result import Result, Status
from bleaq_jax.solve import solve
from bleaq_jax.upper.bleaq import BLEAQ

__all__ = [
    "BLEAQ",
    "Budget",
    "Level",
    "Problem",
    "Result",
    "Status",
    "black_box",
    "solve",
    "suites",
]
