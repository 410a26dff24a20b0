"""One run from its start, or from a checkpoint, to its result."""

import math
from collections.abc import Callable
from typing import Any

import jax

from bleaq_jax.follower.interface import NotConvex
from bleaq_jax.functions.black_boxes import original_exceptions
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.reading import read
from bleaq_jax.methods.bleaq.method import BLEAQ
from bleaq_jax.methods.hosted import method as hosted
from bleaq_jax.problem import Problem
from bleaq_jax.runtime import checkpoint as checkpoints
from bleaq_jax.runtime.driving import Host, drive
from bleaq_jax.runtime.engines import Compiled, Engine, OnHost
from bleaq_jax.runtime.programs import on_host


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
            return OnHost(method, _in_float64(problem, model), trusting and method.structure)
        except NotConvex:
            return engine_for(method, problem, model, start, False)
        except _OnlyFloat32:
            pass
    return Compiled(method, model, *start)


def run(
    method: Any,
    problem: Problem,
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
    model = on_host(model)
    with original_exceptions():
        engine = engine_for(method, problem, model, start)
        if bar is not None:
            bar.set_description_str("Solving", refresh=False)
            bar.reset()
        host = Host(engine, problem, seconds, bar, callback, file)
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


class _OnlyFloat32(Exception):
    pass


def _in_float64(problem: Problem, model: Model) -> Model:
    """Pivots and certificates need the digits, whatever JAX is set to."""
    if model.upper.bounds[0].dtype.itemsize == 8:
        return model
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
