"""The square of a norm, read as the sum of squares that it is.

As written it is no polynomial, and the root makes its derivatives NaN at zero.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp

# What these make of numbers that are not negative is not negative.
KEEP_SIGN = {"add", "mul", "reduce_sum", "reduce_max", "broadcast_in_dim", "reshape", "squeeze"}


class Roots:
    """Follows the steps of a tape as they are recorded. Inputs are slots or literals."""

    def __init__(self) -> None:
        self.signed: set[int] = set()  # slots that are never negative
        self.radicands: dict[int, int] = {}  # of their roots. Any other root may be meant to be NaN
        self.magnitudes: dict[int, Any] = {}  # what each `abs` was taken of

    def is_signed(self, source: Any) -> bool:
        return isinstance(source, int) and source in self.signed

    def note(self, step: Any, inner: bool) -> None:
        """An `inner` product is one of two vectors."""
        name = step.primitive.name
        inherits = all(map(self.is_signed, step.inputs))
        if name == "abs":
            self.magnitudes[step.outputs[0]] = step.inputs[0]
            self.signed.update(step.outputs)
        elif name == "sqrt" and inherits:
            self.radicands[step.outputs[0]] = step.inputs[0]
        elif (name in KEEP_SIGN and inherits) or _is_square(
            "mul" if inner else name, step.inputs, step.params
        ):
            self.signed.update(step.outputs)

    def respelt(self, name: str, inputs: Sequence[Any], params: Any) -> tuple[Any, Any] | None:
        """A plainer function that gives this step's result, and the slots that it takes."""
        first = inputs[0] if inputs and isinstance(inputs[0], int) else -1
        if _is_square(name, inputs, params) and first in self.radicands:
            return lambda square: square, [self.radicands[first]]
        if _is_square(name, inputs, params) and first in self.magnitudes:
            return _squared, [self.magnitudes[first]]
        if name == "max" and first < 0 and not inputs[0].aval.shape and inputs[0].val == 0:
            # As in `norm(x, inf)`, where it would be one more kink.
            return (lambda size: size, inputs[1:]) if self.is_signed(inputs[1]) else None
        return None


def _squared(x: Any) -> Any:
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x**2


def _is_square(name: str, inputs: Sequence[Any], params: Any) -> bool:
    if not (inputs and isinstance(inputs[0], int)):
        return False
    if name == "mul":
        return isinstance(inputs[1], int) and inputs[0] == inputs[1]
    if name == "pow":
        return not isinstance(inputs[1], int) and not inputs[1].aval.shape and inputs[1].val == 2
    return name == "square" or (name == "integer_pow" and params["y"] == 2)
