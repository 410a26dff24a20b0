"""A problem as the solver sees it: flat, minimised, in unit coordinates and scaled."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions.model import Model
from bleaq_jax.functions.operations import Outline
from bleaq_jax.functions.reading import read
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import eps
from bleaq_jax.numerics.box import Box, box_of
from bleaq_jax.numerics.ranking import excess
from bleaq_jax.problem import Problem

UPPER, LOWER = 0, 1


class Frame(NamedTuple):
    """The arrays that define the solver's units."""

    boxes: tuple[Box, Box]
    scales: tuple[Array, Array]  # (1 + constraints,): the typical variation of each function

    @property
    def widths(self) -> Array:
        return jnp.concatenate([box.width for box in self.boxes])


class Player(NamedTuple):
    """One level. Its values, of shape (..., 1 + constraints), are the scaled function outputs."""

    level: int  # UPPER or LOWER
    formula: Any
    data: Any  # what the formula computes with
    frame: Frame
    exact: bool  # its functions are differentiated
    frugal: bool  # evaluate busy lanes one by one, rather than whole batches
    noise: float  # the relative error of a follower's response
    tie: float  # follower values that are closer than this are equal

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
    def outline(self) -> Outline:
        return self.formula.outline

    @property
    def is_equality(self) -> np.ndarray:
        return np.repeat([False, True], [self.outline.inequalities, self.outline.equalities])

    @property
    def constraints(self) -> int:
        return self.is_equality.size

    def excess(self, values: Array) -> Array:
        """By how much each constraint is broken, shape (..., constraints)."""
        return excess(values[..., 1:], self.is_equality)

    def allowance(self) -> Array:
        """The excess that each constraint is allowed."""
        # The follower meets its constraints to rounding; the leader's inherit the response's noise.
        relative = tolerances.FEASIBLE() if self.level == LOWER else 30 * self.noise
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
        return jnp.minimum(jnp.maximum(tolerances.NEGLIGIBLE * size / scale, 8 * eps()), relative)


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


def task_of(problem: Problem | Model, derivatives: bool, frugal: bool = False) -> Task:
    """The task with unit scales; `in_frame` gives it the measured ones."""
    model = read(problem, derivatives)
    model.require_plain()
    upper, lower = (side.formula.outline for side in model.sides)
    boxes = box_of(model.upper.bounds), box_of(model.lower.bounds)
    frame = Frame(boxes, (jnp.ones(upper.rows), jnp.ones(lower.rows)))
    noise = tolerances.NOISE(derivatives and lower.differentiable)

    def player(level: int, outline: Outline) -> Player:
        exact = derivatives and outline.differentiable
        one_by_one = (frugal or not exact) and not outline.batched
        formula = model.sides[level].formula
        return Player(
            level,
            formula,
            model.data(level),
            frame,
            exact,
            one_by_one,
            noise,
            tolerances.TIE(exact),
        )

    return Task(player(UPPER, upper), player(LOWER, lower))
