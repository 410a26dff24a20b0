"""Generations that leave nothing out: every point of a whole leader, or every piece."""

from typing import Any

import numpy as np

from bleaq_jax.follower.host import branching
from bleaq_jax.follower.host.exact import Exact
from bleaq_jax.follower.host.interface import stack, upholds
from bleaq_jax.leader.host.descents import Context
from bleaq_jax.leader.host.reduced import Member, ReducedProblem
from bleaq_jax.leader.host.state import State
from bleaq_jax.numerics.host import lattice

AT_ONCE, BATCH = 256, 8  # points in a generation; between two looks at the clock


def every_point(
    reduced: ReducedProblem, state: State, context: Context, found: list[Member]
) -> State:
    first, least = int(state.coverage.starts), state.coverage.least
    points = int(lattice.count(reduced.box.low, reduced.box.high))
    numbers = np.arange(first, min(first + AT_ONCE, points))
    xu = np.vstack([state.guesses, lattice.points(reduced.box.low, reduced.box.high, numbers)])
    xu = xu[reduced.admissible(xu) | (np.arange(len(xu)) + first == 0)]
    for start in range(0, len(xu), BATCH):
        members, floor = _examined(reduced, xu[start : start + BATCH], context.rng)
        found += members
        least = min(least, floor)
        if context.halted():
            return state
    optima = state.optima
    for member in sorted(found, key=lambda member: member.score)[:1]:
        optima = optima.add(reduced, member, False)  # what is left may be unlike these points
    tried = first + numbers.size
    floor = max(least if tried == points else -np.inf, state.coverage.floor)
    coverage = state.coverage._replace(
        starts=tried, complete=tried == points, floor=floor, least=least
    )
    return state._replace(guesses=xu[:0], optima=optima, coverage=coverage)


def every_piece(
    reduced: ReducedProblem, follower: Exact, state: State, context: Context, found: list[Member]
) -> State:
    best, scale, optima = context.best.value, follower.system.leader_scales[0], state.optima
    margin = reduced.margin(best if np.isfinite(best) else 0) / scale / 10
    z, floor, visited = branching.best_piece(follower.pieces, best / scale, margin, reduced.whole)
    if z is not None:
        found.append(member_at(reduced, z, context.rng))
        optima, best = optima.add(reduced, found[0], True), min(best, found[0].value)
    # Without any feasible point, the search goes on to find what stands in the way.
    floor = max(floor * scale, state.coverage.floor)
    met = bool(np.isfinite(best) and best - floor <= reduced.margin(best))
    coverage = state.coverage._replace(branched=True, visited=visited, complete=met, floor=floor)
    return state._replace(optima=optima, coverage=coverage)


def member_at(reduced: ReducedProblem, z: np.ndarray, rng: np.random.Generator) -> Member:
    """From a point that meets an exact follower's optimality conditions."""
    follower: Any = reduced.exact
    answer = follower.answer_at(z)
    xu = np.where(reduced.whole, np.round(answer.xu) + 0.0, answer.xu)
    return reduced.member(follower.certified(answer._replace(xu=xu), rng)[0], vouched=True)


def _examined(
    reduced: ReducedProblem, xu: np.ndarray, rng: np.random.Generator
) -> tuple[list[Member], float]:
    """The members at these points, and a bound on F there. One that rests on an answer without a
    proof is no bound: the true answer might suit the leader better."""
    follower, oracle = reduced.follower, reduced.oracle
    if not follower.proves:
        return reduced.solve(xu, None, rng), -np.inf
    given = [m.answer for m in reduced.solve(xu, None, rng)] if reduced.exact else [None] * len(xu)
    examined = [follower.examine(x, answer, rng) for x, answer in zip(xu, given, strict=True)]
    members = reduced.members(stack([answer for answer, _ in examined]))
    proved = all(
        found.is_proof
        and found.settles_ties
        and (found.floor == np.inf or upholds(oracle, answer, found))
        for answer, found in examined
    )
    return members, min(member.value for member in members) if proved else -np.inf
