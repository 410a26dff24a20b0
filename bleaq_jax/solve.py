"""One run of one problem."""

import math
import warnings
from collections.abc import Callable, Hashable
from typing import Any

from bleaq_jax.budget import Budget
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.reading import read
from bleaq_jax.internals import is_tracing
from bleaq_jax.judge.claims import despite_failures
from bleaq_jax.leader.books import limits_of
from bleaq_jax.leader.traced.bookkeeping import Method
from bleaq_jax.method import BLEAQ
from bleaq_jax.numerics.box import flatten
from bleaq_jax.problem import Problem, shaped_like
from bleaq_jax.result import Result, shaped, tidy
from bleaq_jax.runtime import checkpoint as checkpoints
from bleaq_jax.runtime.progress import Generation, progress_bar, show
from bleaq_jax.runtime.running import run
from bleaq_jax.runtime.seeds import words_of
from bleaq_jax.runtime.supervised import require_pure, supervised
from bleaq_jax.runtime.transformed import transformed_run
from bleaq_jax.settings import unguarded
from bleaq_jax.storage import PathLike, as_path
from bleaq_jax.workers.pools import Workers

WORTH_KEEPING = 1.0  # seconds; Ctrl-C passes through a younger solve, so it can end a loop of them


@unguarded
def solve(
    problem: Problem,
    method: Method = BLEAQ(),
    *,
    seed: Any = 0,
    x0: Any = None,
    budget: Budget | None = None,
    progress: bool = False,
    callback: Callable[[Generation], Any] | None = None,
    checkpoint: PathLike | None = None,
    workers: Workers = None,
) -> Result:
    """Solve a bilevel problem, and check the answer.

    Under `jax.jit` and `jax.vmap` it runs the same search, through a callback if that is on the
    host. A budget in seconds, `progress`, `callback` and `checkpoint` are refused there.
    `jax.grad` gives the slopes of `xu`, `xl` and both values in `params` and the bounds; they are
    NaN without `success`.

    Ctrl-C ends the run with a warning and returns the best point so far, with status `STOPPED`.
    It raises `KeyboardInterrupt` as usual while compiling, and in the first second of a solve
    that has none of those options.

    Args:
        problem: The leader and the follower.
        method: How to search.
        seed: An integer or a JAX key; `k` is the same as `jax.random.key(k)`.
        x0: A guess at `xu`, which joins the first population.
        budget: Limits on generations, evaluations and seconds.
        progress: Show a bar, in a terminal or a notebook.
        callback: Called with a `Generation` after each one. It returns True to stop the run.
        checkpoint: A file in which to keep the run's state. If it exists the run goes on from
            there, and ends exactly as an unbroken run would.
        workers: A number of local processes, or a `concurrent.futures.Executor`, to share the
            calls of black boxes. The answer does not depend on them.
    """
    model = model_for(problem, method)
    words, limits = words_of(seed), limits_of(budget)
    x0 = None if x0 is None else shaped_like(problem.upper, x0, "x0")
    start = words, None if x0 is None else flatten(x0), limits
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one Generation, not {callback!r}")
    seconds = getattr(budget, "seconds", None)
    options = {
        "a budget in seconds": seconds is not None,
        "progress": bool(progress),
        "callback": callback is not None,
        "checkpoint": checkpoint is not None,
    }
    if is_tracing():
        if asked := [name for name, given in options.items() if given]:
            raise ValueError(
                f"{' and '.join(asked)} cannot be used under jit or vmap, where a run is a pure "
                "function. Call solve directly, or limit generations or evaluations."
            )
        require_pure(model, workers)
        return shaped(transformed_run(method, problem, model, *start), problem)

    file, generations = None, getattr(budget, "generations", None)
    if checkpoint is not None:
        path = as_path(checkpoint, "checkpoint")
        file = checkpoints.checkpoint_of(path, method, problem, words, x0, limits)
    with (
        supervised(model, workers) as supervisor,
        progress_bar(progress, "Compiling", "gen", generations) as bar,
    ):
        file = file and file._replace(supervisor=supervisor)
        surroundings: Any = {"seconds": seconds or math.inf, "callback": callback, "file": file}
        host, state, interrupted = run(method, problem, model, start, bar=bar, **surroundings)
        if interrupted and not any(options.values()) and host.elapsed < WORTH_KEEPING:
            raise KeyboardInterrupt
        result = host.result(state)
        result = tidy(despite_failures(result, supervisor.failures, supervisor.first_error))
        if bar is not None:
            show(bar, result)
    if interrupted:
        warnings.warn("solve was interrupted, and returns its best point so far", stacklevel=3)
    return result


def model_for(problem: Problem, method: Any, batch: Any = None) -> Model:
    """Read the problem as it is now, with derivatives if the method may use them."""
    require_method(method)
    model = read(problem, getattr(method, "derivatives", True), batch)
    if model.kinds and not model.lower.formula.outline.differentiable:
        raise ValueError("several followers need a method with derivatives, such as BLEAQ()")
    return model


def require_method(method: Any) -> None:
    if isinstance(method, type):
        raise TypeError(f"method must be an instance, such as {method.__name__}(), not the class")
    if not all(callable(getattr(method, name, None)) for name in ("init", "step", "result")):
        raise TypeError(f"method must be a method such as BLEAQ(), not {method!r}")
    if not isinstance(method, Hashable):
        raise TypeError(f"method must be hashable: make {type(method).__name__} a frozen dataclass")
