"""The leader's descent over a game: along one branch of equilibria, then over to a better one."""

import contextlib
from typing import Any

import numpy as np

from bleaq_jax.follower.host.games import game as games
from bleaq_jax.follower.host.games import pieces
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.leader.host import variation
from bleaq_jax.leader.host.descents import Context
from bleaq_jax.leader.host.reduced import Member, ReducedProblem, best_of
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import bundle, complementarity
from bleaq_jax.numerics.host.simplex import Outcome

FEW = 30  # entries of `w`, up to which pieces are so large that a walk comes first
BRANCHES = 4  # that one descent follows
ON_A_PIECE = 16  # other `xu` that are tried, where a follower leaves a piece's optimum
PATIENCE = 8  # steps without a gain, and one more for each variable, that end it
CAREFUL = 5  # times as many, where it closes in on a place at which some follower leaves


def along_equilibria(
    reduced: ReducedProblem, context: Context, xu: Any, near: Any, frozen: Any = False
) -> Member:
    game: Any = reduced.follower
    member = _first(reduced, context, xu, near, frozen)
    for _ in range(BRANCHES if member.answer.outcome == Outcome.OPTIMAL else 0):
        # Most branches hold equilibria all the way, so only the end is tested at first.
        end = _descended(reduced, context, member, frozen, careful=False)
        if end is not member and not _holds(game, end, context.rng):
            end = _descended(reduced, context, member, frozen, careful=True)
        if end.value == -np.inf or context.halted():
            return end
        member = _elsewhere(reduced, context, end, frozen)
        if not reduced.beats(member, end):
            return end
    return member


def _first(reduced: ReducedProblem, context: Context, xu: Any, near: Any, frozen: Any) -> Member:
    """Any equilibrium, since the best at this `xu` need not be on the best branch."""
    game: Any = reduced.follower
    joint, rng = game.joint, context.rng
    start = games.start_of(near and near.answer)
    start = game.random_start(rng) if start is None else start
    point, outcome = game.equilibrium(xu / joint.x_units, start, rng, [])
    if outcome == Outcome.OPTIMAL:
        return reduced.member(game.answer_at(xu, point))
    answer = game.search(xu, None, 1, rng)
    infeasible = answer.outcome == Outcome.INFEASIBLE
    if infeasible and (moved := joint.feasible(xu / joint.x_units, start, frozen)):
        answer = game.search(moved[0] * joint.x_units, moved[1], 1, rng)
    return reduced.member(answer)


def _elsewhere(reduced: ReducedProblem, context: Context, end: Member, frozen: Any) -> Member:
    """The best that is found on other branches: at the same `xu`, or else at any."""
    game: Any = reduced.follower
    joint, rng, x = game.joint, context.rng, end.answer.xu / game.joint.x_units
    starts = games.THOROUGH if reduced.beats(end, context.best) else games.GLANCE
    found = [reduced.member(game.search(end.answer.xu, end.answer.z, starts, rng))]
    point = joint.together(x, end.answer.z)
    if reduced.beats(found[0], end) or not (point and pieces.suits(joint)):
        return found[0]
    if joint.is_unique(point):
        return found[0]
    value = joint.leader(x, point.w)[0][0]
    for place in pieces.leaps(joint, x, point, frozen, rng):
        other, outcome = game.equilibrium(place.x, place.point.w, rng, [])
        if outcome == Outcome.OPTIMAL:
            found.append(reduced.member(game.answer_at(place.x * joint.x_units, other), True))
        promised = place.score[1] < value - tolerances.ACTIVE * (1 + abs(value))
        if promised and not (game.proves or reduced.beats(best_of(*found), end)):
            found.append(_short_of(reduced, context, place, end, frozen))
    return best_of(*found)


def _short_of(
    reduced: ReducedProblem, context: Context, place: pieces.Place, end: Member, frozen: Any
) -> Member:
    """A follower that is not convex may leave a piece at its optimum, and stay on another part of
    it. This is an equilibrium there that beats `end`, or else `end`."""
    game: Any = reduced.follower
    joint = game.joint
    for xu in variation.starts(reduced, ON_A_PIECE, context.rng):
        if context.halted():
            break
        x = np.where(frozen, place.x, xu / joint.x_units)
        point, outcome = joint.solved(x, place.point.w)
        if outcome == Outcome.OPTIMAL:
            member = reduced.member(game.answer_at(x * joint.x_units, point))
            if reduced.beats(member, end) and _holds(game, member, context.rng):
                return member
    return end


def _holds(game: Any, member: Member, rng: np.random.Generator) -> bool:
    x = member.answer.xu / game.joint.x_units
    point = game.joint.together(x, member.answer.z)
    return point is not None and not game.replies.gains(x, point, rng)[0].any()


def _descended(
    reduced: ReducedProblem, context: Context, start: Member, frozen: Any, careful: bool
) -> Member:
    """By a bundle method on exact hypergradients, and a walk over the pieces of a small game. If
    `careful`, it keeps to points that no follower would leave."""
    game: Any = reduced.follower
    joint, first = game.joint, start.answer.xu / game.joint.x_units
    low, high = (np.where(frozen, first, side) for side in joint.x_box)
    count, walks = reduced.oracle.model.upper.formula.outline.inequalities, pieces.suits(joint)
    patience = (PATIENCE + first.size) * (CAREFUL if careful else 1 if walks else 2)
    best, trail = start, list[Member]()

    def settled(x: np.ndarray, w: np.ndarray, vouched: bool = False) -> Any:
        nonlocal best
        point, outcome = joint.solved(x, w)
        if outcome != Outcome.OPTIMAL:
            return None
        if careful and game.replies.gains(x, point, context.rng)[0].any():
            return None
        best = best_of(best, reduced.member(game.answer_at(x * joint.x_units, point), vouched))
        return point

    def linearised(x: np.ndarray) -> bundle.Point | None:
        trail.append(best)
        rests = len(trail) > patience and not reduced.beats(best, trail[-patience])
        if rests or context.halted() or _has_run_away(best, joint.x_units):
            raise StopIteration
        if (point := settled(x, best.answer.z)) is None:
            return None
        rows, slopes = joint.leader(x, point.w)
        rows[1 : 1 + count] += tolerances.EXACT  # the method ends on either side of a limit
        free = complementarity.sides(point, joint.box) == 0
        total = (
            slopes[:, : x.size] + slopes[:, x.size :] @ complementarity.sensitivity(point, free)[0]
        )
        return bundle.Point(x, rows, total) if np.isfinite(rows.sum() + total.sum()) else None

    def walked() -> bool:
        """Whether that has ended the descent, with all the digits that F needs."""
        x = best.answer.xu / joint.x_units
        if (point := joint.together(x, best.answer.z)) is None:
            return False
        end = pieces.walk(joint, x, point, frozen)
        solved = settled(end.x, end.point.w, vouched=True) is not None and best.violation == 0
        rounding = tolerances.BALANCED * reduced.oracle.scales[0][0]
        return solved and end.final and rounding <= reduced.margin(best.value)

    least_gain = reduced.margin(0.0) / reduced.oracle.scales[0][0] / 1e2
    smooth = degrees_of(reduced.oracle.model.upper.formula, True)
    quick = joint.units.size <= FEW and smooth.continuous and not (smooth.kinked or careful)
    if walks and quick and walked():
        return best
    with contextlib.suppress(StopIteration):
        bundle.minimise(linearised, best.answer.xu / joint.x_units, (low, high), count, least_gain)
    if walks and not context.halted():
        walked()
    return best._replace(value=-np.inf) if _has_run_away(best, joint.x_units) else best


def _has_run_away(member: Member, units: np.ndarray) -> bool:
    return member.violation == 0 and np.abs(member.answer.xu / units).max() > tolerances.ENDLESS
