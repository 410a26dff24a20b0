"""What tracing tells about the user's functions, before anything compiles."""

import inspect
from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions.black_boxes import BATCHED
from bleaq_jax.numerics.box import unflatten
from bleaq_jax.problem import Problem

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


class Functions(NamedTuple):
    """All of a level's functions as one."""

    outputs: Callable[[Array, Array, Any], Array]  # flat xu, xl, params -> objective, ineq, eq
    inequalities: int
    equalities: int
    differentiable: bool
    batched: bool  # holds a black box that wants whole batches


def inspect_problem(problem: Problem, derivatives: bool) -> tuple[Functions, Functions]:
    """The leader's and the follower's functions, with objectives turned into minimisations."""
    if not isinstance(problem, Problem):
        hint = "; pass its .problem" if hasattr(problem, "problem") else ""
        raise TypeError(f"expected a Problem, not {type(problem).__name__}{hint}")
    leaves, structure = jax.tree.flatten(problem)
    types = tuple(jax.ShapeDtypeStruct(np.shape(x), jnp.result_type(x)) for x in leaves)
    return _inspect(structure, types, derivatives)


@lru_cache(maxsize=64)
def _inspect(structure: Any, types: tuple, derivatives: bool) -> tuple[Functions, Functions]:
    problem = jax.tree.unflatten(structure, types)
    return _functions(problem, "upper", derivatives), _functions(problem, "lower", derivatives)


def _functions(problem: Problem, name: str, derivatives: bool) -> Functions:
    level = getattr(problem, name)
    likes = problem.upper.bounds[0], problem.lower.bounds[0]
    sizes = {"objective": 0, "ineq": 0, "eq": 0}

    @jax.jit  # so that Python runs the user's code once, however many call sites there are
    def outputs(xu: Array, xl: Array, params: Any) -> Array:
        arguments = [unflatten(xu, likes[0]), unflatten(xl, likes[1])]
        arguments += [] if params is None else [params]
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

    xu, xl = (
        jax.ShapeDtypeStruct((sum(x.size for x in jax.tree.leaves(like)),), jnp.result_type(float))
        for like in likes
    )
    program = str(outputs.trace(xu, xl, problem.params).jaxpr)
    # The follower's response is differentiated through its optimality conditions: second order.
    order = 2 if name == "lower" else 1
    differentiable = derivatives and _differentiable(outputs, order, xu, xl, problem.params)
    return Functions(outputs, sizes["ineq"], sizes["eq"], differentiable, BATCHED in program)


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


def _differentiable(outputs: Callable[..., Array], order: int, *arguments: Any) -> bool:
    gradient = jax.grad(lambda *point: outputs(*point).sum(), (0, 1))

    def curvature(xu: Array, xl: Array, params: Any) -> Any:
        return jax.jvp(lambda *point: gradient(*point, params), (xu, xl), (xu, xl))

    try:
        jax.eval_shape(gradient if order == 1 else curvature, *arguments)
    except Exception:  # a callback, a `while_loop` or a custom rule may raise anything
        return False
    return True
