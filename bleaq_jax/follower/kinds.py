"""What is read of a follower, and the kinds that the choice of a way tells apart."""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.functions.conditions import LARGEST, layout_of
from bleaq_jax.functions.convexity import proof_of
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.obstacles import obstacle_in
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.result import Structure

FEW = 12  # variables in all, up to which the search on the device follows jumps better
SEPARABLE_UP_TO = 32  # variables; in more, dense algebra is wasted on a follower without a matrix
NEWTON_ABOVE = 8  # variables; in so few, a matrix needs no Hessian
NEWTON_UP_TO = 1000  # variables; more cannot afford a Hessian


class Reading(NamedTuple):
    """What the choice depends on. The defaults are those of a follower that was not read."""

    model: Model
    needs_host: bool  # the problem has a feature that only the host offers, or is there already
    own_solver: bool
    pessimistic: bool
    whole: np.ndarray  # which of the follower's variables are whole numbers
    trusted: bool = False  # the method may use its structure, and no doubt has come up
    structure: Structure = Structure.GENERAL
    continuous: bool = False
    kinked: bool = False
    coupled: bool = False  # a matrix multiplies `xl`
    polyhedral: bool = False  # its constraints are linear
    inner: bool = False  # another follower puts its questions to it

    @property
    def outline(self) -> Any:
        return self.model.lower.formula.outline

    @property
    def lp_or_qp(self) -> bool:
        return self.structure != Structure.GENERAL

    @property
    def leader_has_slopes(self) -> bool:
        """Ties go to the leader by a descent, for which an exact follower needs them."""
        return self.model.upper.formula.outline.differentiable


def reading_of(model: Model, trusting: bool) -> Reading:
    """If `trusting`, a follower that may be convex is taken to be, until it raises `NotConvex`."""
    traits, formula = model.traits, model.lower.formula
    asked = "solver" in model.features, traits.pessimistic, np.array(traits.integer[1], bool)
    reading = Reading(model, bool(model.features), *asked, trusting)
    if not (trusting and formula.outline.differentiable):
        return reading
    found = degrees_of(formula)
    return reading._replace(
        structure=structure_in(model),
        continuous=found.continuous,
        kinked=found.kinked,
        coupled=found.coupled,
        polyhedral=bool(found.powers[1:].max(initial=0) <= 1),
    )


def structure_in(model: Model) -> Structure:
    """What the follower's tape proves. Whether a quadratic is convex depends on the data."""
    formula = model.lower.formula
    if not formula.outline.differentiable:
        return Structure.GENERAL
    found = degrees_of(formula)
    if found.powers[0] > 2 or found.powers[1:].max(initial=0) > 1:
        return Structure.GENERAL
    if found.kinks:
        return Structure.PIECEWISE_QUADRATIC if found.powers[0] == 2 else Structure.PIECEWISE_LINEAR
    return Structure.QUADRATIC if found.powers[0] == 2 else Structure.LINEAR


def is_exact(read: Reading) -> bool:
    return read.lp_or_qp and read.leader_has_slopes


def is_lp(read: Reading) -> bool:
    return is_exact(read) and read.structure in (Structure.LINEAR, Structure.PIECEWISE_LINEAR)


def suits_newton(read: Reading) -> bool:
    """Smooth in a polyhedron, with equalities or a matrix that couple its variables."""
    smooth, m = read.continuous and not read.kinked, read.outline.m
    coupled = read.outline.equalities > 0 or (read.coupled and m > NEWTON_ABOVE)
    return smooth and read.polyhedral and coupled and m <= NEWTON_UP_TO and read.leader_has_slopes


def is_proved(read: Reading) -> bool:
    """Convex by the rules, and smooth once its kinks are lifted. For traced data this is a guess at
    where to run; the host reads the model again when it has the numbers."""
    lower = read.model.lower.formula
    if not (read.trusted and read.outline.differentiable and read.leader_has_slopes):
        return False
    if degrees_of(lower).curved_kinks:  # no Hessian shows the ties that lie behind one
        return False
    small = read.outline.m <= NEWTON_UP_TO and layout_of(read.model).size <= LARGEST
    constrained = read.outline.rows > 1 and not read.model.features  # it may prove to be sparse
    return (small or constrained) and proof_of(read.model.with_guesses(), lifted=True).convex


def _may_use_either(read: Reading) -> bool:
    return not read.needs_host and (is_exact(read) or suits_newton(read) or is_proved(read))


def is_small_and_jumps(read: Reading) -> bool:
    if read.outline.n + read.outline.m > FEW or not (read.trusted and read.outline.differentiable):
        return False
    # Whatever cases its formula has, a convex function does not jump in its own variables.
    continuous = read.continuous or (
        not degrees_of(read.model.lower.formula).switches and is_proved(read)
    )
    continuous = continuous and degrees_of(read.model.upper.formula, True).continuous
    return not continuous and _may_use_either(read)


def is_large_and_separable(read: Reading) -> bool:
    if read.outline.m <= SEPARABLE_UP_TO or not _may_use_either(read):
        return False
    return not (read.outline.rows > 1 or read.coupled or degrees_of(read.model.lower.formula).kinks)


def obstacle_of(read: Reading) -> str:
    """What kept a follower from being proved convex, or else from being an LP or a QP."""
    smooth = read.outline.differentiable and not read.whole.any()
    unproved = proof_of(read.model.with_guesses(), lifted=True).obstacle if smooth else ""
    return unproved or obstacle_in(read.model)


def unread_in(read: Reading) -> str:
    """Why the structure of a level is unknown, if reading it failed."""
    if not (read.trusted and read.outline.differentiable):
        return ""
    upper, lower = (side.formula for side in read.model.sides)
    return degrees_of(lower).unread or degrees_of(upper, True).unread
