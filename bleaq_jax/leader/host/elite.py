"""The best pair so far, and what a check does to it."""

import numpy as np

from bleaq_jax.functions.oracle import OutOfEvaluations
from bleaq_jax.judge.host.verdict import gaps_of, objectives_of, verdict
from bleaq_jax.leader.host.optima import Record
from bleaq_jax.leader.host.reduced import Member, ReducedProblem
from bleaq_jax.leader.host.state import State
from bleaq_jax.result import Check, Status


def with_elite(
    reduced: ReducedProblem,
    state: State,
    members: list[Member],
    rng: np.random.Generator,
    enumerated: bool,
) -> State:
    """A certificate is cheap, so no member becomes the elite without one."""
    try:
        for member in sorted(members, key=lambda member: member.score):
            if not member.score < state.elite.score and not np.isnan(state.elite.upper[0]):
                break
            if reduced.certified and np.isfinite(member.value):
                state, kept = checked(reduced, state, member, rng)
                if state.champion is not kept or reduced.beats(member, kept):
                    state = _forgotten(reduced, state, enumerated)
                    continue
                member = kept
            return with_lower_rows(reduced, state._replace(elite=member))
    except OutOfEvaluations:
        return state._replace(run=state.run.cut_by(Status.BUDGET_SPENT))
    return state


def checked(
    reduced: ReducedProblem, state: State, member: Member, rng: np.random.Generator
) -> tuple[State, Member]:
    """Crown a feasible member if its check holds. Also returns it as the check left it."""
    answer, evidence = reduced.follower.examine(member.answer.xu, member.answer, rng)
    kept = member if answer is member.answer else reduced.member(answer)
    upheld, gap, check = verdict(reduced.oracle, *member.answer[:2], evidence)
    traits = reduced.oracle.model.traits
    if upheld and kept.violation > 0 and not (traits.pessimistic or traits.multipliers):
        kept = member  # the check came on another of the follower's optima
    # Only a proof lets a new answer replace a refuted one, and never that of the user's solver.
    mended = evidence.is_proof and "solver" not in reduced.oracle.model.features
    if kept is not member and (upheld or mended):
        upheld, gap, check = verdict(reduced.oracle, *kept.answer[:2], evidence)
    stands = upheld and not reduced.beats(member, kept)
    state = state._replace(setbacks=state.setbacks + (not stands))
    if check == Check.STATISTICAL and not stands:  # or the next search would miss the same basin
        state = state._replace(refuter=evidence.rival)
    gaps = gaps_of(reduced.oracle, kept.answer.xu, kept.answer.xl, evidence)
    measured = state._replace(gap=gap, check=check, gaps=gaps)
    if upheld and kept.score < state.champion.score and kept.violation == 0:
        return measured._replace(champion=kept), kept
    return (state if state.champion.violation == 0 else measured), kept


def with_lower_rows(reduced: ReducedProblem, state: State) -> State:
    """Evaluate the follower at the pair that a result would show."""
    answer = state.shown.answer
    lower = reduced.oracle.values(1, answer.xu, answer.xl[None])[0]
    return state._replace(lower=lower, objectives=objectives_of(reduced.oracle, *answer[:2]))


def _forgotten(reduced: ReducedProblem, state: State, enumerated: bool) -> State:
    """Drop the optima that are better than the champion. An enumeration has none to add."""
    champion = state.champion
    real = state.optima.values >= champion.value - abs(champion.value) * 1e-7 - 1e-7
    complete = state.coverage.complete and enumerated
    state = state._replace(
        optima=Record(*(part[real] for part in state.optima)),
        coverage=state.coverage._replace(agreed=False, complete=complete),
        restarts=state.restarts._replace(confirmed=0, fruitless=0),
    )
    if champion.score < state.elite.score:
        return with_lower_rows(reduced, state._replace(elite=champion))
    return state
