"""A problem as the solver sees it: flat, minimised, in unit coordinates and scaled."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions import hazards
from bleaq_jax.functions.convexity import convex_at
from bleaq_jax.functions.model import Formula, Model
from bleaq_jax.functions.operations import Outline
from bleaq_jax.functions.reading import read
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import eps
from bleaq_jax.numerics.box import Box, box_of
from bleaq_jax.numerics.traced.ranking import excess
from bleaq_jax.problem import Problem

UPPER, LOWER = 0, 1
SPREAD = 3  # grains by which noise can set two values apart
BLOCK = 4  # steps of an inner loop between two tests, in lockstep
IN_TURN_ABOVE = 64  # variables of a convex follower; a CPU then gains nothing from a batch


class Frame(NamedTuple):
    """The arrays that define the solver's units."""

    boxes: tuple[Box, Box]
    scales: tuple[Array, Array]  # (1 + constraints,): the typical variation of each function
    grains: tuple[Array, Array]  # the noise of each level's scaled values; 0 if it is rounding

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
    expensive: bool  # evaluate busy lanes one by one, rather than whole batches
    noise: Any  # the relative error of a follower's response
    tie: float  # follower values that are closer than this are equal
    eager: bool  # compute every batch, without a test of whether any lane needs it
    fragile: bool  # its slopes may be NaN where its values are not
    blur: Any = None  # the leader's only: what noise at either level can do to its value
    convex: Any = None  # the follower's only: the model's `Convexity`
    convex_at: Any = None  # and the rules' verdict at one `xu`, in the user's units
    ticket: Any = None  # the model's

    @property
    def box(self) -> Box:
        return self.frame.boxes[self.level]

    @property
    def scale(self) -> Array:
        return self.frame.scales[self.level]

    @property
    def grain(self) -> Any:
        """The noise of its values, where it was measured."""
        return 0.0 if self.exact else self.frame.grains[self.level]

    def coarsened(self, tolerance: float, power: float) -> Any:
        """A tolerance, or this power of the noise if that is more."""
        return tolerance if self.exact else jnp.maximum(tolerance, self.grain**power)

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
    def is_proved(self) -> bool:
        """To be convex, for every `xu`."""
        return bool(self.convex and self.convex.proved)

    @property
    def constraints(self) -> int:
        return self.is_equality.size

    def excess(self, values: Array) -> Array:
        """By how much each constraint is broken, shape (..., constraints)."""
        return excess(values[..., 1:], self.is_equality)

    @property
    def feasibility(self) -> Any:
        """The follower meets its constraints to rounding; the leader's inherit its noise."""
        return tolerances.FEASIBLE() if self.level == LOWER else 30 * self.noise

    def allowance(self) -> Array:
        """The excess that each constraint is allowed."""
        return self.capped(self.feasibility, self.scale[1:], 1.0)

    def violation(self, values: Array, strictness: float = 1.0) -> Array:
        """Total excess: 0 within tolerance, and infinite where any function is not finite."""
        allowed = self.allowance() / strictness
        over = self.excess(values)
        total = jnp.sum(jnp.where(over > allowed, over, 0), axis=-1)
        return jnp.where(jnp.all(jnp.isfinite(values), axis=-1), total, jnp.inf)

    def margin(self, relative: Array | float, value: Array) -> Array:
        """A tolerance on the objective near `value`, never finer than its rounding."""
        size = jnp.where(jnp.isfinite(value), jnp.abs(value), 0)
        usual = self.capped(relative, self.scale[0], 1 + size * self.scale[0]) + 8 * eps() * size
        return usual if self.blur is None else jnp.maximum(usual, self.blur)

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
    def expensive(self) -> bool:
        """Whether evaluations matter more than time."""
        return (
            self.upper.expensive
            or self.lower.expensive
            or not (self.upper.exact and self.lower.exact)
        )

    @property
    def block(self) -> int:
        """The steps that an inner loop takes between two tests."""
        return BLOCK if self.upper.eager and self.lower.eager else 1

    @property
    def material(self) -> Any:
        """The least relative change that is more than the follower's noise."""
        return (min if self.lower.exact else jnp.minimum)(1e3 * self.lower.noise, 1e-3)

    def in_frame(self, frame: Frame) -> "Task":
        upper, lower = (player._replace(frame=frame) for player in self)
        if upper.exact and lower.exact:
            return Task(upper, lower)
        # Differences of second order find a minimum to this power of the noise.
        blur = SPREAD * (upper.grain + lower.grain ** (2 / 3))
        lower = lower._replace(noise=lower.coarsened(lower.noise, 2 / 3))
        return Task(upper._replace(blur=blur), lower)


def task_of(
    problem: Problem | Model, derivatives: bool, expensive: bool = False, lockstep: bool = False
) -> Task:
    """The task with unit scales; `in_frame` gives it the measured ones.

    In `lockstep` it spends cheap work to save tests. That needs the formulas themselves, so a
    solver that is compiled apart from them keeps its tests.
    """
    model = read(problem, derivatives)
    model.require_plain()
    lockstep &= isinstance(model.upper.formula, Formula)
    upper, lower = (side.formula.outline for side in model.sides)
    leader, follower = (box_of(side.bounds).within(side.region) for side in model.sides)
    frame = Frame(
        (leader, follower), (jnp.ones(upper.rows), jnp.ones(lower.rows)), (jnp.zeros(()),) * 2
    )
    noise = tolerances.NOISE(derivatives and lower.differentiable)

    expensive |= bool(model.convex) and lower.m > IN_TURN_ABOVE and jax.default_backend() == "cpu"

    def player(level: int, outline: Outline) -> Player:
        exact = derivatives and outline.differentiable
        one_by_one = (expensive or not exact) and not outline.batched
        formula = model.sides[level].formula
        eager = lockstep and not one_by_one and hazards.is_cheap(formula.tape)
        fragile = not (lockstep and hazards.has_finite_slopes(formula.tape))
        tie, data = tolerances.TIE(exact), model.data(level)
        own = Player(level, formula, data, frame, exact, one_by_one, noise, tie, eager, fragile)
        return own._replace(ticket=model.ticket)

    convex: Any = {"convex": model.convex, "convex_at": partial(convex_at, model)}
    return Task(player(UPPER, upper), player(LOWER, lower)._replace(**convex))
