"""From a `Problem` to a `Model`, by tracing the user's functions as they are now.

This happens at every call, so that a changed global, array or attribute is always seen.
"""

import inspect
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions import tapes
from bleaq_jax.functions.model import Formula, Model, Side
from bleaq_jax.functions.operations import Outline
from bleaq_jax.numerics.box import flatten, unflatten
from bleaq_jax.problem import Problem

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
REMEMBERED = 32  # formulas, so that their derivatives are traced once

_formulas: dict[tuple[Formula, str, bool], Formula] = {}
_lock = threading.Lock()


def read(problem: Problem | Model, derivatives: bool = True) -> Model:
    """The model of a problem. Without `derivatives`, nothing is ever differentiated."""
    if isinstance(problem, Model):
        return problem
    if not isinstance(problem, Problem):
        hint = "; pass its .problem" if hasattr(problem, "problem") else ""
        raise TypeError(f"problem must be a Problem, not {type(problem).__name__}{hint}")
    # A GPU would otherwise multiply float32 matrices in reduced precision.
    with jax.default_matmul_precision("highest"):
        upper, lower = (_side(problem, name, derivatives) for name in ("upper", "lower"))
    return Model(upper, lower, leaves_of(problem.params))


def leaves_of(params: Any) -> tuple[Any, ...]:
    """Without weak types, for which JAX would compile separately."""

    def plain(leaf: Any) -> Any:
        if not isinstance(leaf, Array):
            return np.array(leaf, jnp.result_type(leaf))
        weak = getattr(leaf, "weak_type", False)
        traced = isinstance(leaf, jax.core.Tracer)
        return (leaf.astype(leaf.dtype) if traced else np.asarray(leaf)) if weak else leaf

    return tuple(map(plain, jax.tree.leaves(params)))


def _side(problem: Problem, name: str, derivatives: bool) -> Side:
    level = getattr(problem, name)
    closed, outline = _trace(problem, name)
    tape, constants = tapes.record(closed)
    formula = Formula(tape, outline._replace(batched=tape.batched))
    key = formula, name, derivatives
    known = None if tape.custom and derivatives else _formulas.get(key)
    if known is None:
        data = leaves_of(problem.params), constants
        # The follower's response is differentiated through its optimality conditions.
        known = (
            _with_derivatives(formula, 2 if name == "lower" else 1, data)
            if derivatives
            else formula
        )
    with _lock:
        _formulas.pop(key, None)
        _formulas[key] = known
        if len(_formulas) > REMEMBERED:
            del _formulas[next(iter(_formulas))]
    low, high = map(flatten, level.bounds)
    return Side(known, (low, high), np.bool_(level.maximize), constants)


def _trace(problem: Problem, name: str) -> tuple[Any, Outline]:
    level = getattr(problem, name)
    likes = problem.upper.bounds[0], problem.lower.bounds[0]
    sizes = {"objective": 0, "ineq": 0, "eq": 0}

    def outputs(xu: Array, xl: Array, params: Any) -> Array:
        arguments = [unflatten(xu, likes[0]), unflatten(xl, likes[1])]
        arguments += [] if problem.params is None else [jax.tree.unflatten(structure, params)]
        parts = {
            role: _call(getattr(level, role), arguments, f"{name} level: {role}")
            for role in sizes
            if getattr(level, role) is not None
        }
        sizes.update({role: part.size for role, part in parts.items()})
        if sizes["objective"] != 1:
            count = sizes["objective"]
            raise ValueError(f"{name} level: objective must return a scalar, not {count} numbers")
        if level.maximize:
            parts["objective"] = -parts["objective"]
        return jnp.concatenate(list(parts.values()))

    n, m = (sum(np.size(leaf) for leaf in jax.tree.leaves(like)) for like in likes)
    point = (jax.ShapeDtypeStruct((size,), jnp.result_type(float)) for size in (n, m))
    structure = jax.tree.structure(problem.params)
    closed = jax.make_jaxpr(outputs)(*point, _types(leaves_of(problem.params)))
    return closed, Outline(n, m, sizes["ineq"], sizes["eq"], False, False)


def _call(function: Callable[..., Any], arguments: list[Any], label: str) -> Array:
    _check_arity(function, arguments, label)
    try:
        returned = function(*arguments)
    except Exception as error:
        # NumPy and JAX sometimes wrap the telling error in one of their own.
        causes = (error, error.__cause__, error.__context__)
        if any(isinstance(cause, UNTRACEABLE) for cause in causes):
            raise TypeError(
                f"{label} cannot be traced by JAX: it uses NumPy, or a Python `if`, on its "
                "arguments. Use jax.numpy and jnp.where, or wrap it in bleaq_jax.black_box."
            ) from error
        error.add_note(f"raised in {label}")
        raise
    parts = returned if isinstance(returned, list | tuple) else [returned]
    try:
        arrays = [jnp.ravel(jnp.asarray(part)) for part in parts]
    except (TypeError, ValueError):
        raise TypeError(f"{label} must return numbers, not {type(returned).__name__}") from None
    if any(array.dtype.kind in "bc" for array in arrays):
        raise TypeError(f"{label} must return real numbers; write `a <= b` or `a == b` as `a - b`")
    return jnp.concatenate([array.astype(float) for array in arrays] or [jnp.zeros(0)])


def _check_arity(function: Callable[..., Any], arguments: list[Any], label: str) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have no signature
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        wanted = "(xu, xl, params)" if len(arguments) == 3 else "(xu, xl)"
        has = "has" if len(arguments) == 3 else "has no"
        raise TypeError(
            f"{label} must take the arguments {wanted}, as the problem {has} params, "
            f"but takes {signature}"
        ) from None


def _with_derivatives(formula: Formula, order: int, data: Any) -> Formula:
    """The formula, marked as differentiable if JAX can take `order` derivatives of it."""
    outline, dtype = formula.outline, jnp.result_type(float)

    def gradient(xu: Array, xl: Array, weights: Array, data: Any) -> Any:
        return jax.vjp(lambda *point: formula.outputs(*point, data), xu, xl)[1](weights)

    def curvature(xu: Array, xl: Array, *rest: Any) -> Any:
        return jax.jvp(lambda *point: gradient(*point, *rest), (xu, xl), (xu, xl))

    types = (jax.ShapeDtypeStruct((size,), dtype) for size in (*outline[:2], outline.rows))
    try:
        closed = jax.make_jaxpr(gradient if order == 1 else curvature)(*types, _types(data))
    except Exception:  # a callback, a `while_loop` or a custom rule may raise anything
        return formula
    rules = tapes.digest_of(closed) if formula.tape.custom else ""
    marked = Formula(formula.tape, outline._replace(differentiable=True), rules)
    marked.outputs = formula.outputs  # keeps what JAX has just traced
    return marked


def _types(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)
