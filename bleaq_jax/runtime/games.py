"""One equilibrium of several followers, for `respond`: found on the host, with derivatives."""

from typing import Any

import jax
import numpy as np
from jax import Array

from bleaq_jax.follower.choice import game_for
from bleaq_jax.follower.host.games.game import Game
from bleaq_jax.follower.host.games.joint import Joint
from bleaq_jax.follower.host.interface import NotConvex, upholds
from bleaq_jax.follower.traced.equilibrium import Equilibrium, with_slopes
from bleaq_jax.functions import players
from bleaq_jax.functions.model import Model
from bleaq_jax.method import BLEAQ
from bleaq_jax.numerics.host import complementarity
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.problem import Problem
from bleaq_jax.runtime.relay import relay
from bleaq_jax.runtime.running import follower_on_host, host_model


def equilibrium(problem: Problem, model: Model, xu: Array, start: Any, words: Any) -> Array:
    """The flat `xl`. Without a `start` it is the leader's best of those found, and is checked."""
    if obstacle := players.obstacle_to_game(model):
        raise ValueError(f"respond does not take several followers with {obstacle}; verify does")
    wide: Any = host_model(BLEAQ(), problem, model)
    found = relay(_on_host, _blank(model, xu.dtype), wide, model, xu, start, words)
    return with_slopes(model, xu, jax.device_put(found))[: model.lower.formula.outline.m]


def _on_host(
    wide: Model, model: Model, xu: Any, start: Any, words: Any, trusting: bool = True
) -> Equilibrium:
    follower: Any
    xu, rng = xu.astype(float), np.random.default_rng(words)
    try:
        with follower_on_host(wide, model, xu, trusting) as (oracle, follower):
            game = follower if isinstance(follower, Game) else game_for(oracle, trusting)
            joint, x = game.joint, xu / game.joint.x_units
            if start is None:
                answer, evidence = follower.examine(xu, None, rng)
                found = upholds(oracle, answer, evidence)
            else:
                answer = game.search(xu, joint.start_at(start), 1, rng)
                found = answer.outcome == Outcome.OPTIMAL
            if not found:
                return _blank(model, float)
            if start is None and follower is not game:  # the kinks' shares are yet to be found
                w = joint.start_at(np.append(answer.xl, follower.multipliers(answer)))
                point = joint.solved(x, w)[0]
                w[joint.m :] = point.w[joint.m :] if point else np.nan
                return _differentiable(joint, x, w)
            return _differentiable(joint, x, answer.z)
    except NotConvex:
        return _on_host(wide, model, xu, start, words, False)


def _differentiable(joint: Joint, x: np.ndarray, w: np.ndarray) -> Equilibrium:
    if (point := joint.together(x, w)) is None:
        return _blank(joint.oracle.model, float)._replace(w=w * joint.units)
    sides = complementarity.sides(point, joint.box)
    regular = complementarity.sensitivity(point, sides == 0)[1]
    rest = 1 / point.scales(), joint.firsts, joint.ratios, np.array(1 if regular else np.nan)
    return Equilibrium(w * joint.units, sides, *rest)


def _blank(model: Model, dtype: Any) -> Equilibrium:
    size = players.size_of(model)
    rows = np.arange(size - model.lower.formula.outline.m)
    parts = np.full(size, np.nan), np.zeros(size), np.ones(size), rows, 0 * rows, np.nan
    return Equilibrium(*(np.asarray(part, dtype) for part in parts))
