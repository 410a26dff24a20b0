"""Test problems with known optima: SMD1-12, TP1-10 and the BLEAQ paper's Example 1."""

from bleaq_jax.suites.case import Case, Published
from bleaq_jax.suites.catalogue import NAMES, by_name
from bleaq_jax.suites.smd import smd
from bleaq_jax.suites.tp import example1, tp

__all__ = ["NAMES", "Case", "Published", "by_name", "example1", "smd", "tp"]
