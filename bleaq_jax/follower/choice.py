"""Which follower a model gets. This is decided here, once, from its description."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.follower import whole
from bleaq_jax.follower.convex import Convex
from bleaq_jax.follower.exact import Exact
from bleaq_jax.follower.interface import Follower
from bleaq_jax.follower.own import Own
from bleaq_jax.follower.pessimistic import Pessimistic
from bleaq_jax.follower.searched import Searched
from bleaq_jax.follower.system import System
from bleaq_jax.follower.tree import Tree
from bleaq_jax.functions.derived import with_integers_given
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics import lattice
from bleaq_jax.result import Check, Structure

NEWTON_SIZES = (
    8,
    1000,
)  # variables. With fewer a matrix needs no Hessian, and more cannot afford one
TRIED_ALL = {"traced": 2**14, "mixed": 32}  # assignments, where branch and bound is the other way
MUST_TRY_ALL = {
    "traced": 2**20,
    "black box": 2**12,
    "mixed": 2**12,
}  # and where nothing else is exact


def structure_in(model: Model) -> Structure:
    """What the follower's tape proves. Whether a quadratic is convex depends on the data."""
    formula = model.lower.formula
    if not formula.outline.differentiable:
        return Structure.GENERAL
    found = degrees_of(formula)
    if found.powers[0] > 2 or found.powers[1:].max(initial=0) > 1:
        return Structure.GENERAL
    if found.kinks:
        return Structure.PIECEWISE_QUADRATIC if found.powers[0] == 2 else Structure.PIECEWISE_LINEAR
    return Structure.QUADRATIC if found.powers[0] == 2 else Structure.LINEAR


def suits_newton(model: Model) -> bool:
    """Whether the follower is smooth, has linear constraints, and has equalities or a matrix
    that couple its variables."""
    formula, outline = model.lower.formula, model.lower.formula.outline
    if not outline.differentiable or outline.m > NEWTON_SIZES[1]:
        return False
    found = degrees_of(formula)
    coupled = outline.equalities > 0 or (found.coupled and outline.m > NEWTON_SIZES[0])
    return (
        coupled and found.continuous and not found.kinked and found.powers[1:].max(initial=0) <= 1
    )


def follower_for(oracle: Oracle, halted: Callable[[], Any], trusting: bool) -> Follower:
    """If `trusting`, a follower that may be convex is taken to be, until it raises `NotConvex`."""

    def built_in(oracle: Oracle, wide: bool = False) -> Follower:
        if any(oracle.model.traits.integer[1]):
            return _with_integers(oracle, built_in, halted, trusting, wide)
        # Ties go to the leader by a descent, for which it needs derivatives.
        if trusting and oracle.model.upper.formula.outline.differentiable:
            if structure_in(oracle.model) != Structure.GENERAL:
                return Exact(oracle, halted, wide)
            if suits_newton(oracle.model):
                return Exact(oracle, halted, wide, Searched(oracle, wide))
        return Searched(oracle, wide)

    if "solver" in oracle.model.features:
        return Own(oracle, lambda: built_in(oracle))
    if oracle.model.traits.pessimistic:
        return Pessimistic(oracle, lambda oracle: built_in(oracle, wide=True))
    return built_in(oracle)


def _with_integers(
    oracle: Oracle, built_in: Any, halted: Callable[[], Any], trusting: bool, wide: bool
) -> Follower:
    model, mask = oracle.model, np.array(oracle.model.traits.integer[1])
    low, high = (side[mask] for side in model.lower.bounds)
    inner = None if mask.all() else built_in(oracle.about(with_integers_given(model)), wide)
    kind = "mixed" if inner else "black box" if model.lower.formula.tape.callbacks else "traced"
    branches = trusting and structure_in(model) != Structure.GENERAL
    if lattice.count(low, high) <= (TRIED_ALL if branches else MUST_TRY_ALL)[kind]:
        proved = inner is None or inner.proves
        check = Check.ENUMERATION if proved else Check.SEARCH
        return whole.Whole(oracle, whole.every_assignment(low, high), check, inner, wide)
    if branches:
        tree = Tree(Convex(System(oracle), halted), wide)
        return whole.Whole(oracle, tree, Check.BRANCH_AND_BOUND, inner, wide)
    if inner is None:
        return whole.Whole(oracle, whole.local_search(oracle, halted), Check.SEARCH, None, wide)
    raise ValueError(
        f"lower level: integer gives over {MUST_TRY_ALL['mixed']:,} assignments beside continuous "
        "variables, which is supported only for a linear or convex quadratic follower"
    )
