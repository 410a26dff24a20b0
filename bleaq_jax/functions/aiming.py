"""A leader with several objectives as one with a single objective, and an aim.

The aim is the reference point of an achievement function (Wierzbicki, 1980). Whatever the aim, a
minimum lies on the front, and every point of the front is the minimum for some aim. The aim is
appended to `xu` and held still, so one follower, one Ψ and one batch serve all aims, and the
follower's ties go to the aim of their own lane.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions.model import Model
from bleaq_jax.numerics.box import flatten, unflatten
from bleaq_jax.problem import Level, Mask, Problem

# The share of the others that is added to each objective. Without it the least of one objective
# could be needlessly bad in another; with it, a trade at worse than this rate is no trade.
AUGMENT = 1e-4
REACH = 4.0  # of an aim, in a frame in which the front spans about 0 to 1


def augmented(scaled: Any) -> Any:
    """Objectives along the last axis, in the frame."""
    return scaled + AUGMENT * scaled.sum(axis=-1, keepdims=True)


def aimed(problem: Problem, count: int) -> Problem:
    """For a leader with so many objectives. Its `xu` is flat, and its `params` end in the frame."""
    upper, like = problem.upper, problem.upper.bounds[0]
    n, signs = flatten(like).size, np.where(upper.maximize, -1.0, np.ones(count))

    def unaimed(function: Any) -> Any:
        def call(xu: Array, xl: Any, params: Any, *rest: Any) -> Any:
            own = () if problem.params is None else params[:1]
            return function(unflatten(xu[:n], like), xl, *own, *rest)

        return None if function is None else call

    def achievement(xu: Array, xl: Any, params: Any, *rest: Any) -> Array:
        values = _as_vector(unaimed(upper.objective)(xu, xl, params, *rest))
        scaled = (signs * values - params[1]) / params[2]
        return jnp.max(scaled - xu[n:]) + AUGMENT * jnp.sum(scaled)

    def widened(level: Level) -> Level:
        roles = "objective", "ineq", "eq", "solver"
        return replace(level, **{role: unaimed(getattr(level, role)) for role in roles})

    low, high = (np.asarray(flatten(side)) for side in upper.bounds)
    leader = replace(
        widened(upper),
        objective=achievement,
        bounds=(np.append(low, [-REACH] * count), np.append(high, [REACH] * count)),
        maximize=False,
        integer=upper.integer and Mask(upper.integer + (False,) * count),
    )
    lower = jax.tree.map(widened, problem.lower, is_leaf=lambda node: isinstance(node, Level))
    params = problem.params, np.zeros(count), np.ones(count)
    return replace(problem, upper=leader, lower=lower, params=params)


def _as_vector(returned: Any) -> Array:
    parts = returned if isinstance(returned, list | tuple) else [returned]
    return jnp.concatenate([jnp.ravel(jnp.asarray(part, float)) for part in parts])


def in_frame(model: Model, origin: np.ndarray, span: np.ndarray) -> Model:
    """An aimed model whose objectives are measured from `origin` in units of `span`."""
    return model._replace(params=(*model.params[:-2], origin, span))
