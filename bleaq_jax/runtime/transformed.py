"""One run under `jit`, `vmap` or `grad`, by the search that it would get outside them.

The exception is a convex follower in a program for an accelerator, which never leaves the device.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from bleaq_jax.fitted import Psi
from bleaq_jax.functions.model import Convexity, Model
from bleaq_jax.internals import is_tracing
from bleaq_jax.leader.books import Limits, in_lockstep
from bleaq_jax.leader.traced import statics
from bleaq_jax.leader.traced.bookkeeping import Method
from bleaq_jax.numerics import psi
from bleaq_jax.numerics.box import box_of
from bleaq_jax.problem import Multipliers, Problem
from bleaq_jax.result import (
    Derivatives,
    Evaluations,
    History,
    Players,
    Result,
    Status,
    with_lower_solve,
)
from bleaq_jax.runtime.engines import whole_run
from bleaq_jax.runtime.programs import on_host
from bleaq_jax.runtime.relay import relay
from bleaq_jax.runtime.running import device_account, for_device, host_model, run, runs_on_host
from bleaq_jax.settings import unguarded


def transformed_run(
    method: Method, problem: Problem, model: Model, words: Any, x0: Any, limits: Limits
) -> Result:
    """A result with flat variables, whose slopes come from the optimality conditions."""
    convex = for_device(method, model).convex
    if (wide := host_model(method, problem, model)) is not None:
        blank = _blank(method, model, limits)
        points = len(blank.psi._fit.inputs)
        search = partial(_padded_run, method, points)
        staged = partial(_convex_run, method, points, convex) if convex else None
        result = relay(search, blank, wide, model, words, x0, limits, elsewhere=staged)
        return _with_slopes(model, result)

    model.require_no_hidden_tracers()
    fixed = jax.lax.stop_gradient(model)
    x0 = jax.lax.stop_gradient(x0) if isinstance(x0, jax.core.Tracer) else x0
    result = _unless_staged(method, fixed, words, x0, limits)
    if result is None:  # the caller may inspect its loops, lower it for any device, or batch it
        kept = None if runs_on_host(method, model) else convex  # as outside, if only float32 works
        result = _staged_run(method, fixed._replace(convex=kept), words, x0, limits)
    return _with_slopes(model, result)


def with_points(result: Result, count: int) -> Result:
    """Pad the fit of Ψ, of one run or many. Points with no coefficients change nothing."""
    fit = result.psi._fit
    more = [(0, 0)] * (fit.inputs.ndim - 2) + [(0, count - fit.inputs.shape[-2]), (0, 0)]
    xp = jnp if isinstance(fit.inputs, jax.core.Tracer) else np
    inputs, coefficients = (xp.pad(xp.asarray(x), more) for x in (fit.inputs, fit.coefficients))
    fit = fit._replace(inputs=inputs, coefficients=coefficients)
    return replace(result, psi=replace(result.psi, _fit=fit))


def _plain_run(method: Method, wide: Model | None, model: Model, *start: Any) -> Result:
    host, state, interrupted = run(method, wide, model, on_host(start))
    if interrupted:
        raise KeyboardInterrupt
    return host.engine.finish(state)


def _padded_run(method: Method, points: int, *arguments: Any) -> Result:
    return with_points(_plain_run(method, *arguments), points)


def _staged_run(method: Method, model: Model, words: Any, x0: Any, limits: Limits) -> Result:
    result = whole_run(method, model, words, x0, in_lockstep(limits))
    return with_lower_solve(result, device_account(method, model))


def _convex_run(
    method: Method, points: int, convex: Convexity, model: Model, *start: Any
) -> Result:
    return with_points(_staged_run(method, model._replace(convex=convex), *start), points)


def _blank(method: Any, model: Model, limits: Limits) -> Result:
    """The result for invalid bounds. It also fixes the shapes and types of any other."""
    outline = model.lower.formula.outline
    xu, xl, ineq, eq, values = (
        np.full(size, np.nan)
        for size in (*outline[:2], outline.inequalities, outline.equalities, limits.history)
    )
    points, counts = _most_points(method.model, outline.n), np.zeros(limits.history, int)
    fit = psi.blank("linear", np.zeros((points, outline.n)), np.zeros((points, outline.m)))
    blank = Result(
        xu=xu,
        xl=xl,
        upper_value=np.nan,
        lower_value=np.nan,
        verified=False,
        success=False,
        status=Status.INVALID_BOUNDS,
        follower_gap=np.nan,
        violation=np.nan,
        generations=0,
        history=History(values, values, counts, counts),
        evaluations=Evaluations(0, 0, 0, 0, 0),
        derivatives=Derivatives(*(side.formula.outline.differentiable for side in model.sides)),
        psi=Psi(xu, xu, np.inf, fit, (box_of((xu, xu), np), box_of((xl, xl), np)), xl),
        multipliers=Multipliers(ineq, eq),
        followers=Players(*np.full((2, model.followers), np.nan)),
    )
    types: Any = {"f": jnp.result_type(float), "i": jnp.result_type(int), "b": bool, "u": np.uint8}
    return jax.tree.map(lambda leaf: np.asarray(leaf, types[np.asarray(leaf).dtype.kind]), blank)


def _most_points(form: str, n: int) -> int:
    """More than either search fits Ψ to. Which one ends the run depends on the data, and so does
    the number of variables that are free to move."""
    sizes = range(min(n, psi.LINEAR_UP_TO) + 1)
    needed = [psi.coefficient_count(psi.form_for(size), size) for size in sizes]
    chosen = 0 if form == "auto" else psi.coefficient_count(form, n)
    return 2 * max(chosen, *needed) + psi.LOW_RANK


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _unless_staged(method: Method, model: Model, *start: Any) -> Result | None:
    """Under `grad` alone a run is an ordinary one, as a custom rule sees plain values."""
    return None if is_tracing() else jax.device_put(_plain_run(method, None, model, *start))


@_unless_staged.defjvp
def _no_slopes(method: Method, primals: tuple, _: tuple) -> tuple[Any, Any]:
    result = _unless_staged(method, *primals)
    return result, None if result is None else statics.tangent_of(result, {})


@jax.custom_jvp
def _with_slopes(model: Model, result: Result) -> Result:
    return result


@partial(_with_slopes.defjvp, symbolic_zeros=True)
@unguarded
def _slopes(primals: tuple, tangents: tuple) -> tuple[Result, Result]:
    statics.require_differentiable(primals[0])
    result = _with_slopes(*primals)
    moved = [None if isinstance(t, SymbolicZero) else t for t in jax.tree.leaves(tangents[0])]
    return result, statics.tangent_of(result, statics.change(primals[0], moved, result))
