"""The loop around `init` and `step`."""

from typing import Any

import jax
import numpy as np
from jax import Array, lax

from bleaq_jax.budget import Budget
from bleaq_jax.callbacks import original_exceptions
from bleaq_jax.compilation import compiled
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result, tidy
from bleaq_jax.run import Limits, Method, limits_of
from bleaq_jax.upper.bleaq import BLEAQ


def solve(
    problem: Problem,
    method: Method = BLEAQ(),
    *,
    seed: Any = 0,
    x0: Any = None,
    budget: Budget | None = None,
) -> Result:
    with original_exceptions():
        state = begin(method, problem, np.array([0, seed], np.uint32), x0, limits_of(budget))
        state = advance(method, problem, state, np.int32(2**30))
        return tidy(finish(method, problem, state))


@compiled
def begin(method: Method, problem: Problem, key: Array, x0: Any, limits: Limits) -> Any:
    return method.init(problem, key, x0=x0, budget=limits)


@compiled
def advance(method: Method, problem: Problem, state: Any, rounds: Array) -> Any:
    """Step until the run is done, or has taken `rounds` steps since it began."""
    return lax.while_loop(
        lambda state: ~state.run.done & (state.run.rounds < rounds),
        lambda state: method.step(problem, state),
        state,
    )


@compiled
def finish(method: Method, problem: Problem, state: Any) -> Result:
    return method.result(problem, state)
