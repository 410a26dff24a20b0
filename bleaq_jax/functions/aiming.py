"""A leader with several objectives as one with a single objective, and an aim.

The aim is the reference point of an achievement function (Wierzbicki, 1980). Whatever the aim, a
minimum lies on the front, and every point of the front is the minimum for some aim. The aim is
appended to `xu` and held still, so one follower, one Ψ and one batch serve all aims, and the
follower's ties go to the aim of their own lane.
"""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions.model import Model, Side
from bleaq_jax.functions.reading import side_from

# The share of the others that is added to each objective. Without it the least of one objective
# could be needlessly bad in another; with it, a trade at worse than this rate is no trade.
AUGMENT = 1e-4
REACH = 4.0  # of an aim, in a frame in which the front spans about 0 to 1


def augmented(scaled: Any) -> Any:
    """Objectives along the last axis, in the frame."""
    return scaled + AUGMENT * scaled.sum(axis=-1, keepdims=True)


def aimed(model: Model) -> Model:
    """From a model that was read with several objectives. Its last `params` are the frame."""
    count, own = model.upper.maximize.size, model.upper.formula.outline
    params = (*model.params, np.zeros(count), np.ones(count))

    def achievement(rows: Array, aim: Array, origin: Array, span: Array) -> Array:
        scaled = (rows[:count] - origin) / span
        value = jnp.max(scaled - aim) + AUGMENT * jnp.sum(scaled)
        return jnp.concatenate([value[None], rows[count:]])

    def widened(side: Side, level: int, then: Any = lambda rows, *_: rows, **sizes: int) -> Side:
        def function(xu: Array, xl: Array, params: Any) -> Array:
            rows = side.formula.outputs(xu[: own.n], xl, (params[:-2], side.constants))
            return then(rows, xu[own.n :], *params[-2:])

        outline = side.formula.outline._replace(n=own.n + count, **sizes)
        formula, constants = side_from(function, outline, params, level)
        return side._replace(formula=formula, constants=constants)

    upper = widened(model.upper, 0, achievement, inequalities=own.inequalities - count + 1)
    low, high = (
        np.append(side, np.full(count, limit))
        for side, limit in zip(upper.bounds, (-REACH, REACH), strict=True)
    )
    whole = model.traits.integer[0] + (False,) * count, model.traits.integer[1]
    return model._replace(
        upper=upper._replace(bounds=(low, high), maximize=np.False_),
        lower=widened(model.lower, 1),
        params=params,
        traits=replace(model.traits, integer=whole),
        solver=model.solver and widened(model.solver, 0),
    )


def in_frame(model: Model, origin: np.ndarray, span: np.ndarray) -> Model:
    """An aimed model whose objectives are measured from `origin` in units of `span`."""
    return model._replace(params=(*model.params[:-2], origin, span))
