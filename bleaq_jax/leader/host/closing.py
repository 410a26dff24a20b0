"""The check of the elite, the last fit of Ψ, and the result of a run on the host."""

from typing import Any

import numpy as np

from bleaq_jax.follower.choice import structure_in
from bleaq_jax.follower.host.interface import Answer
from bleaq_jax.judge.claims import claims
from bleaq_jax.judge.host.verdict import excess_of, verdict
from bleaq_jax.leader import closing as rules
from bleaq_jax.leader.books import broken_of
from bleaq_jax.leader.host.reduced import NO_ANSWER, Member, ReducedProblem
from bleaq_jax.leader.host.state import State
from bleaq_jax.leader.stopping import is_confirmed
from bleaq_jax.numerics import psi
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.problem import Multipliers
from bleaq_jax.result import (
    Check,
    Derivatives,
    Evaluations,
    History,
    Optima,
    Psi,
    Result,
    Status,
    Structure,
)


def checked(
    reduced: ReducedProblem, state: State, member: Member, rng: Any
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
    if upheld and kept.score < state.champion.score and kept.violation == 0:
        return state._replace(champion=kept, gap=gap, check=check), kept
    return (state if state.champion.violation == 0 else state._replace(gap=gap, check=check)), kept


def off_the_edge(reduced: ReducedProblem, state: State, rng: np.random.Generator) -> State:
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
    inside = reduced.solve(np.clip(xu, reduced.box.low, reduced.box.high)[None], champion, rng)[0]
    if inside.violation > 0 or reduced.beats(champion, inside):
        return state
    upheld, gap, _ = verdict(
        reduced.oracle, *inside.answer[:2], reduced.exact.evidence(inside.answer)
    )
    return state._replace(champion=inside, gap=gap) if upheld else state


def ending(state: State) -> Status:
    """Of a search that has seen enough."""
    answered, seen = state.elite.violation < NO_ANSWER, state.seen
    finite = answered or seen[Outcome.INFEASIBLE]
    causes = rules.Seen(finite, answered, seen[Outcome.UNBOUNDED], seen[Outcome.GAVE_UP])
    feasible, confirmed = np.bool_(state.champion.violation == 0), is_confirmed(state.progress)
    return Status(int(rules.ending(state.elite.value == -np.inf, feasible, confirmed, causes)))


def with_psi(reduced: ReducedProblem, state: State, rng: np.random.Generator) -> State:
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
    if (
        reduced.exact
        and not reduced.exact.system.layout.follower_kinks
        and not reduced.exact.convex.shares_work
    ):
        batch, untied = reduced.exact.any_answer(xu, near), reduced.exact.respond(xu[:2], near, rng)
        if np.allclose(batch.xl[:2], untied.xl, rtol=1e-6):
            return batch
    return (
        reduced.exact.any_answer(xu, near)
        if reduced.exact and reduced.exact.system.layout.follower_kinks
        else reduced.follower.respond(xu, near, rng)
    )


def report(reduced: ReducedProblem, state: State) -> Result:
    oracle, run, model = reduced.oracle, state.run, reduced.oracle.model
    member = state.champion if state.champion.violation == 0 else state.elite
    verified, success, gain_left = claims(
        np.bool_(state.champion.violation == 0),
        np.asarray(run.status),
        member.value - state.coverage.floor if np.isfinite(member.value) else np.inf,
        reduced.margin(member.value),
        0.0 if state.coverage.visited else state.optima.gain_left,
    )
    answer, signs = member.answer, [-1.0 if side.maximize else 1.0 for side in model.sides]
    reach = state.radius * reduced.box.width * ~reduced.whole
    region = (
        np.clip(answer.xu + sign * reach, reduced.box.low, reduced.box.high) for sign in (-1, 1)
    )
    error = np.max(state.psi.error * oracle.boxes[1].width) if state.radius else np.inf
    excess = excess_of(oracle, 0, member.upper), excess_of(oracle, 1, state.lower)
    violation, broken = broken_of(model, *excess)

    check, structure = Check(int(state.check)), structure_in(model)
    if check == Check.SEARCH:  # a quadratic may have been indefinite
        structure = Structure.GENERAL
    elif reduced.exact and reduced.exact.system.fixed and reduced.exact.convex.matrices.simplex:
        structure = (
            Structure.PIECEWISE_LINEAR
            if reduced.exact.system.layout.follower_kinks
            else Structure.LINEAR
        )
    rows = int(run.generation)
    return Result(
        xu=answer.xu,
        xl=answer.xl,
        upper_value=member.upper[0] * signs[0],
        lower_value=state.lower[0] * signs[1],
        verified=verified,
        success=success,
        status=run.status,
        follower_gap=state.gap,
        violation=violation,
        generations=rows,
        history=History(*(run.history * signs).T, *run.spending.T),
        evaluations=Evaluations(*run.counts),
        derivatives=Derivatives(*(side.formula.outline.differentiable for side in model.sides)),
        psi=Psi(next(region), next(region), error, state.psi, oracle.boxes, answer.xl),
        structure=int(structure),
        check=int(check),
        optima=Optima(
            state.optima.values.size,
            max(state.optima.best_hits, int(verified)),  # breeding may have found it alone
            gain_left,
        ),
        multipliers=Multipliers(
            *np.split(answer.multipliers, [model.lower.formula.outline.inequalities])
        ),
        broken=broken,
    )
