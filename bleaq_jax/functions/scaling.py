"""A problem as the solver sees it: flat, minimised, in unit coordinates and scaled."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions.reading import Functions, inspect_problem
from bleaq_jax.numerics.arrays import eps
from bleaq_jax.numerics.box import Box, box_of
from bleaq_jax.problem import Problem

UPPER, LOWER = 0, 1
NEGLIGIBLE = 1e-7  # in the user's units: float64 tolerances never exceed this, unless rounding does


class Frame(NamedTuple):
    """The arrays that define the solver's units."""

    boxes: tuple[Box, Box]
    scales: tuple[Array, Array]  # (1 + constraints,): the typical variation of each function


class Player(NamedTuple):
    """One level. Its values, of shape (..., 1 + constraints), are the scaled function outputs."""

    level: int  # UPPER or LOWER
    functions: Functions
    frame: Frame
    params: Any
    frugal: bool  # evaluate busy lanes one by one, rather than whole batches
    noise: float  # the relative error of a follower's response

    @property
    def box(self) -> Box:
        return self.frame.boxes[self.level]

    @property
    def scale(self) -> Array:
        return self.frame.scales[self.level]

    @property
    def dim(self) -> int:
        return self.box.low.size

    @property
    def exact(self) -> bool:
        return self.functions.differentiable

    @property
    def is_equality(self) -> np.ndarray:
        return np.repeat([False, True], [self.functions.inequalities, self.functions.equalities])

    @property
    def constraints(self) -> int:
        return self.is_equality.size

    def excess(self, values: Array) -> Array:
        """By how much each constraint is broken, shape (..., constraints)."""
        return excess(values[..., 1:], self.is_equality)

    def allowance(self) -> Array:
        """The excess that each constraint is allowed."""
        # The follower meets its constraints to rounding; the leader's inherit the response's noise.
        relative = eps() ** (2 / 3) if self.level == LOWER else 30 * self.noise
        return self.capped(relative, self.scale[1:], 1.0)

    def violation(self, values: Array, strictness: float = 1.0) -> Array:
        """Total excess: 0 within tolerance, and infinite where any function is not finite."""
        allowed = self.allowance() / strictness
        over = self.excess(values)
        total = jnp.sum(jnp.where(over > allowed, over, 0), axis=-1)
        return jnp.where(jnp.all(jnp.isfinite(values), axis=-1), total, jnp.inf)

    def margin(self, relative: Array | float, value: Array) -> Array:
        """A tolerance on the objective near `value`, never finer than its rounding."""
        size = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
        return self.capped(relative, self.scale[0], 1 + size * self.scale[0]) + 8 * eps() * size

    def capped(self, relative: Array | float, scale: Array, size: Array | float) -> Array:
        """A relative tolerance, tightened where huge scales would make it visible to the user."""
        if eps() > 1e-10:
            return jnp.asarray(relative)
        return jnp.minimum(jnp.maximum(NEGLIGIBLE * size / scale, 8 * eps()), relative)


class Task(NamedTuple):
    upper: Player
    lower: Player

    @property
    def frame(self) -> Frame:
        return self.upper.frame

    @property
    def frugal(self) -> bool:
        """Whether evaluations matter more than time."""
        return self.upper.frugal or self.lower.frugal or not (self.upper.exact and self.lower.exact)

    @property
    def material(self) -> float:
        """The least relative change that is more than the follower's noise."""
        return min(1e3 * self.lower.noise, 1e-3)

    def in_frame(self, frame: Frame) -> "Task":
        return Task(self.upper._replace(frame=frame), self.lower._replace(frame=frame))


def task_of(problem: Problem, derivatives: bool, frugal: bool = False) -> Task:
    """The task with unit scales; `in_frame` gives it the measured ones."""
    functions = inspect_problem(problem, derivatives)
    upper_scale, lower_scale = (jnp.ones(1 + f.inequalities + f.equalities) for f in functions)
    boxes = box_of(problem.upper.bounds), box_of(problem.lower.bounds)
    frame = Frame(boxes, (upper_scale, lower_scale))
    noise = eps() ** (0.72 if functions[LOWER].differentiable else 0.5)
    players = (
        Player(level, f, frame, problem.params, (frugal or not f.differentiable) > f.batched, noise)
        for level, f in enumerate(functions)
    )
    return Task(*players)


def excess(constraints: Array, is_equality: np.ndarray) -> Array:
    return jnp.maximum(constraints, jnp.where(is_equality, -constraints, 0))
