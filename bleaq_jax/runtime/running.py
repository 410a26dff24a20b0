"""One run from its start, or from a checkpoint, to its result."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bleaq_jax.follower.choice import account_of, follower_for, solves_on_host, with_convexity
from bleaq_jax.follower.host.interface import Follower, NotConvex, Unsolved
from bleaq_jax.functions import regions
from bleaq_jax.functions.black_boxes import original_exceptions
from bleaq_jax.functions.extent import as_given
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import EvaluationCounter, Oracle, OutOfEvaluations
from bleaq_jax.functions.reading import read
from bleaq_jax.method import BLEAQ
from bleaq_jax.numerics.host.simplex import never
from bleaq_jax.problem import Problem
from bleaq_jax.runtime import checkpoint as checkpoints
from bleaq_jax.runtime.driving import Host, begun, drive
from bleaq_jax.runtime.engines import Compiled, Engine, OnHost, hosting
from bleaq_jax.runtime.programs import Binder, Clock, on_host

# Why a follower's structure is not used, whatever its formulas are.
SWITCHED_OFF = "the method's settings switch that off"
NOT_CONVEX = "convexity failed at some xu"
TOO_FEW = "too few evaluations to read its matrices"
ONLY_FLOAT32 = "the functions work only in float32"


def runs_on_host(method: Any, model: Model) -> bool:
    return type(method) is BLEAQ and solves_on_host(model, not _doubt_of(method, model))


def for_device(method: Any, model: Model) -> Model:
    """The model as a compiled search takes it: with its follower's convexity, if that is of use."""
    reads = type(method) is BLEAQ and not _doubt_of(method, model)
    return with_convexity(model) if reads else model


def device_account(method: Any, model: Model, doubt: str = "") -> str:
    """How a compiled search solves the follower."""
    if type(method) is not BLEAQ:
        return "on the device, by the method's own search"
    # Without another doubt, only float32 keeps a problem for the host from going there.
    narrow = ONLY_FLOAT32 if not _is_float64(model) and runs_on_host(method, model) else ""
    return account_of(model, doubt or _doubt_of(method, model) or narrow)


def host_model(method: Any, problem: Problem, model: Model) -> Model | None:
    """What the host would work on, for a problem that may hold traced values; else None.

    If it had to be read again, its bounds are the problem's own and not yet flat: making them so
    would put float64 into a caller's program that is in float32.
    """
    if not runs_on_host(method, model):
        return None
    if _is_float64(model):
        return model
    levels = problem.upper, problem.lower
    upper, lower = jax.tree.map(lambda bound: np.zeros(bound.shape), levels)
    try:
        wide = _read_again(replace(problem, upper=upper, lower=lower), model)
    except _OnlyFloat32:
        return None
    return wide.with_bounds(*(level.bounds for level in levels))


def engine_for(
    method: Any, problem: Problem | Model | None, model: Model, start: Any, doubt: str = ""
) -> Engine:
    """Without a `doubt`, a follower that may be convex is taken to be until it shows otherwise."""
    if runs_on_host(method, model) and (model.features or not doubt):
        try:
            wide = _in_float64(problem, model)
            return OnHost(method, wide, start[-1], doubt or _doubt_of(method, model))
        except NotConvex as error:
            return engine_for(method, problem, model, start, str(error) or NOT_CONVEX)
        except OutOfEvaluations:
            if model.features:
                raise ValueError(
                    "budget: evaluations are too few even to read this problem"
                ) from None
            doubt = TOO_FEW
        except _OnlyFloat32:
            doubt = ONLY_FLOAT32
    model.require_plain()
    if doubt in ("", NOT_CONVEX, Unsolved.REASON):
        staged = for_device(method, model)
        # A proof still holds where the host's solver has failed, as at the tip of a cone.
        model = staged if not doubt or (staged.convex and staged.convex.proved) else model
    narrowed, spent = with_regions(model)
    account = device_account(method, model, doubt)
    return Compiled(method, narrowed, *start, spent=spent, account=account)


def with_regions(model: Model) -> tuple[Model, np.ndarray]:
    """The model for a compiled search, and the evaluations that it took to find its regions."""
    oracle = Oracle(model, Binder(), EvaluationCounter())
    with np.errstate(all="ignore"):
        return regions.with_regions(oracle), oracle.counter.counts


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
    """The run's surroundings, its last state, and whether Ctrl-C was pressed.

    In place of the problem it takes its model in float64, or None if there is none.
    """
    # Before compiling, so that a wrong file is refused at once.
    stored = checkpoints.load(file) if file and file.path.exists() else None
    model, clock = on_host(model), Clock()  # reading a large model's matrices takes seconds
    with original_exceptions():
        doubt = stored.doubt if stored else ""
        engine = engine_for(method, problem, model, start, doubt)
        file = file and file._replace(doubt=doubt)
        if bar is not None:
            bar.set_description_str("Solving", refresh=False)
            bar.reset()
        host = Host(engine, problem, seconds, bar, callback, file, clock)
        state = stored and checkpoints.exact_state(stored, engine, start)
        if state is None:
            state, in_time = begun(host, *start)
            if not in_time:
                return host, state, False
            if file and stored:
                state = engine.resume(state, checkpoints.knowledge_in(file, stored))
        try:
            return host, *drive(host, state)
        except NotConvex as error:
            known, doubt = engine.knowledge(host.state), str(error) or NOT_CONVEX
        host.engine, host.first_step = engine_for(method, problem, model, start, doubt), None
        host.file = file and file._replace(doubt=doubt)
        return host, *drive(host, host.engine.resume(host.engine.begin(*start), known))


@contextmanager
def follower_on_host(
    problem: Problem | Model, model: Model, xu: Any, trusting: bool
) -> Iterator[tuple[Oracle, Follower]]:
    """The built-in follower by itself, scaled at one `xu`."""
    try:
        model = _in_float64(problem, on_host(model))
    except _OnlyFloat32:
        raise NotConvex from None  # so that the compiled search takes over
    fixed = model.at(xu)._replace(solver=None)
    oracle = Oracle(fixed, Binder(), EvaluationCounter())
    with original_exceptions(), hosting():
        oracle.units[: len(xu)] = as_given(*model.upper.bounds, len(xu)).units
        yield oracle, follower_for(oracle, never, trusting)


class _OnlyFloat32(Exception):
    pass


def _doubt_of(method: BLEAQ, model: Model) -> str:
    """Switching a part off asks for the compiled search, which cannot take a feature."""
    reads = method.structure and method.derivatives if model.features else method.reads_structure
    return "" if reads else SWITCHED_OFF


def _is_float64(model: Model) -> bool:
    return model.upper.bounds[0].dtype.itemsize == 8


def _in_float64(problem: Problem | Model | None, model: Model) -> Model:
    """Pivots and certificates need the digits, whatever JAX is set to."""
    if _is_float64(model):
        return model
    if problem is None:
        raise _OnlyFloat32
    with jax.enable_x64(True):
        return on_host(_read_again(problem, model))


def _read_again(problem: Problem | Model, model: Model) -> Model:
    try:
        with jax.enable_x64(True):
            return read(problem, any(side.formula.outline.differentiable for side in model.sides))
    except TypeError as error:  # such as a loop whose carry is float32 by name
        if model.features:
            error.add_note(f"{' and '.join(model.features)} need functions that work in float64")
            raise
        raise _OnlyFloat32 from error
