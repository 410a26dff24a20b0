"""The state of a run on the host. Its arrays may grow from one generation to the next."""

from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.leader import stopping
from bleaq_jax.leader.books import Limits
from bleaq_jax.leader.host.optima import Coverage, Record
from bleaq_jax.leader.host.reduced import Member
from bleaq_jax.numerics.psi import Fit

MEMBERS = 8  # of a restart's population, best first; blank where there are fewer


class Books(NamedTuple):
    """The fields of a compiled `Run` that the host reads, in the user's units."""

    words: np.ndarray
    limits: Limits
    counts: np.ndarray
    rounds: Any
    generation: Any
    history: np.ndarray
    spending: np.ndarray
    cut: Any
    status: Any
    done: Any


class State(NamedTuple):
    run: Books
    guesses: np.ndarray  # rows of `xu` to start from before any others
    population: tuple[Member, ...]
    elite: Member  # the best pair that no check has refuted
    champion: Member  # the best that a check has upheld
    previous: Member  # the best when the last restart ended
    lower: np.ndarray  # the follower's rows at the pair that a result shows
    gap: Any
    check: Any
    setbacks: Any
    seen: np.ndarray  # for each `Outcome` of the follower, whether it has occurred
    optima: Record
    coverage: Coverage
    restarts: stopping.Restarts
    stale: int  # the last restart's descents since it gained
    work: float  # as in `stopping.Progress`
    gained_at: float
    finished: Any  # the search has seen enough
    routes: tuple[np.ndarray, np.ndarray]  # names of pieces, and the scores that they lead to
    archive: tuple[np.ndarray, ...]  # xu, xl, multipliers and the leader's rows of solved pairs
    psi: Fit
    radius: Any  # within which `psi` was tested, as a share of the box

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
        )
