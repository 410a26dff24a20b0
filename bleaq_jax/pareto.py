"""The trade-off between a leader's several objectives."""

import math
import warnings
from typing import Any

import jax

from bleaq_jax.budget import Budget, require_number
from bleaq_jax.functions.aiming import aimed
from bleaq_jax.functions.reading import read
from bleaq_jax.internals import is_tracing
from bleaq_jax.leader.books import limits_of
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result
from bleaq_jax.runtime.fronts import run_front
from bleaq_jax.runtime.programs import on_host
from bleaq_jax.runtime.progress import progress_bar
from bleaq_jax.runtime.seeds import words_of
from bleaq_jax.settings import unguarded


@unguarded
def pareto(
    problem: Problem,
    points: int = 50,
    *,
    seed: Any = 0,
    budget: Budget | None = None,
    progress: bool = False,
) -> Result:
    """The Pareto front of a leader whose objective returns a vector.

    The points are evenly spread, include the best for each objective, and do not dominate each
    other. Each has passed the check of `solve`. Where the follower has several optimal answers
    the leader may have any of them, so points can share an `xu`.

    Ctrl-C ends the search with a warning, and the front so far is checked and returned.

    Args:
        problem: Its leader's `maximize` may be a mask, with an entry for each objective.
        points: How many to return. There are fewer if the front has no more, or if the budget
            ends before all are checked.
        seed: An integer or a JAX key.
        budget: Limits on generations, evaluations and seconds, for the whole front.
        progress: Show a bar, in a terminal or a notebook.

    Returns:
        A `Result` of NumPy arrays with an axis for the points, in rising order of the first
        objective. `upper_value` has the shape (points, objectives). If no pair is verified there
        is one row, whose `status` says why.
    """
    if is_tracing():
        raise ValueError("pareto cannot be used under jit or vmap: the size of a front varies")
    with jax.enable_x64(True):  # the host needs the digits, whatever JAX is set to
        plain = read(problem, False, several=True)
        if plain.noisy:
            raise ValueError(
                "a black box with noisy=True cannot be used with pareto, whose front would keep "
                "the lucky draws. Give solve a weighted sum of the objectives."
            )
        count = plain.upper.maximize.size
        models = on_host((plain, read(aimed(problem, count))))
    if problem.pessimistic:
        raise ValueError(
            "pessimistic cannot be used with pareto: among the follower's ties, each objective "
            "has a worst answer of its own"
        )
    require_number("points", points, least=count)
    words, limits = words_of(seed), limits_of(budget)
    seconds, generations = getattr(budget, "seconds", None), getattr(budget, "generations", None)
    with progress_bar(progress, "Compiling", "gen", generations) as bar:
        start = words, limits, seconds or math.inf, bar
        result, interrupted = run_front(problem, models, int(points), *start)
    if interrupted and not result.verified.any():
        raise KeyboardInterrupt
    if interrupted:
        warnings.warn("pareto was interrupted, and returns its front so far", stacklevel=3)
    return result
