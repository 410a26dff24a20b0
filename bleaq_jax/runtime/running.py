"""One run from its start, or from a checkpoint, to its result."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np

from bleaq_jax.follower.choice import follower_for
from bleaq_jax.follower.interface import Follower, NotConvex
from bleaq_jax.functions.black_boxes import original_exceptions
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import Oracle, OutOfEvaluations, Tally
from bleaq_jax.functions.reading import read
from bleaq_jax.methods.bleaq.method import BLEAQ
from bleaq_jax.methods.hosted import method as hosted
from bleaq_jax.problem import Problem
from bleaq_jax.runtime import checkpoint as checkpoints
from bleaq_jax.runtime.driving import Host, drive
from bleaq_jax.runtime.engines import Compiled, Engine, OnHost, hosting
from bleaq_jax.runtime.programs import Binder, Clock, on_host


def runs_on_host(method: Any, model: Model) -> bool:
    if type(method) is not BLEAQ:
        return False
    return hosted.is_needed(model) or (method.reads_structure and hosted.is_better(model))


def engine_for(
    method: Any, problem: Problem, model: Model, start: Any, trusting: bool = True
) -> Engine:
    """If `trusting`, a follower that may be convex is taken to be until it shows otherwise."""
    if runs_on_host(method, model) and (trusting or hosted.is_needed(model)):
        try:
            return OnHost(
                method, _in_float64(problem, model), start[-1], trusting and method.structure
            )
        except NotConvex:
            return engine_for(method, problem, model, start, False)
        except OutOfEvaluations:
            if hosted.is_needed(model):
                raise ValueError(
                    "budget: evaluations are too few even to read this problem"
                ) from None
        except _OnlyFloat32:
            pass
    return Compiled(method, with_regions(model), *start)


def with_regions(model: Model) -> Model:
    with np.errstate(all="ignore"):
        return Oracle(model, Binder(), Tally()).with_regions()


def run(
    method: Any,
    problem: Any,
    model: Model,
    start: Any,
    *,
    seconds: float = math.inf,
    bar: Any = None,
    callback: Callable[..., Any] | None = None,
    file: checkpoints.Checkpoint | None = None,
) -> tuple[Host, Any, bool]:
    """The run's surroundings, its last state, and whether Ctrl-C was pressed."""
    # Before compiling, so that a wrong file is refused at once.
    stored = checkpoints.load(file) if file and file.path.exists() else None
    model, clock = on_host(model), Clock()  # reading a large model's matrices takes seconds
    with original_exceptions():
        engine = engine_for(method, problem, model, start)
        if bar is not None:
            bar.set_description_str("Solving", refresh=False)
            bar.reset()
        host = Host(engine, problem, seconds, bar, callback, file, clock)
        state = stored and checkpoints.exact_state(stored, engine, start)
        if state is None:
            state = engine.begin(*start)
            if file and stored:
                state = engine.resume(state, checkpoints.knowledge_in(file, stored))
        try:
            return host, *drive(host, state)
        except NotConvex:
            known = engine.knowledge(host.state)
        host.engine, host.first_step = (
            engine_for(method, problem, model, start, trusting=False),
            None,
        )
        return host, *drive(host, host.engine.resume(host.engine.begin(*start), known))


@contextmanager
def follower_on_host(
    problem: Problem, model: Model, xu: Any, trusting: bool
) -> Iterator[tuple[Oracle, Follower]]:
    """The built-in follower by itself, scaled at one `xu`."""
    try:
        model = _in_float64(problem, on_host(model))
    except _OnlyFloat32:
        raise NotConvex from None  # so that the compiled search takes over
    fixed = model.at(xu)._replace(solver=None)
    oracle = Oracle(fixed, Binder(), Tally())
    with original_exceptions(), hosting():
        yield oracle, follower_for(oracle, lambda: None, trusting)


class _OnlyFloat32(Exception):
    pass


def _in_float64(problem: Problem | None, model: Model) -> Model:
    """Pivots and certificates need the digits, whatever JAX is set to."""
    if model.upper.bounds[0].dtype.itemsize == 8:
        return model
    if problem is None:
        raise _OnlyFloat32
    try:
        with jax.enable_x64(True):
            return on_host(
                read(
                    problem,
                    model.upper.formula.outline.differentiable
                    or model.lower.formula.outline.differentiable,
                )
            )
    except TypeError as error:  # such as a loop whose carry is float32 by name
        if hosted.is_needed(model):
            error.add_note(f"{' and '.join(model.features)} need functions that work in float64")
            raise
        raise _OnlyFloat32 from error
