"""Whole runs, each by itself: in this process, or in whichever worker is free."""

import math
import warnings
from collections.abc import Generator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from bleaq_jax.functions.model import Model
from bleaq_jax.functions.reading import read
from bleaq_jax.judge.claims import despite_failures
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result, Status
from bleaq_jax.runtime.devices import with_params
from bleaq_jax.runtime.programs import Clock, on_host
from bleaq_jax.runtime.running import run
from bleaq_jax.runtime.supervised import supervised
from bleaq_jax.settings import applied, carried, unguarded
from bleaq_jax.text import encode
from bleaq_jax.workers.parcels import Parcel, WorkerDied
from bleaq_jax.workers.pools import as_ended


class Order(NamedTuple):
    """What tells one run of a problem from the next."""

    words: np.ndarray
    x0: Any
    limits: Any
    params: Any = None  # the leaves, if they are not the problem's own
    seconds: float = math.inf


def run_alone(method: Any, problem: Problem, model: Model, order: Order) -> tuple[Result, float]:
    """The result in NumPy arrays with flat variables, and its seconds without compiling."""
    if order.params is not None:
        params = jax.tree.unflatten(jax.tree.structure(problem.params), order.params)
        problem, model = replace(problem, params=params), with_params(model, order.params)
    with supervised(model) as supervisor:
        clock = Clock()
        host, state, interrupted = run(method, problem, model, order[:3], seconds=order.seconds)
        if interrupted:
            raise KeyboardInterrupt
        result, seconds = jax.tree.map(np.array, host.engine.finish(state)), clock()
    return despite_failures(result, supervisor.failures, supervisor.first_error), seconds


class Runner:
    """Runs one problem by one method wherever it is sent, under the JAX settings of its maker."""

    def __init__(self, method: Any, problem: Problem, batch: Any = None) -> None:
        """The model must hold for each set of params in the `batch`."""
        self.method, self.problem, self.batch = method, problem, batch
        self.settings = carried()  # a module that the worker imports may set others
        self.model: Model | None = None

    @unguarded
    def __call__(self, order: Order) -> tuple[Result, float]:
        with applied(self.settings):
            if self.model is None:
                derivatives = getattr(self.method, "derivatives", True)
                self.model = on_host(read(self.problem, derivatives, self.batch))
            return run_alone(self.method, self.problem, self.model, order)


def spread(
    workers: int | Executor, runs: Sequence[tuple[Runner, Order]]
) -> Generator[tuple[int, Result | BaseException, float], None, None]:
    """Each run's number, its result or what it raised, and its seconds, as soon as it ends."""
    parcels = {runner: Parcel(runner, "the problem") for runner in dict(runs)}
    calls = [(parcels[runner], (order,)) for runner, order in runs]
    with closing(as_ended(workers, calls)) as outcomes:
        for number, (returned, error) in outcomes:
            outcome, seconds = returned if error is None else (error, math.nan)
            yield number, outcome, seconds


def completed(
    parts: dict[int, Result], lost: dict[int, str], total: int, interrupted: bool
) -> list[Result]:
    """The parts in order, with a blank for each run that Ctrl-C or a dead worker has cost.

    A part has its runs along a first axis, and is known by the number of the first.
    """
    if not parts:
        raise WorkerDied(f"no run has ended: {lost[0]}")
    ended = {first + i for first, part in parts.items() for i in range(len(part.status))}
    if len(ended) < total:
        cause = "solve_many was interrupted" if interrupted else "workers died"
        warnings.warn(
            f"{cause}: {len(ended)} of {total} runs have ended, and the others are NaN, with the "
            "status STOPPED",
            stacklevel=5,
        )
        like = jax.tree.map(lambda leaf: leaf[:1], next(iter(parts.values())))
        parts = parts | {i: _unfinished(like, lost.get(i, "")) for i in set(range(total)) - ended}
    return [parts[first] for first in sorted(parts)]


def _unfinished(like: Result, error: str) -> Result:
    def blank(leaf: np.ndarray) -> np.ndarray:
        return np.full_like(leaf, np.nan if leaf.dtype.kind == "f" else 0)

    result = jax.tree.map(blank, like)
    return replace(
        result,
        status=np.full_like(like.status, Status.STOPPED),
        derivatives=like.derivatives,
        optima=result.optima._replace(gain_left=np.full_like(like.optima.gain_left, np.inf)),
        broken=result.broken._replace(level=np.full_like(like.broken.level, -1)),
        failures=np.full_like(like.failures, bool(error)),
        _first_error=encode(error, np.shape(like.status)),
    )
