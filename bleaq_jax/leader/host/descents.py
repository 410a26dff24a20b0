"""Descents of the leader over an exact follower, and over whole numbers."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host import walk
from bleaq_jax.follower.host.exact import CHEAP_WALK, Exact
from bleaq_jax.follower.host.interface import Answer, Unsolved, row
from bleaq_jax.leader.host.reduced import Member, ReducedProblem, best_of
from bleaq_jax.leader.host.sloping import along_slopes
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import lattice, rescaling
from bleaq_jax.numerics.host.simplex import Outcome

STATIONARY = 1e-6  # a smaller scaled hypergradient marks a smooth optimum
PROMISING = 1e3  # margins from the best value
MANY, LOOK_BACK = 20, 10  # variables; steps, after which a descent that lags behind gives up
FLATS, STEP_OVER = 8, 1e-5  # level pieces that a descent crosses; units by which it enters the next
NEIGHBOURS = 8  # solved together


class Context(NamedTuple):
    """What the descents of one generation share."""

    rng: np.random.Generator
    halted: Callable[[], Any]
    best: Member
    routes: dict[int, tuple[float, float]]  # the score at which a walk through each piece ended
    archive: list[Member]  # the latest solved pairs
    optima: list[Member]  # where descents have ended
    usual: np.ndarray  # values of F at which several have
    edges: list[np.ndarray]  # each `z` to which a start without an answer has been moved
    refuter: Answer | None = None  # as in the state
    # If F is known to be the largest of several terms: the leader's rows, with those in its place.
    branches: Callable[[Answer], np.ndarray] | None = None


# From an `xu`, a member that is near it, and the entries to leave alone.
Descent = Callable[[ReducedProblem, Context, np.ndarray, Member | None, Any], Member]


def on_pieces(
    reduced: ReducedProblem, context: Context, xu: Any, near: Any, frozen: Any = False
) -> Member:
    """Quasi-Newton steps while the answer moves smoothly, and a walk over pieces elsewhere."""
    follower: Any = reduced.exact
    pieces, system = follower.pieces, follower.system
    answer = row(follower.any_answer(xu[None], near and near.answer), 0)
    if answer.outcome == Outcome.INFEASIBLE and not system.sparse:
        z = walk.nearest_feasible(pieces, answer.z, frozen)
        if z is not None:
            context.edges.append(z)
            if not np.any(frozen) and context.rng.uniform() < 0.5:  # pieces lie inside the set, too
                z = z + context.rng.uniform() * (
                    context.edges[context.rng.integers(len(context.edges))] - z
                )
            answer = row(follower.any_answer((z * system.units)[None, system.layout.x], answer), 0)
    if answer.outcome != Outcome.OPTIMAL:
        return reduced.member(follower.least_infeasible(answer))

    if not follower.walks:
        member = along_slopes(reduced, answer, frozen, context.halted, context.best.value)
        answer = member.answer
        if context.halted() or not follower.may_tie(answer):
            return member

    curved = follower.walks and not follower.convex.matrices.simplex
    curved &= not context.branches or system.layout.size > CHEAP_WALK  # they stall at a kink
    if curved and not (pieces.quadratic or reduced.constraints or np.all(frozen)):
        xl, box = answer.xl, reduced.oracle.boxes[1]
        if follower.flats and near is None:  # independent descents must differ in their ties, too
            xl = box.origin + box.width * context.rng.uniform(size=xl.size)
        if slid := along_ties(follower, answer, frozen, xl):
            return reduced.member(slid)
        answer, ended = _quasi_newton(follower, answer, frozen, context.halted, context.best.value)
        member, best = reduced.member(answer), context.best.value
        hopeless = (
            system.layout.size > CHEAP_WALK
            and member.value > best + PROMISING * reduced.margin(best)
        )
        if ended or hopeless or context.halted():
            return member
    z = answer.z
    if not pieces.convex and context.rng.uniform() < 0.5 and follower.may_tie(answer):
        z = walk.break_ties(pieces, z, follower.tie, next(follower.ways(context.rng))).z
    routes = {} if np.any(frozen) else context.routes
    walked = walk.walk(
        pieces, z, frozen, walk.Known(routes, context.usual / system.leader_scales[0])
    )
    if walked.route and walked.route[-1] in routes:
        member = reduced.blank()._replace(
            value=routes[walked.route[-1]][1], violation=routes[walked.route[-1]][0]
        )
    else:
        member = reduced.member(
            follower.answer_at(walked.z), vouched=walked.outcome != Outcome.INFEASIBLE
        )
        if member.value < context.best.value:  # a mistake of the follower would breed
            with contextlib.suppress(Unsolved):  # that matters only if it becomes the elite
                answer, _ = follower.certified(member.answer, context.rng)
                member = member if answer is member.answer else reduced.member(answer)
        if walked.outcome == Outcome.UNBOUNDED:
            member = member._replace(violation=0.0, value=-np.inf)
    routes.update(dict.fromkeys(walked.route, member.score))
    return member


def across_flats(
    reduced: ReducedProblem, context: Context, xu: Any, near: Any, _: Any = False
) -> Member:
    """With prices, F is level over wide pieces, and a descent that starts there stays there. So go
    on in a random direction, from piece to piece, until one leads somewhere."""
    follower: Any = reduced.exact
    member, system = on_pieces(reduced, context, xu, near), follower.system
    direction = context.rng.normal(size=xu.size) * (reduced.box.width > 0)
    latest, units = member, system.units[system.layout.x]
    for _ in range(FLATS):
        if not stayed(reduced, xu, latest) or reduced.beats(latest, member) or context.halted():
            break
        z = walk.far_side(follower.pieces, latest.answer.z, direction)
        if z is None:
            break
        beyond = (z[: xu.size] + STEP_OVER * direction) * units
        before, xu = xu, reduced.clip(beyond)
        if np.allclose(before, xu, rtol=0, atol=STEP_OVER * units / 10):
            break
        latest = on_pieces(reduced, context, xu, latest)
    return latest if reduced.beats(latest, member) else member


def stayed(reduced: ReducedProblem, xu: np.ndarray, member: Member) -> bool:
    """Whether a descent from `xu` found no way down. One that joined another's route has no `z`."""
    if not np.isfinite(member.value) or member.answer.outcome != Outcome.OPTIMAL:
        return False
    return bool(
        np.abs(reduced.encode(member.answer.xu) - reduced.encode(xu)).max() < tolerances.ACTIVE
    )


def along_ties(follower: Exact, start: Answer, frozen: Any, xl: np.ndarray) -> Answer | None:
    """A smooth optimum over `xu` and the ties, from their place in `xl`; if one is found."""
    flats, system, z = follower.flats, follower.system, start.z.copy()
    if flats is None or start.outcome != Outcome.OPTIMAL or flats.is_priced(z):
        return None
    z[system.y] = xl / system.units[system.y]
    answer, ended = _quasi_newton(follower, start, frozen, follower.halted, np.inf, flats.place(z))
    return answer if ended else None


def _quasi_newton(
    follower: Exact,
    start: Answer,
    frozen: Any,
    halted: Callable[[], Any],
    rival: float,
    place: Any = None,
) -> tuple[Answer, bool]:
    """L-BFGS-B on exact hypergradients. Also tells whether that ends the descent. With a
    `place` among the ties, it moves that too."""
    system, x = follower.system, follower.system.layout.x
    low, high = (np.where(frozen, start.z[x], side[x]) for side in (system.low, system.high))
    best, least, smooth, given_up = start, np.inf, False, False
    rival, trail, first = rival / system.leader_scales[0], [], start.z[x]
    if flats := None if place is None else follower.flats:
        first, endless = np.append(first, place), np.full(place.size, np.inf)
        low, high = np.append(low, -endless), np.append(high, endless)

    def reduced(at: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best, least, smooth, given_up
        near = best._replace(z=flats.moved(best.z, at[x.stop :])) if flats else best
        answer = row(follower.any_answer((at[x] * system.units[x])[None], near), 0)
        if (
            answer.outcome != Outcome.OPTIMAL
            or halted()
            or np.abs(at).max() > tolerances.ENDLESS**0.5
        ):
            raise StopIteration  # edges are for the walk
        if flats:
            if flats.is_priced(answer.z):
                raise StopIteration
            z, value, gradient, regular = flats.slid(answer.z, at[x.stop :])
            answer = answer if z is None else follower.answer_at(z)
        else:
            _, (value, *_), slopes = system.leader(answer.z[: system.layout.s.start])
            gradient, regular = follower.convex.sensitivity(answer.z, slopes[0])
        if not np.isfinite(value + gradient.sum()):
            raise StopIteration
        if value <= least:
            projected = np.clip(at - gradient, low, high) - at
            # Without bounds, a tiny slope may go on for a very long way.
            flat = (np.abs(projected) < STATIONARY).all() and np.isfinite(high - low)[x].all()
            best, least, smooth = answer, value, regular and flat
        trail.append(least)
        # In many variables most steps go on the last digits, which only the best optimum needs.
        lagging = at.size > MANY and len(trail) > LOOK_BACK
        if lagging and trail[-LOOK_BACK] - least < (least - rival) / 10:
            given_up = True
            raise StopIteration
        return value, gradient

    with contextlib.suppress(StopIteration):
        rescaling.minimise(reduced, first, low, high, low.size > MANY)
    return best, given_up or (smooth and bool(flats or not follower.may_tie(best)))


def over_whole_numbers(inner: Descent | None) -> Descent:
    """Move to the first better neighbour until there is none. `inner` does the other variables."""

    def descend(
        reduced: ReducedProblem, context: Context, xu: Any, near: Any, frozen: Any = False
    ) -> Member:
        whole, rng = reduced.whole, context.rng

        def settled(xu: np.ndarray, near: Member | None) -> Member:
            if inner is None:
                return reduced.solve(xu[None], near, rng)[0]
            return inner(reduced, context, xu, near, whole | frozen)

        if reduced.exact and rng.uniform() < 0.5:  # start where the relaxation leads
            relaxed = on_pieces(reduced, context._replace(routes={}), xu, near, frozen)
            xu = _rounded(reduced, relaxed, frozen) if relaxed.violation == 0 else xu
        member, seen = settled(xu, near), {xu.tobytes()}
        while member.value > -np.inf and not context.halted():
            moves = lattice.neighbours(
                member.answer.xu[whole], reduced.box.low[whole], reduced.box.high[whole], rng
            )
            around = np.tile(member.answer.xu, (len(moves), 1))
            around[:, whole] = moves
            if reduced.exact and member.violation == 0:
                around = np.vstack([_rounded(reduced, member, frozen), around])
            around = around[[x.tobytes() not in seen for x in around]]
            around = around[reduced.admissible(around) | (member.violation > 0)]
            better = None
            for first in range(0, len(around), NEIGHBOURS):
                seen.update(x.tobytes() for x in around[first : first + NEIGHBOURS])
                best = min(
                    reduced.solve(around[first : first + NEIGHBOURS], member, rng),
                    key=lambda m: m.score,
                )
                if reduced.beats(best, member) or context.halted():
                    better = best_of(best, member)
                    break
            if better is None:
                break
            member = better if inner is None else best_of(better, settled(better.answer.xu, better))
        return member

    return descend


def _rounded(reduced: ReducedProblem, member: Member, frozen: Any) -> np.ndarray:
    """The best whole point of the member's piece if that is known, or else the nearest one."""
    follower: Any = reduced.exact
    xu, system = member.answer.xu, follower.system
    if follower.pieces.by_simplex:
        z = walk.best_whole(follower.pieces, member.answer.z, np.flatnonzero(reduced.whole), frozen)
        xu = xu if z is None else (z * system.units)[system.layout.x]
    return np.where(reduced.whole, np.round(xu) + 0.0, xu)
