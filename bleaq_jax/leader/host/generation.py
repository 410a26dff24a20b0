"""One generation on the host: choose where to look, descend from there, and weigh the evidence."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host import branching
from bleaq_jax.follower.host.games.game import Game
from bleaq_jax.follower.host.multistart import Multistart
from bleaq_jax.leader import stopping
from bleaq_jax.leader.host import abreast, bounding, covering, curving, optima, variation
from bleaq_jax.leader.host.descents import (
    Context,
    Descent,
    across_flats,
    on_pieces,
    over_whole_numbers,
    stayed,
)
from bleaq_jax.leader.host.equilibria import along_equilibria
from bleaq_jax.leader.host.modelling import on_psi
from bleaq_jax.leader.host.optima import Next
from bleaq_jax.leader.host.reduced import Member, ReducedProblem, best_of
from bleaq_jax.leader.host.sampling import on_surfaces
from bleaq_jax.leader.host.state import MEMBERS, State
from bleaq_jax.numerics import adaptation
from bleaq_jax.numerics.host import lattice

DESCENTS = 8  # in a generation
ENUMERATED = 2**12  # a leader with no more points than this tries them all
SCANNED = 3  # variables, up to which a grid is dense
PROBE = 1e-6  # of the box
SAME_PLACE = 1e-2  # of the box
LARGEST_CLOUD = 2**12  # offspring at a time


class Plan(NamedTuple):
    """The parts of the search, chosen once from the problem."""

    descend: Descent
    starts: int  # the fewest independent descents
    enumerated: bool  # the leader has few enough points to try them all
    cloud: int  # the first restart's offspring if restarts adapt their variation; else 0
    bounded: bool  # branch and bound may settle the matter after the first few descents
    scans: bool  # the leader has few variables, so a grid chooses some of the starts
    polishes: bool  # a descent may stop short of an optimum
    patience: int  # a restart that breeds ends after this many descents without a gain
    relaxation: bounding.Relaxation | None  # where both levels are linear


def plan_for(reduced: ReducedProblem, population: int | None, trusting: bool) -> Plan:
    whole, box, exact = reduced.whole, reduced.box, reduced.exact
    if reduced.oracle.model.noisy:
        return _plan_for_noise(reduced, population)
    continuous = int(np.sum(~whole & (box.width > 0)))
    curved = isinstance(reduced.follower, Multistart)
    descend: Any = on_pieces if exact else curving.along_curves if curved else on_psi
    game = isinstance(reduced.follower, Game)
    if game and reduced.oracle.model.upper.formula.outline.differentiable:
        descend = along_equilibria
    if whole.any():
        descend = over_whole_numbers(descend if continuous else None)
    elif exact and exact.walks and exact.pieces.polyhedral:
        descend = across_flats
    points = np.inf if continuous else lattice.count(box.low, box.high)
    enumerated = points <= ENUMERATED
    # The optima of a piecewise problem have no trend to learn.
    shaped = not (whole.any() or curved or game) and (
        not exact or (exact.convex.shares_work and not exact.pieces.quadratic)
    )
    cloud = population or adaptation.usual_count(whole.size) * (1 if not exact else 8)
    starts = max(population or 0, optima.STARTS // (3 if reduced.follower.expensive else 1))
    bounded = exact is not None and branching.is_small(exact.pieces)
    polishes, patience = not (exact or curved), 16 + 2 * whole.size
    scans = (
        not whole.any()
        and 0 < continuous <= SCANNED
        and bool(exact or not reduced.follower.expensive)
    )
    # An enumeration of several generations may be cut short, and then has only a tree's bound.
    brief = enumerated and points <= covering.AT_ONCE
    relaxation = bounding.relaxation_of(reduced) if trusting and not brief else None
    return Plan(
        descend, starts, enumerated, cloud * shaped, bounded, scans, polishes, patience, relaxation
    )


def _plan_for_noise(reduced: ReducedProblem, population: int | None) -> Plan:
    """Only its descent can tell a gain from luck, so no other part compares single values."""
    outline, cheap = reduced.oracle.model.upper.formula.outline, not reduced.follower.expensive
    scatters = reduced.oracle.model.lower.formula.tape.noisy
    if scatters and not reduced.own_rows[outline.inequalities :].all():
        raise ValueError(
            "upper level: eq depends on xl, so it cannot be met under a follower with "
            "noisy=True. Allow a band, as two inequalities."
        )
    starts = max(population or 0, optima.STARTS // (1 if cheap else 3))
    scans = cheap and 0 < np.sum(reduced.box.width > 0) <= SCANNED
    patience = 16 + 2 * reduced.whole.size
    return Plan(on_surfaces, starts, False, 0, False, bool(scans), False, patience, None)


def generation(
    reduced: ReducedProblem, plan: Plan, state: State, context: Context, found: list[Member]
) -> State:
    """`found` collects each member as it comes, in case the evaluations run out."""
    if plan.enumerated:
        state = covering.every_point(reduced, state, context, found)
        if plan.relaxation and not (state.coverage.complete or state.tree.work):
            return bounding.turn(reduced, plan.relaxation, state, context, found)[0]
        return state
    if plan.relaxation and bounding.is_due(plan.relaxation, state):
        return _bound(reduced, plan, state, context, found)
    growing = plan.relaxation and plan.relaxation.exact and len(state.tree.nodes)  # a better tree
    due = plan.bounded and state.coverage.starts and not (state.coverage.branched or growing)
    if reduced.exact and due:
        return covering.every_piece(reduced, reduced.exact, state, context, found)
    if not state.restarts.number:
        return _start(reduced, plan, state, context, found)
    return (_adapt if plan.cloud else _breed)(reduced, plan, state, context, found)


def _descend(
    reduced: ReducedProblem, plan: Plan, context: Context, starts: Any, found: list[Member]
) -> None:
    if plan.descend is on_psi and abreast.suits(reduced):
        return abreast.descend(reduced, context, list(starts), found)
    work = reduced.oracle.counter.work
    for xu, near in starts:
        best = best_of(context.best, *found)
        found.append(plan.descend(reduced, context._replace(best=best), xu, near, False))
        # A long generation ends early, since the search may have seen enough by now.
        long = reduced.oracle.counter.work > work + stopping.LONG_SEARCH / 4
        if context.halted() or long or found[-1].value == -np.inf:
            return


def _bound(
    reduced: ReducedProblem, plan: Plan, state: State, context: Context, found: list[Member]
) -> State:
    """A turn of the tree. What it finds is no independent witness to an optimum."""
    relaxation: Any = plan.relaxation
    counter = reduced.oracle.counter
    work = counter.work  # which the stopping rules take for the evolution's
    state, starts = bounding.turn(reduced, relaxation, state, context, found)
    _descend(reduced, plan, context._replace(routes={}), ((xu, None) for xu in starts), found)
    state = state._replace(tree=state.tree._replace(work=state.tree.work + counter.work - work))
    counter.work = work
    if not found or not reduced.beats(best := best_of(*found), state.elite):
        return state
    population = _survivors(reduced, state.population, [best])
    return state._replace(population=population, optima=state.optima.add(reduced, best, False))


def _start(
    reduced: ReducedProblem, plan: Plan, state: State, context: Context, found: list[Member]
) -> State:
    """Independent descents, which are all that a leader with few optima needs."""
    coverage, record, begun = state.coverage, state.optima, list[np.ndarray]()
    count = max(DESCENTS, plan.starts // 3) * (coverage.starts > 0 or not plan.bounded)
    known = np.vstack([state.guesses, variation.landmarks(reduced)[: 3 * (not coverage.starts)]])
    if plan.scans and count and not (coverage.scanned or coverage.visited):
        known = np.vstack([known, variation.scanned(reduced, context, count // 2)])
        coverage = coverage._replace(scanned=True)

    def starts() -> Iterator[tuple[np.ndarray, None]]:
        fresh = variation.starts(reduced, max(count - len(known), 0), context.rng)
        for xu in itertools.chain(known, fresh):
            begun.append(xu)
            yield xu, None

    _descend(reduced, plan, context, starts(), found)
    # A descent that never moved is no witness to an optimum, unless nothing is left to look at.
    blind = not (coverage.visited or coverage.scanned or reduced.whole.any())
    idle = [blind and stayed(reduced, xu, member) for xu, member in zip(begun, found, strict=True)]
    for member, still in zip(found, idle, strict=True):
        record = record.add(reduced, member, not still)
    coverage = coverage._replace(
        starts=coverage.starts + len(found), idle=coverage.idle + sum(idle)
    )
    hurried = reduced.oracle.counter.work > stopping.LONG_SEARCH / 4
    due = optima.after_starts(record, coverage, plan.starts, hurried)
    due = Next.NOTHING if coverage.visited and record.values.size else due

    best = best_of(state.elite, *found)
    if due == Next.RESTARTS and isinstance(reduced.follower, Multistart):
        curving.before_restarts(reduced)
    if due == Next.RESTARTS:  # the first goes on from these
        credit = min(record.best_hits // optima.USUAL, stopping.CONFIRMATIONS - 1)
        state = state._replace(restarts=stopping.Restarts(1, credit), previous=best)
    if due == Next.NOTHING and plan.polishes and _stopped_short(reduced, best, context.rng):
        found.append(_polished(reduced, context, best))
    return state._replace(
        guesses=known[:0],
        population=_survivors(reduced, state.population, found),
        optima=record,
        coverage=coverage._replace(agreed=due == Next.NOTHING),
    )


def _breed(
    reduced: ReducedProblem, plan: Plan, state: State, context: Context, found: list[Member]
) -> State:
    """A restart's population consists of optima, and each child descends to one."""
    rng = context.rng
    parents = [member for member in state.population if np.isfinite(member.violation)]
    if parents:
        starts: Any = (variation.child(reduced, parents, rng) for _ in range(DESCENTS))
    else:
        starts = ((xu, None) for xu in variation.starts(reduced, DESCENTS, rng))
    _descend(reduced, plan, context, starts, found)
    population, record = _survivors(reduced, state.population, found), state.optima
    for member in found:
        record = record.add(reduced, member, False)
    stale = 0 if reduced.beats(population[0], state.population[0]) else state.stale + len(found)
    state = state._replace(population=population, optima=record, stale=stale)
    if stale < plan.patience:
        return state
    best = population[0]
    if plan.polishes and best.violation == 0 and (~reduced.whole & (reduced.box.width > 0)).any():
        found.append(_polished(reduced, context, best))
        best = best_of(best, found[-1])
    return _restarted(reduced, state, best, False)


def _stopped_short(reduced: ReducedProblem, member: Member, rng: np.random.Generator) -> bool:
    """Whether a tiny step along some axis still gains."""
    axes = np.diag(PROBE * reduced.box.width * ~reduced.whole)
    axes = axes[axes.any(axis=1)]
    if member.violation > 0 or not len(axes):
        return False
    xu = reduced.clip(member.answer.xu + np.vstack([axes, -axes]))
    return any(reduced.beats(other, member) for other in reduced.solve(xu, member, rng))


def _polished(reduced: ReducedProblem, context: Context, member: Member) -> Member:
    """A descent on Ψ stops short at a jump, and an evolution does not."""
    count = adaptation.usual_count(reduced.whole.size)
    return reduced.solve(
        variation.adapted(reduced, context, count, member)[None], member, context.rng
    )[0]


def _adapt(
    reduced: ReducedProblem, plan: Plan, state: State, context: Context, found: list[Member]
) -> State:
    """A restart is one whole evolution, twice as wide as the last (Auger and Hansen, 2005)."""
    doublings = int(state.restarts.number) - 1
    count = min(
        plan.cloud * 2 ** (doublings if reduced.exact else doublings // 2),
        max(plan.cloud, LARGEST_CLOUD),
    )
    xu = variation.adapted(reduced, context, count)
    _descend(reduced, plan, context._replace(optima=[]), [(xu, None)], found)
    return _restarted(reduced, state, found[0], reduced.exact is not None)


def _restarted(reduced: ReducedProblem, state: State, best: Member, by_place: bool) -> State:
    """Book the end of a restart. A lattice of optima has many of one value, so `by_place` asks
    for the same `xu` too."""
    elite, same = state.elite, not reduced.beats(state.elite, best)
    if by_place and not reduced.beats(best, elite):
        apart = reduced.encode(best.answer.xu) - reduced.encode(elite.answer.xu)
        same &= np.abs(apart).max() < SAME_PLACE
    leader = best_of(elite, best)
    count = stopping.after_restart(
        state.restarts, np.bool_(reduced.beats(leader, state.previous)), same
    )
    return state._replace(
        population=(reduced.blank(),) * MEMBERS,
        previous=best_of(state.previous, leader),
        optima=state.optima.add(reduced, best, True),
        restarts=count._replace(number=count.number + 1),
        stale=0,
    )


def _survivors(
    reduced: ReducedProblem, population: tuple[Member, ...], found: list[Member]
) -> tuple[Member, ...]:
    """The best distinct optima. On equal terms a newcomer wins, so plateaus are explored."""
    kept = list(population)
    for member in found:
        if np.isfinite(member.violation) and not np.isnan(member.upper[0]):
            others = [
                old for old in kept if reduced.beats(old, member) or reduced.beats(member, old)
            ]
            kept = sorted([member, *others], key=lambda member: member.score)
    return (*kept, *[reduced.blank()] * MEMBERS)[:MEMBERS]
