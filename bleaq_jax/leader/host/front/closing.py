"""The end of the search for a front: which pairs to return, their checks, and the result."""

from dataclasses import replace
from itertools import compress
from typing import NamedTuple

import numpy as np

from bleaq_jax.leader.host.books import Books
from bleaq_jax.leader.host.elite import checked, with_lower_rows
from bleaq_jax.leader.host.front.aims import Aimed, Pair
from bleaq_jax.leader.host.front.archive import Archive
from bleaq_jax.leader.host.front.generation import Scene, improved
from bleaq_jax.leader.host.report import report
from bleaq_jax.leader.host.state import State, first_state
from bleaq_jax.numerics.host import spread
from bleaq_jax.result import Optima, Result

IN_PLACE = 0.1  # spacings: a pair this near to its place is not moved there


class Judged(NamedTuple):
    pair: Pair  # as the check left it
    state: State  # of a run that has seen this pair alone

    @property
    def verified(self) -> bool:
        return bool(self.state.champion.violation == 0)


def laid_out(scene: Scene, points: int, found: list[Pair]) -> None:
    """Collect the end of a descent for each of so many even places."""
    aimed, archive = scene.aimed, scene.archive
    places = spread.evenly(archive.points, points)
    for place, distance, i in zip(places, *spread.nearest(places, archive.points), strict=True):
        if aimed.halted():
            return
        start, near = archive.pairs[i], distance <= IN_PLACE * scene.spacing
        aim = aimed.frame.aim_at(start.values if near else archive.values_at(place))
        end = start if near and start.settled else improved(scene, start, aim)
        found.append(aimed.polished(end, scene.rng))


def chosen(archive: Archive, laid: list[Pair], points: int) -> list[Pair]:
    """The pairs of the archive that are nearest to those that were `laid` out, or to even places.
    The ends come first, and any first few are well spread."""
    if not archive.pairs:
        return []
    among = archive.points
    wanted = [archive.frame.scaled(pair.values) for pair in laid] or spread.evenly(among, points)
    first = spread.nearest(np.array(wanted), among)[1]
    # In many objectives a pair that no descent has seen may be undominated and yet far behind.
    trusted = np.flatnonzero([pair.settled or not laid for pair in archive.pairs])
    ends = trusted[spread.ends(among[trusted])] if trusted.size else spread.ends(among)
    first = np.append(ends, np.delete(first, spread.nearest(among[ends], among[first])[1]))
    first = first[spread.farthest_first(among[first], points, range(ends.size))]
    return [archive.pairs[i] for i in spread.farthest_first(among, points, first)]


def blank_state(aimed: Aimed, run: Books) -> State:
    """A point of a front has no history of its own."""
    run = run._replace(history=run.history[:0], spending=run.spending[:0])
    return first_state(aimed.reduced, run, None)


def judged(aimed: Aimed, blank: State, pair: Pair, rng: np.random.Generator) -> Judged:
    """The check of `solve`. A pair that is not feasible gets none."""
    reduced = aimed.reduced
    member = reduced.member(pair.answer, vouched=True)
    state, kept = blank, member
    if pair.violation == 0 and np.isfinite(pair.values).all():
        state, kept = checked(reduced, blank, member, rng)
    if state.setbacks and "solver" in reduced.oracle.model.features:
        state, kept = state._replace(champion=blank.champion), member
    pair = pair if kept is member else aimed.pair(kept, pair.aim)
    return Judged(pair, with_lower_rows(reduced, state._replace(elite=kept)))


def rows_of(aimed: Aimed, run: Books, front: list[Judged]) -> list[Result]:
    """One for each verified pair, in the order of the first objective; or one for a failure. Their
    `xu` still end in the aims."""
    if verified := [one for one in front if one.verified]:  # a check may have replaced an answer
        kept = spread.undominated(np.array([one.pair.values for one in verified]))
        front = list(compress(verified, kept))
    else:
        nothing = Pair(aimed.blank.answer, np.full(aimed.count, np.nan), np.inf)
        front = front[:1] or [Judged(nothing, blank_state(aimed, run))]
    front = sorted(front, key=lambda one: tuple(one.pair.values * aimed.signs))
    run = run._replace(history=run.history[:0], spending=run.spending[:0])
    return [
        replace(
            report(aimed.reduced, one.state._replace(run=run)),
            upper_value=one.pair.values * aimed.signs + 0.0,
            optima=Optima(0, 0, np.inf),
        )
        for one in front
    ]
