"""The end of a run on the host: the last check, the status, and the last fit of Ψ."""

from collections.abc import Callable
from contextlib import suppress
from itertools import takewhile
from typing import Any

import numpy as np

from bleaq_jax.follower.host.interface import Answer, NotConvex, row, stack
from bleaq_jax.functions.oracle import OutOfEvaluations
from bleaq_jax.judge.host.verdict import verdict
from bleaq_jax.leader import closing as rules
from bleaq_jax.leader.host.descents import along_ties
from bleaq_jax.leader.host.elite import checked, with_lower_rows
from bleaq_jax.leader.host.reduced import NO_ANSWER, ReducedProblem
from bleaq_jax.leader.host.state import State, first_state
from bleaq_jax.leader.stopping import is_confirmed
from bleaq_jax.numerics import psi, tolerances
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Status


def close(
    reduced: ReducedProblem, state: State, rng: np.random.Generator, halted: Callable[[], Any]
) -> State:
    """End the run, unless the check refutes the elite and the search must begin again."""
    status = Status.BUDGET_SPENT
    try:
        state, status = _after_check(reduced, state, rng)
        if status == Status.RUNNING:
            return state
        if rules.has_converged(status) and reduced.certified:
            state = _off_the_edge(reduced, state, rng)
        if state.champion.violation == 0 and not halted():
            state = _with_worst_tie(reduced, state, rng, halted)
        if rules.has_converged(status):
            state = _with_psi(reduced, state, rng)
    except OutOfEvaluations:
        pass
    return state._replace(run=state.run.closed(status))


def _after_check(
    reduced: ReducedProblem, state: State, rng: np.random.Generator
) -> tuple[State, Status]:
    """Check the elite, unless that has been done."""
    elite, refuted = state.elite, False
    own = "solver" in reduced.oracle.model.features
    if np.isfinite(elite.value) and state.champion.score > elite.score:
        after, kept = checked(reduced, state, elite, rng)
        refuted, state = after.setbacks > state.setbacks, after
        state = state._replace(champion=reduced.blank()) if refuted and own else state
        state = with_lower_rows(reduced, state._replace(elite=elite if own else kept))
    elif own and elite.violation >= NO_ANSWER and not np.isnan(elite.upper).all():
        rival, _ = reduced.follower.examine(elite.answer.xu, elite.answer, rng)
        refuted = rival.outcome == Outcome.OPTIMAL
    if refuted and own:
        return state, Status.SOLVER_BEATEN
    settled = np.bool_(not refuted and state.setbacks < rules.MOST_SETBACKS)
    status = rules.after_check(ending_of(state), settled, state.setbacks, state.run.cut, True)
    if status == Status.RUNNING:
        state = with_lower_rows(reduced, _begun_again(reduced, state))
    return state, Status(int(status))


def _begun_again(reduced: ReducedProblem, state: State) -> State:
    """After a check has refuted the elite, nothing that was bred beside it can be trusted."""
    return first_state(reduced, state.run, state.elite.answer.xu)._replace(
        elite=state.champion,
        champion=state.champion,
        gap=state.gap,
        gaps=state.gaps,
        check=state.check,
        setbacks=state.setbacks,
        refuter=state.refuter,
        seen=state.seen,
    )


def ending_of(state: State) -> Status:
    """Of a search that has seen enough."""
    answered, seen = state.elite.violation < NO_ANSWER, state.seen
    finite = answered or seen[Outcome.INFEASIBLE]
    causes = rules.Seen(finite, answered, seen[Outcome.UNBOUNDED], seen[Outcome.GAVE_UP])
    feasible, confirmed = np.bool_(state.champion.violation == 0), is_confirmed(state.progress)
    status = Status(int(rules.ending(state.elite.value == -np.inf, feasible, confirmed, causes)))
    return Status.NO_EQUILIBRIUM if status == Status.CHECK_FAILED and state.gaps.size else status


def _off_the_edge(reduced: ReducedProblem, state: State, rng: np.random.Generator) -> State:
    """An optimum often lies where the follower's feasible set ends, and rounding may put it
    outside. Another solver would then find no answer, so step in if that costs next to nothing."""
    champion = state.champion
    if not (reduced.exact and champion.violation == 0):
        return state
    rows = reduced.oracle.model.lower.formula.outline.inequalities
    if not (state.lower[1 : 1 + rows] > 0).any():
        return state
    if (xu := reduced.exact.further_in(champion.answer, reduced.whole)) is None:
        return state
    inside = reduced.solve(reduced.clip(xu)[None], champion, rng)[0]
    if inside.violation > 0 or reduced.beats(champion, inside):
        return state
    upheld, gap, _ = verdict(
        reduced.oracle, *inside.answer[:2], reduced.exact.evidence(inside.answer)
    )
    return with_lower_rows(reduced, state._replace(champion=inside, gap=gap)) if upheld else state


def _with_worst_tie(
    reduced: ReducedProblem, state: State, rng: np.random.Generator, halted: Callable[[], Any]
) -> State:
    """The run has its answer, so a look that fails or is cut short only leaves this unknown."""
    value, worst = state.champion.upper[0], np.nan
    with suppress(NotConvex, OutOfEvaluations):
        worst = reduced.follower.worst_tie(state.champion.answer, rng)
    if worst <= value + min(
        reduced.margin(value), tolerances.NEGLIGIBLE + tolerances.GAIN * abs(value)
    ):
        worst = np.nan if halted() else value
    return state._replace(worst_tie=worst)


def _with_psi(reduced: ReducedProblem, state: State, rng: np.random.Generator) -> State:
    """Fit Ψ to fresh answers around the champion, in a smaller region if it fits badly."""
    champion, box = state.champion.answer, reduced.oracle.boxes[1]
    moving, centre = (reduced.box.width > 0) & ~reduced.whole, reduced.encode(champion.xu)
    n, radius = int(moving.sum()), psi.TEST_RADIUS
    form = "linear" if reduced.follower.expensive else psi.form_for(n)
    count = min(psi.coefficient_count(form, n) + 3, psi.LOW_RANK if n > psi.LINEAR_UP_TO else 999)
    for _ in range(0 if not n else 1 if reduced.follower.expensive else 3):
        xu = reduced.decode(centre + moving * radius * rng.uniform(-1, 1, (count, centre.size)))
        batch = _answers_near(reduced, xu, champion, rng)
        valid = np.append(batch.outcome == Outcome.OPTIMAL, True)
        inputs, targets = (
            (np.vstack([x, own]) - b.origin) / np.where(b.width > 0, b.width, 1)
            for x, own, b in ((xu, champion.xu, reduced.box), (batch.xl, champion.xl, box))
        )
        fit = psi.fit(form, inputs, targets, valid, inputs[-1], targets[-1])
        state, error = state._replace(psi=fit, radius=radius * (valid.sum() > 2)), fit.error.max()
        if not psi.TEST_ERROR < error < 1e2 * radius:  # no region is small enough for a jump
            break
        radius = rules.narrowed(radius, error, psi.TEST_ERROR)
    return state


def _answers_near(
    reduced: ReducedProblem, xu: np.ndarray, near: Answer, rng: np.random.Generator
) -> Answer:
    """Ties are broken only if that changes the first few answers."""
    exact = reduced.exact
    if exact and exact.system.layout.follower_kinks:
        return exact.any_answer(xu, near)
    if exact and exact.flats and not reduced.constraints:
        batch = exact.any_answer(xu, near)
        slid = (along_ties(exact, row(batch, i), True, near.xl) for i in range(len(xu)))
        if len(found := list(takewhile(bool, slid))) == len(xu):
            return stack([answer for answer in found if answer])
    if exact and not exact.convex.shares_work:
        batch, untied = exact.any_answer(xu, near), exact.respond(xu[:2], near, rng)
        if np.allclose(batch.xl[:2], untied.xl, rtol=1e-6):
            return batch
    return reduced.follower.respond(xu, near, rng)
