"""One generation on the host: choose where to look, descend from there, and weigh the evidence."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower import branching
from bleaq_jax.follower.interface import stack, upholds
from bleaq_jax.methods.hosted import evidence, variation
from bleaq_jax.methods.hosted.descents import (
    Context,
    Descent,
    across_flats,
    on_pieces,
    over_whole_numbers,
    stayed,
)
from bleaq_jax.methods.hosted.landscape import Landscape, Member
from bleaq_jax.methods.hosted.modelling import on_psi
from bleaq_jax.methods.hosted.state import MEMBERS, State
from bleaq_jax.numerics import adaptation, lattice

DESCENTS = 8  # in a generation
ENUMERATED = 2**12  # a leader with no more points than this tries them all
ENUMERATED_AT_ONCE = 256
SCANNED = 3  # variables, up to which a grid is dense
PROBE = 1e-6  # of the box
SAME_PLACE = 1e-2  # of the box
LARGEST_CLOUD = 2**12  # offspring at a time


class Plan(NamedTuple):
    """The parts of the search, chosen once from the problem."""

    descend: Descent
    starts: int  # the fewest independent descents
    points: int  # of a leader that is enumerated; else 0
    cloud: int  # the first restart's offspring if restarts adapt their variation; else 0
    bounded: bool  # branch and bound may settle the matter after the first few descents
    scans: bool  # the leader has few variables, so a grid chooses some of the starts
    patience: int  # a restart that breeds ends after this many descents without a gain


def plan_for(land: Landscape, population: int | None) -> Plan:
    whole, box, exact = land.whole, land.box, land.exact
    continuous = int(np.sum(~whole & (box.width > 0)))
    descend: Any = on_pieces if exact else on_psi
    if whole.any():
        descend = over_whole_numbers(descend if continuous else None)
    elif exact and exact.pieces.polyhedral:
        descend = across_flats
    points = lattice.count(box.low, box.high) if not continuous else 0
    # Pieces make a landscape whose optima have no trend to learn.
    shaped = not whole.any() and (
        not exact or (exact.convex.shares_work and not exact.pieces.quadratic)
    )
    cloud = population or adaptation.usual_count(whole.size) * (1 if not exact else 8)
    starts = max(population or 0, evidence.STARTS // (3 if land.follower.dear else 1))
    bounded = exact is not None and branching.is_small(exact.pieces)
    patience = 16 + 2 * whole.size
    scans = not whole.any() and 0 < continuous <= SCANNED and bool(exact or not land.follower.dear)
    points *= points <= ENUMERATED
    return Plan(descend, starts, points, cloud * shaped, bounded, scans, patience)


def generation(
    land: Landscape, plan: Plan, state: State, context: Context, found: list[Member]
) -> State:
    """`found` collects each member as it comes, in case the evaluations run out."""
    if plan.points:
        return _enumerate(land, plan, state, context, found)
    if plan.bounded and state.progress.starts and not state.progress.branched:
        return _branch(land, state, context, found)
    if not state.progress.restart:
        return _start(land, plan, state, context, found)
    return (_adapt if plan.cloud else _breed)(land, plan, state, context, found)


def _descend(
    land: Landscape, plan: Plan, context: Context, starts: Any, found: list[Member]
) -> None:
    work = land.oracle.tally.work
    for xu, near in starts:
        best = min([context.best, *found], key=lambda member: member.score)
        found.append(plan.descend(land, context._replace(best=best), xu, near, False))
        weary = (
            land.oracle.tally.work > work + evidence.AMPLE / 4
        )  # the evidence may be enough by now
        if context.halted() or weary or found[-1].value == -np.inf:
            return


def _enumerate(
    land: Landscape, plan: Plan, state: State, context: Context, found: list[Member]
) -> State:
    first = int(state.progress.starts)
    numbers = np.arange(first, min(first + ENUMERATED_AT_ONCE, plan.points))
    xu = np.vstack([state.guesses, lattice.points(land.box.low, land.box.high, numbers)])
    xu = xu[land.admissible(xu) | (np.arange(len(xu)) + first == 0)]
    least = state.progress.least
    for start in range(0, len(xu), DESCENTS):
        members, floor = _covered(land, xu[start : start + DESCENTS], context.rng)
        found += members
        least = min(least, floor)
        if context.halted():
            return state
    tally = state.tally
    for member in sorted(found, key=lambda member: member.score)[:1]:
        tally = tally.add(land, member, True)
    finished = first + numbers.size == plan.points
    progress = state.progress._replace(
        starts=first + numbers.size, least=least, floor=least if finished else -np.inf
    )
    return state._replace(guesses=xu[:0], tally=tally, progress=progress, finished=finished)


def _covered(land: Landscape, xu: np.ndarray, rng: Any) -> tuple[list[Member], float]:
    """The members at these points, and a bound on F there. One that rests on an answer without a
    proof is no bound: the true answer might suit the leader better."""
    follower, oracle = land.follower, land.oracle
    if not follower.proves:
        return land.solve(xu, None, rng), -np.inf
    given = [m.answer for m in land.solve(xu, None, rng)] if land.exact else [None] * len(xu)
    examined = [follower.examine(x, answer, rng) for x, answer in zip(xu, given, strict=True)]
    members = land.members(stack([answer for answer, _ in examined]))
    proved = all(
        found.is_proof
        and found.settles_ties
        and (found.floor == np.inf or upholds(oracle, answer, found))
        for answer, found in examined
    )
    return members, min(member.value for member in members) if proved else -np.inf


def _start(
    land: Landscape, plan: Plan, state: State, context: Context, found: list[Member]
) -> State:
    """Independent descents, which are all that a leader with few optima needs."""
    count = max(DESCENTS, plan.starts // 3) * (state.progress.starts > 0 or not plan.bounded)
    known = np.vstack([state.guesses, variation.landmarks(land)[: 3 * (not state.progress.starts)]])
    progress, tally, begun = state.progress, state.tally, list[np.ndarray]()
    if plan.scans and count and not (progress.scanned or progress.covered):
        known = np.vstack([known, variation.scanned(land, context, count // 2)])
        progress = progress._replace(scanned=True)

    def starts() -> Iterator[tuple[np.ndarray, None]]:
        fresh = variation.starts(land, max(count - len(known), 0), context.rng)
        for xu in itertools.chain(known, fresh):
            begun.append(xu)
            yield xu, None

    _descend(land, plan, context, starts(), found)
    # A descent that never moved is no witness to an optimum, unless nothing is left to look at.
    blind = not (progress.covered or progress.scanned or land.whole.any())
    idle = [blind and stayed(land, xu, member) for xu, member in zip(begun, found, strict=True)]
    for member, still in zip(found, idle, strict=True):
        tally = tally.add(land, member, not still)
    progress = progress._replace(
        starts=progress.starts + len(found), idle=progress.idle + sum(idle)
    )
    verdict = evidence.after_starts(tally, progress, plan.starts, land.oracle.tally.work)
    if verdict == "restarts":  # the first goes on from these
        credit = min(tally.best_hits // evidence.USUAL, evidence.CONFIRMATIONS - 1)
        progress = progress._replace(restart=1, age=progress.starts, confirmed=credit)
        state = state._replace(record=min([state.elite, *found], key=lambda member: member.score))
    best = min([state.elite, *found], key=lambda member: member.score)
    if verdict == "enough" and not land.exact and _stopped_short(land, best, context.rng):
        found.append(_polished(land, context, best))
    population = _survivors(land, state.population, found)
    changes: Any = {"tally": tally, "progress": progress, "finished": verdict == "enough"}
    return state._replace(guesses=known[:0], population=population, **changes)


def _branch(land: Landscape, state: State, context: Context, found: list[Member]) -> State:
    follower: Any = land.exact
    best, scale = context.best.value, follower.system.leader_scales[0]
    margin = land.margin(best if np.isfinite(best) else 0) / scale / 10
    z, floor, covered = branching.best_piece(follower.pieces, best / scale, margin, land.whole)
    tally = state.tally
    if z is not None:
        answer = follower.answer_at(z)
        xu = np.where(land.whole, np.round(answer.xu) + 0.0, answer.xu)
        answer, _ = follower.certified(answer._replace(xu=xu), context.rng)
        found.append(land.member(answer, vouched=True))
        tally, best = tally.add(land, found[0], True), min(best, found[0].value)
    # Without any feasible point, the search goes on to find what stands in the way.
    finished = bool(np.isfinite(best) and best - floor * scale <= land.margin(best))
    progress = state.progress._replace(branched=True, covered=covered, floor=floor * scale)
    return state._replace(tally=tally, progress=progress, finished=finished)


def _breed(
    land: Landscape, plan: Plan, state: State, context: Context, found: list[Member]
) -> State:
    """A restart's population consists of optima, and each child descends to one."""
    progress, rng = state.progress, context.rng
    parents = [member for member in state.population if np.isfinite(member.violation)]
    if parents:
        starts: Any = (variation.child(land, parents, rng) for _ in range(DESCENTS))
    else:
        starts = ((xu, None) for xu in variation.starts(land, DESCENTS, rng))
    _descend(land, plan, context, starts, found)
    population, tally = _survivors(land, state.population, found), state.tally
    for member in found:
        tally = tally.add(land, member, False)
    gained = land.beats(population[0], state.population[0])
    progress = progress._replace(
        age=progress.age + len(found), stale=0 if gained else progress.stale + len(found)
    )
    state = state._replace(population=population, tally=tally, progress=progress)
    if progress.stale < plan.patience:
        return state
    best = population[0]
    if not land.exact and best.violation == 0 and (~land.whole & (land.box.width > 0)).any():
        found.append(_polished(land, context, best))
        best = min(best, found[-1], key=lambda member: member.score)
    return _restarted(land, state, best, False)


def _stopped_short(land: Landscape, member: Member, rng: np.random.Generator) -> bool:
    """Whether a tiny step along some axis still gains."""
    axes = np.diag(PROBE * land.box.width * ~land.whole)
    axes = axes[axes.any(axis=1)]
    if member.violation > 0 or not len(axes):
        return False
    xu = np.clip(member.answer.xu + np.vstack([axes, -axes]), land.box.low, land.box.high)
    return any(land.beats(other, member) for other in land.solve(xu, member, rng))


def _polished(land: Landscape, context: Context, member: Member) -> Member:
    """A descent on Ψ stops short at a jump, and an evolution does not."""
    count = adaptation.usual_count(land.whole.size)
    return land.solve(variation.adapted(land, context, count, member)[None], member, context.rng)[0]


def _adapt(
    land: Landscape, plan: Plan, state: State, context: Context, found: list[Member]
) -> State:
    """A restart is one whole evolution, twice as wide as the last (Auger and Hansen, 2005)."""
    doublings = int(state.progress.restart) - 1
    count = min(
        plan.cloud * 2 ** (doublings if land.exact else doublings // 2),
        max(plan.cloud, LARGEST_CLOUD),
    )
    xu = variation.adapted(land, context, count)
    _descend(land, plan, context._replace(optima=[]), [(xu, None)], found)
    return _restarted(land, state, found[0], land.exact is not None)


def _restarted(land: Landscape, state: State, best: Member, by_place: bool) -> State:
    """Book the end of a restart. A lattice of optima has many of one value, so `by_place` asks
    for the same `xu` too."""
    progress, tally, elite = state.progress, state.tally.add(land, best, True), state.elite
    same = not land.beats(elite, best)
    if by_place and not land.beats(best, elite):
        same &= (
            np.abs(land.encode(best.answer.xu) - land.encode(elite.answer.xu)).max() < SAME_PLACE
        )
    gained = land.beats(min(elite, best, key=lambda member: member.score), state.record)
    confirmed = (0 if gained else progress.confirmed) + same
    fruitless = 0 if gained else progress.fruitless + 1
    progress = progress._replace(
        restart=progress.restart + 1, age=0, stale=0, confirmed=confirmed, fruitless=fruitless
    )
    record = min(state.record, elite, best, key=lambda member: member.score)
    changes: Any = {
        "tally": tally,
        "progress": progress,
        "finished": evidence.after_restarts(tally, progress),
    }
    return state._replace(population=(land.blank(),) * MEMBERS, record=record, **changes)


def _survivors(
    land: Landscape, population: tuple[Member, ...], found: list[Member]
) -> tuple[Member, ...]:
    """The best distinct optima. On equal terms a newcomer wins, so plateaus are explored."""
    kept = list(population)
    for member in found:
        if np.isfinite(member.violation) and not np.isnan(member.upper[0]):
            others = [old for old in kept if land.beats(old, member) or land.beats(member, old)]
            kept = sorted([member, *others], key=lambda member: member.score)
    return (*kept, *[land.blank()] * MEMBERS)[:MEMBERS]
