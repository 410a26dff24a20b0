"""One call of a user's function while it is traced, with errors that name the mistake."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from bleaq_jax.functions import black_boxes

UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def checked_call(function: Any, arguments: dict[str, Any], label: str, split: Any = None) -> Array:
    _check_arity(function, arguments, label)
    try:
        with black_boxes.in_role(label, function):
            returned = function(*arguments.values())
    except Exception as error:
        # NumPy and JAX sometimes wrap the telling error in one of their own.
        causes = (error, error.__cause__, error.__context__)
        if any(isinstance(cause, UNTRACEABLE) for cause in causes):
            raise TypeError(
                f"{label} cannot be traced by JAX: it uses NumPy, or Python's `if`, `max` or "
                "`min`, on its arguments. Use jax.numpy, with jnp.where and jnp.maximum. If that "
                "cannot be done, wrap it in bleaq_jax.black_box, which is much slower."
            ) from error
        xu, xl = (jax.tree.map(jnp.shape, arguments[name]) for name in ("xu", "xl"))
        error.add_note(f"raised in {label}")
        error.add_note(
            f"It takes ({', '.join(arguments)}). The bounds give xu the shape {xu}, and xl {xl}. "
            "Whole numbers come as floats: to index with them, use `.astype(int)`."
        )
        raise
    parts = returned if isinstance(returned, list | tuple) else [returned]
    parts = split(returned) if split else parts
    try:
        arrays = [jnp.ravel(jnp.asarray(part)) for part in parts]
    except (TypeError, ValueError):
        raise TypeError(f"{label} must return numbers, not {type(returned).__name__}") from None
    if any(array.dtype.kind == "c" for array in arrays):
        raise TypeError(f"{label} must return real numbers, not complex ones")
    if not split and any(array.dtype.kind == "b" for array in arrays):
        raise TypeError(f"{label} {black_boxes.NOT_A_NUMBER}")
    return jnp.concatenate([array.astype(float) for array in arrays] or [jnp.zeros(0)])


def _check_arity(function: Callable[..., Any], arguments: dict[str, Any], label: str) -> None:
    try:
        signature = inspect.signature(function)
    except ValueError:  # some built-in functions have no signature
        return
    try:
        signature.bind(*arguments)
    except TypeError:
        wanted, has = f"({', '.join(arguments)})", "has" if "params" in arguments else "has no"
        raise TypeError(
            f"{label} must take the arguments {wanted}, as the problem {has} params, "
            f"but takes {signature}"
        ) from None
