"""One equilibrium of several followers, for `respond`: found on the host, with derivatives."""

from typing import Any

import jax
import numpy as np
from jax import Array

from bleaq_jax.follower.host.interface import upholds
from bleaq_jax.follower.traced.equilibrium import Equilibrium, with_slopes
from bleaq_jax.functions.model import Model
from bleaq_jax.method import BLEAQ
from bleaq_jax.numerics.host import complementarity
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.problem import Problem
from bleaq_jax.runtime.relay import relay
from bleaq_jax.runtime.running import follower_on_host, host_model


def equilibrium(problem: Problem, model: Model, xu: Array, start: Any, words: Any) -> Array:
    """The flat `xl`. Without a `start` it is the leader's best of those found, and is checked."""
    wide: Any = host_model(BLEAQ(), problem, model)
    found = relay(_on_host, _blank(model, xu.dtype), wide, model, xu, start, words)
    return with_slopes(model, xu, jax.device_put(found))[: model.lower.formula.outline.m]


def _on_host(wide: Model, model: Model, xu: Any, start: Any, words: Any) -> Equilibrium:
    game: Any
    xu, rng = xu.astype(float), np.random.default_rng(words)
    with follower_on_host(wide, model, xu, True) as (oracle, game):
        joint, x = game.joint, xu / game.joint.x_units
        if start is None:
            answer, evidence = game.examine(xu, None, rng)
            found = upholds(oracle, answer, evidence)
        else:
            w = np.pad(start, (0, joint.units.size - start.size)) / joint.units
            answer = game.search(xu, np.clip(w, *joint.box), 1, rng)
            found = answer.outcome == Outcome.OPTIMAL
        if not found or (point := joint.together(x, answer.z)) is None:
            return _blank(model, float)
        sides = complementarity.sides(point, joint.box)
        regular = complementarity.sensitivity(point, sides == 0)[1]
        rest = 1 / point.scales(), joint.firsts, joint.ratios, np.array(1 if regular else np.nan)
        return Equilibrium(answer.z * joint.units, sides, *rest)


def _blank(model: Model, dtype: Any) -> Equilibrium:
    outline = model.lower.formula.outline
    size, rows = outline.m + outline.rows - 1, np.arange(outline.rows - 1)
    parts = np.full(size, np.nan), np.zeros(size), np.ones(size), rows, 0 * rows, np.nan
    return Equilibrium(*(np.asarray(part, dtype) for part in parts))
