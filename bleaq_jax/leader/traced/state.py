"""The state of a BLEAQ run, and what the phases of a step hand to each other."""

from enum import IntEnum
from typing import NamedTuple

from jax import Array

from bleaq_jax.functions.scaling import Task
from bleaq_jax.leader.traced.archive import Archive
from bleaq_jax.leader.traced.basins import FEW, Basins
from bleaq_jax.leader.traced.blurring import Blur
from bleaq_jax.leader.traced.bookkeeping import Pair, Run
from bleaq_jax.leader.traced.experience import Experience
from bleaq_jax.leader.traced.layout import Layout
from bleaq_jax.leader.traced.refinement import Refiner
from bleaq_jax.leader.traced.restarts import Restarts
from bleaq_jax.numerics.psi import Fit


class Phase(IntEnum):
    """What the next batch of follower solves is for."""

    SOLVE = 0  # the whole population: at the start, and to repair it after a failed check
    INDIFFERENCE = 1  # points where the follower may be indifferent
    SEARCH = 2  # a generation of offspring and refiners
    RESTART = 3  # a generation of the wide search
    BLUR = 4  # a step of the blurred descents
    CHECK = 5  # the elite, in every lane
    VALIDATE = 6  # points around the answer, for the final Ψ


class Parts(NamedTuple):
    """The static side of a run: its problem, its sizes, and which parts of the method are on."""

    task: Task
    layout: Layout
    psi: bool
    surrogates: bool
    refinement: bool
    warm_starts: bool
    phases: tuple[Phase, ...] = tuple(Phase)  # in which a step may be, for a program that has few

    @property
    def blurs(self) -> bool:
        """Whether the leader has exact hypergradients, and many variables."""
        upper, lower = self.task
        return self.refinement and upper.exact and lower.exact and upper.dim > FEW


class State(NamedTuple):
    run: Run
    phase: Array
    population: Pair  # best first; every member's follower has been solved (the paper's tag 1)
    archive: Archive
    psi: Fit
    trusted: Array  # Ψ predicted the last offspring well
    refiners: Refiner | None  # a batch, unless refinement is off
    basins: Basins
    restarts: Restarts | None  # if the layout has a wide search
    blur: Blur | None  # if the leader has blurred descents
    experience: Experience
    interim: Array  # the coming check is not the last: the search goes on after it
    repaired: Array  # the generation of the last repair, or 0
    checked: Array  # and that of the last check
    refuted: Array  # the last check refuted the elite, and the coming one is of what it found
    confirmed: Array  # by the rules of the stop, the elite would be a success
    setbacks: Array  # checks that did not confirm the elite
    reserve: Array  # evaluations kept back for the closing check
    radius: Array  # of the validation, as a share of the box
    validated: Array  # points so far
    settled_by: Array  # (3,): offspring settled by Ψ alone, by the surrogate, by a global search

    @property
    def done(self) -> Array:
        return self.run.done
