"""The state of a run of the paper's algorithm or of its baseline."""

from typing import NamedTuple

from jax import Array

from bleaq_jax.leader.traced.bookkeeping import Pair, Run


class Member(NamedTuple):
    """One of the leader's members, or a batch of them."""

    pair: Pair
    tagged: Array  # the paper's tag 1: `xl` was solved for, or predicted by a good Ψ


class State(NamedTuple):
    run: Run
    population: Member
    elite: Pair  # the best pair whose follower was solved, never a predicted one
    founded: Array  # members of the initial population solved so far
    initial_spread: Array  # (n,)
    converged: Array  # the search has met the variance stop, and only the check is left

    @property
    def done(self) -> Array:
        return self.run.done
