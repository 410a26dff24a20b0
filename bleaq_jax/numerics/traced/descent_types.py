"""What the two kinds of quadratic model have in common."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.numerics.box import Box

OPEN_REACH = 10.0  # without a bound, one step may go this many times the distance covered so far


class Point(NamedTuple):
    x: Array  # (dim,)
    values: Array  # (1 + rows,): the objective, then the constraints
    jacobian: Array  # (1 + rows, dim)


class Fences(NamedTuple):
    """Half-spaces `offset + normal @ step <= 0` that hold a step back but are not constraints."""

    offset: Array  # (fences,)
    normal: Array  # (fences, dim)


class Setting(NamedTuple):
    """What stays the same during a descent."""

    box: Box
    is_equality: np.ndarray  # (rows,)
    tolerance: Array | float  # a shorter step ends the descent
    level: Array | float  # a smaller residual marks a smooth minimum rather than a kink
    noise: Array | float  # the absolute error of a value
    exact: bool  # whether gradients are more accurate than differences of values
    block: int = 1  # steps of a quadratic program between two tests
    blur: Array | float = 0.0  # measured noise in values, through which wide differences still see

    def reach(self, x: Array) -> tuple[Array, Array]:
        """The lowest and highest step from `x`."""
        far = OPEN_REACH * (1 + jnp.abs(x))
        return jnp.maximum(self.box.floor - x, -far), jnp.minimum(self.box.ceiling - x, far)


class Plan(NamedTuple):
    """The minimum of the model."""

    direction: Array  # (dim,)
    slope: Array  # the change in merit along it, to first order
    residual: Array  # (dim,): the gradient of the Lagrangian, bounds included
    multipliers: Array  # (rows,)
    binding: Array  # (fences,): those that hold the step back
