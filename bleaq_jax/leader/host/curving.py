"""The leader's descent over a follower that is solved from many starts.

It descends on the follower's optimality conditions, and then asks whether the follower would stay.
If the leader's best point may lie where the answer jumps, the general search takes over.
"""

from typing import Any

import numpy as np

from bleaq_jax.follower.host import multistart, walk
from bleaq_jax.follower.host.interface import NotConvex
from bleaq_jax.follower.host.multistart import Multistart
from bleaq_jax.leader.host.descents import Context
from bleaq_jax.leader.host.reduced import Member, ReducedProblem, best_of
from bleaq_jax.numerics.host import hopping
from bleaq_jax.numerics.host.hopping import End
from bleaq_jax.numerics.host.simplex import Outcome

ROUNDS = 4  # descents, each from the answer with which the follower refused the last one's end
ROOM = 1e-3  # in the follower's scaled constraints, at a start that had to be moved to meet them
SMALL = 64  # variables in all, up to which the general search is better among many optima


def along_curves(
    reduced: ReducedProblem, context: Context, xu: Any, near: Any, _: Any = False
) -> Member:
    descent = _Descent(reduced, context)
    descent.run(xu, (near or context.best).answer)
    known = best_of(descent.best, context.best)
    if known.violation > 0 and not context.halted():
        raise NotConvex("a descent found no feasible pair")
    if reduced.beats(descent.beyond, known) and not context.halted():
        raise NotConvex("its answer jumps on the way to the leader's optimum")
    return descent.best


def before_restarts(reduced: ReducedProblem) -> None:
    """Descents disagree. Restarts on the device rank thousands of points without solving them."""
    if sum(reduced.oracle.model.lower.formula.outline[:2]) <= SMALL:
        raise NotConvex("local solves ended at many optima")


class _Descent:
    def __init__(self, reduced: ReducedProblem, context: Context) -> None:
        follower: Any = reduced.follower
        self.reduced, self.context, self.rng = reduced, context, context.rng
        self.follower: Multistart = follower
        self.system, self.curved = self.follower.system, self.follower.curved
        self.stairs = self.system.layout.s.start + np.flatnonzero(self.curved.stairs)
        self.best = reduced.blank()  # of the pairs at which the follower stays
        self.beyond = reduced.blank()  # of the ends that lie past a jump of its answer

    def run(self, xu: np.ndarray, near: Any) -> None:
        """In the first round the follower's steps are slopes, so that it does not creep."""
        follower, answer = self.follower, self._first_answer(xu, near)
        self.best, relaxed = self.reduced.member(follower.answer_of(answer)), None
        for number in range(ROUNDS):
            if answer.violation or self.context.halted():
                return
            held, start = bool(number or not follower.stairs.size), answer
            end = self._explored(start.z, held)
            if end.bound == np.inf:
                break
            relaxed = relaxed if held else self._member(end.z)
            if (rival := self._refusal(end.z)) is None:
                break
            answer = rival
            if held and (number == ROUNDS - 1 or not self._was_wrong(start, rival)):
                self.beyond = best_of(self.beyond, self._member(end.z))
        while relaxed and self.best.violation == 0 and self.reduced.beats(relaxed, self.best):
            if not self._changes_step():
                break

    def _first_answer(self, xu: np.ndarray, near: Any) -> End:
        """At `xu`, or at the nearest one that has an answer."""
        follower = self.follower
        rounds = multistart.GLANCE if multistart.is_usable(near) else multistart.SEARCH
        answer = follower.search(follower.start_at(xu, near), rounds, self.rng)
        if answer.violation:
            z = walk.nearest_feasible(self.curved.pieces, answer.z, False, ROOM)
            answer = answer if z is None else follower.search(z, rounds, self.rng)
        return answer

    def _member(self, z: np.ndarray) -> Member:
        """As if the follower stayed."""
        return self.reduced.member(self.follower.answer_of(End(z, 0.0, 0.0, 0.0)))

    def _refusal(self, z: np.ndarray) -> End | None:
        """The answer that the follower prefers, if any. A mistake would breed, so a new best pair
        gets the longer search."""
        follower, hoped = self.follower, self._member(z)
        leads = self.reduced.beats(hoped, self.context.best)
        rival = follower.search(z, multistart.SEARCH if leads else multistart.GLANCE, self.rng)
        if self.context.halted():
            return rival
        if follower.stays(z, rival):
            self.best = best_of(hoped, self.best)
            return None
        self.best = best_of(self.best, self.reduced.member(follower.answer_of(rival)))
        return rival

    def _was_wrong(self, start: End, rival: End) -> bool:
        """Whether the follower had a better answer at the start, which explains the rival."""
        z, x = rival.z.copy(), self.system.layout.x
        z[x] = start.z[x]
        return self.follower.search(z, multistart.SEARCH, self.rng).beats(start)

    def _changes_step(self) -> bool:
        """Try to gain with the follower one step up or down."""
        before, units = self.best, self.system.units
        for index in self.rng.permutation(self.follower.stairs):
            for change in (1, -1):
                z = self.follower.on_steps(before.answer.z)
                z[index] += change / units[index]
                end = self._solved(z, self.follower.held(self.curved.limits, z))
                if self.context.halted():
                    return False
                hoped = self._member(end.z)
                gains = end.bound < np.inf and self.reduced.beats(hoped, before)
                if gains and self._refusal(end.z):
                    self.beyond = best_of(self.beyond, hoped)
                if self.reduced.beats(self.best, before):
                    return True
        return False

    def _explored(self, z: np.ndarray, held: bool) -> End:
        follower, curved = self.follower, self.curved

        def begun(z: np.ndarray) -> tuple[np.ndarray, Any]:
            z = follower.on_steps(follower.solved(z, True).z)
            if held:
                return z, follower.held(curved.limits, z)
            return follower.sloped(z), [side.copy() for side in curved.limits]

        def relax(z: np.ndarray) -> np.ndarray:
            z, (low, high) = begun(z)
            low[curved.pieces.constraints], high[curved.pieces.constraints] = -np.inf, np.inf
            low[land.own], high[land.own] = land.box
            return curved.best(z, low, high).z

        land = follower.landscape(0, lambda z: self._solved(*begun(z)), relax)
        return hopping.explored(land, z, self.rng) if self.reduced.constraints else land.solve(z)

    def _solved(self, z: np.ndarray, limits: Any) -> End:
        """With whichever of its own steps suit the leader best."""
        return hopping.branched(self._local, z, limits, self.stairs, self.system.units)

    def _local(self, z: np.ndarray, low: np.ndarray, high: np.ndarray) -> End:
        found = self.curved.best(z, low, high)
        if found.outcome == Outcome.UNBOUNDED:
            raise NotConvex(multistart.ENDLESS)
        if found.outcome != Outcome.OPTIMAL:
            return End(z, np.inf, np.inf, np.inf)
        value = found.values[0] * self.system.leader_scales[0]
        return End(found.z, value, *self._member(found.z).score)
