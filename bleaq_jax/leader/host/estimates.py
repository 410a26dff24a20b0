"""The close of a noisy run. Selection keeps lucky draws, so what it reports is sampled afresh."""

from typing import Any

import numpy as np

from bleaq_jax.follower.host.regressed import FINEST
from bleaq_jax.follower.host.tilted import Tilted
from bleaq_jax.functions.means import mean_at, repeated
from bleaq_jax.functions.oracle import OutOfEvaluations
from bleaq_jax.leader import closing as rules
from bleaq_jax.leader.host import closing, variation
from bleaq_jax.leader.host.reduced import NO_ANSWER, ReducedProblem
from bleaq_jax.leader.host.state import State
from bleaq_jax.numerics.host.simplex import Outcome, never
from bleaq_jax.result import StandardErrors, Status

SAMPLES = 1024  # of each noisy level, unless that is more than
SHARE = 0.02  # of the budget
SOLVES = 4  # more answers of a noisy follower, which show how far they scatter
SCATTER = 0.05  # of the box: answers that scatter by more do not tell where the follower goes
INDUCED = 0.02  # of F's variation over the box: the most by which they may move it
ELSEWHERE = 3  # random `xu` at which an exact follower is also asked for ties


def close(reduced: ReducedProblem, state: State, rng: np.random.Generator) -> State:
    """The usual close, on a budget that leaves enough for the values."""
    counter = reduced.oracle.counter
    limit, count = counter.limit, int(min(SAMPLES, SHARE * counter.limit))
    count = count // 64 * 64 or min(count, 7)  # a batch without idle lanes
    counter.limit -= 2 * count
    state, status, induced = closing.close(reduced, state, rng, never), None, np.nan
    if rules.has_converged(state.run.status):
        try:
            determined, induced = _is_determined(reduced, state, rng)
            resolved = determined and state.shown.precision.resolved
            status = None if resolved else Status.UNRESOLVED
        except OutOfEvaluations:
            status = Status.BUDGET_SPENT
    counter.limit = limit
    state = state._replace(run=state.run.closed(status)) if status else state
    if state.run.done and count > 1 and counter.left >= 2 * count:
        return _sampled_afresh(reduced, state, count, induced)
    return state


def _is_determined(
    reduced: ReducedProblem, state: State, rng: np.random.Generator
) -> tuple[bool, float]:
    """Whether the follower has one answer, and the standard error in F from not knowing it."""
    follower: Any = reduced.follower
    answer, oracle = state.shown.answer, reduced.oracle
    if isinstance(follower, Tilted):
        xu = np.vstack([answer.xu, variation.random_points(reduced, ELSEWHERE, rng)])
        return not follower.has_ties(xu, rng), 0.0
    xu = np.tile(answer.xu, (SOLVES, 1))
    batch = follower.respond(xu, answer, rng, FINEST)
    if (batch.outcome != Outcome.OPTIMAL).any():
        return False, np.nan
    xu, xl = np.vstack([answer.xu, xu]), np.vstack([answer.xl, batch.xl])
    values = repeated(oracle, 0, xu, xl, SAMPLES)[:, :, 0]
    own = np.nanvar(values, axis=1).mean() / values.shape[1]
    induced = float(np.sqrt(max(np.nanmean(values, axis=1).var(ddof=1) - own, 0)))
    near = (xl.std(axis=0, ddof=1) <= SCATTER * oracle.boxes[1].width + 1e-15 * abs(xl[0])).all()
    return bool(near and induced <= INDUCED * oracle.scales[0][0]), induced


def _sampled_afresh(reduced: ReducedProblem, state: State, count: int, induced: float) -> State:
    member = state.shown
    if member.violation >= NO_ANSWER:
        return state
    upper, lower = (mean_at(reduced.oracle, i, *member.answer[:2], count) for i in (0, 1))
    member = member._replace(upper=upper.rows)
    return state._replace(
        elite=member,
        champion=member if state.champion.violation == 0 else state.champion,
        lower=lower.rows,
        errors=StandardErrors(upper.error, lower.error, induced),
    )
