"""The state of a run on the host. Its arrays may grow from one generation to the next."""

from typing import NamedTuple

import numpy as np

from bleaq_jax.follower.host.interface import Answer
from bleaq_jax.follower.host.value_function import Known
from bleaq_jax.leader import stopping
from bleaq_jax.leader.host.books import Books
from bleaq_jax.leader.host.memory import Archive, Routes
from bleaq_jax.leader.host.optima import Coverage, Record
from bleaq_jax.leader.host.reduced import Member, ReducedProblem
from bleaq_jax.numerics import psi
from bleaq_jax.numerics.host.mixed import Frontier
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Check, StandardErrors

MEMBERS = 8  # of a restart's population, best first; blank where there are fewer


class State(NamedTuple):
    run: Books
    guesses: np.ndarray  # rows of `xu` to start from before any others
    population: tuple[Member, ...]
    elite: Member  # the best pair that no check has refuted
    champion: Member  # the best that a check has upheld
    previous: Member  # the best when the last restart ended
    lower: np.ndarray  # the follower's rows at the pair that a result shows
    errors: StandardErrors  # of the values there, once a noisy run has sampled them afresh
    gap: float  # what the check measured, for the champion if there is one
    check: Check
    objectives: np.ndarray  # of each of several followers, where `lower` was taken
    gaps: np.ndarray  # and their part in `gap`
    worst_tie: float  # F at the champion's `xu`, if the follower chose against the leader
    setbacks: int  # checks that did not confirm their pair
    refuter: Answer  # a noisy follower's answer that did so last; its basins are tried again
    seen: np.ndarray  # for each `Outcome` of the follower, whether it has occurred
    optima: Record
    coverage: Coverage
    tree: Frontier  # of the bound on F
    answers: Known  # of the follower, which tighten it
    restarts: stopping.Restarts
    stale: int  # the last restart's descents since it gained
    work: float  # as in `stopping.Progress`
    gained_at: float
    finished: bool  # the search has seen enough
    routes: Routes
    archive: Archive
    psi: psi.Fit
    radius: float  # within which `psi` was tested, as a share of the box

    @property
    def shown(self) -> Member:
        """The pair that a result would show."""
        return self.champion if self.champion.violation == 0 else self.elite

    @property
    def progress(self) -> stopping.Progress:
        return stopping.Progress(
            best=self.elite.value,
            hits=self.optima.best_hits,
            gain_left=self.optima.gain_left,
            covered=self.coverage.complete,
            agreed=self.coverage.agreed,
            restarts=self.restarts,
            work=self.work,
            gained_at=self.gained_at,
            distinct=self.optima.values.size,
        )


def first_state(reduced: ReducedProblem, run: Books, x0: np.ndarray | None) -> State:
    blank, outline = reduced.blank(), reduced.oracle.model.lower.formula.outline
    guesses = np.zeros((0, outline.n)) if x0 is None else reduced.decode(reduced.encode(x0[None]))
    return State(
        run=run,
        guesses=guesses[np.isfinite(guesses).all(axis=1)],
        population=(blank,) * MEMBERS,
        elite=blank,
        champion=blank,
        previous=blank,
        lower=np.full(outline.rows, np.nan),
        errors=StandardErrors(np.nan, np.nan, np.nan),
        gap=np.nan,
        check=Check.NONE,
        objectives=np.full(reduced.oracle.model.followers, np.nan),
        gaps=np.full(reduced.oracle.model.followers, np.nan),
        worst_tie=np.nan,
        setbacks=0,
        refuter=blank.answer,
        seen=np.zeros(len(Outcome), bool),
        optima=Record(np.zeros(0), np.zeros(0, int)),
        coverage=Coverage(),
        tree=Frontier(),
        answers=Known._make(np.zeros(0) for _ in Known._fields),
        restarts=stopping.Restarts(),
        stale=0,
        work=0.0,
        gained_at=0.0,
        finished=False,
        routes=Routes.of({}),
        archive=Archive.of([]),
        psi=psi.blank("linear", np.zeros((1, outline.n)), np.zeros((1, outline.m))),
        radius=0.0,
    )
