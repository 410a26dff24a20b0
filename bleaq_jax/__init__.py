"""Bilevel optimisation on JAX: state a `Problem`, then `solve` it."""

from bleaq_jax import plot, suites
from bleaq_jax.budget import Budget
from bleaq_jax.formats.instance import read_mps
from bleaq_jax.functions.black_boxes import black_box
from bleaq_jax.many import solve_many
from bleaq_jax.method import BLEAQ
from bleaq_jax.paper.methods import Nested
from bleaq_jax.pareto import pareto
from bleaq_jax.problem import Level, Problem
from bleaq_jax.respond import respond
from bleaq_jax.result import Check, Result, Status, Structure
from bleaq_jax.runtime.progress import Generation
from bleaq_jax.solve import solve
from bleaq_jax.studies.running import study
from bleaq_jax.verify import verify

__all__ = [
    "BLEAQ",
    "Budget",
    "Check",
    "Generation",
    "Level",
    "Nested",
    "Problem",
    "Result",
    "Status",
    "Structure",
    "black_box",
    "pareto",
    "plot",
    "read_mps",
    "respond",
    "solve",
    "solve_many",
    "study",
    "suites",
    "verify",
]
