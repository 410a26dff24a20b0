"""The result of a run on the host."""

import numpy as np

from bleaq_jax.follower.kinds import structure_in
from bleaq_jax.functions import players
from bleaq_jax.judge.claims import claims, meets, stands
from bleaq_jax.judge.host.feasibility import excess_of
from bleaq_jax.leader.books import broken_of
from bleaq_jax.leader.host.reduced import ReducedProblem
from bleaq_jax.leader.host.state import State
from bleaq_jax.problem import Multipliers
from bleaq_jax.result import (
    Check,
    Derivatives,
    Evaluations,
    History,
    Optima,
    Players,
    Psi,
    Result,
    StandardErrors,
    Structure,
)


def report(reduced: ReducedProblem, state: State) -> Result:
    oracle, run, model = reduced.oracle, state.run, reduced.oracle.model
    member, floor = state.shown, state.coverage.floor
    above = member.value - floor if member.violation == 0 else np.inf
    margin = reduced.margin(member.value)
    bound = min(floor, member.value) if stands(above, margin) else -np.inf
    if state.check < Check.CERTIFICATE and meets(above, margin):
        above = 2 * margin  # the bound holds, but the pair that meets it has no proof
    verified, success, gain_left = claims(
        np.bool_(state.champion.violation == 0),
        np.asarray(run.status),
        above if np.isfinite(member.value) else np.inf,
        margin,
        max(0.0 if state.coverage.visited else state.optima.gain_left, member.precision.gain_left),
    )
    answer, signs = member.answer, [-1.0 if side.maximize else 1.0 for side in model.sides]
    reach = state.radius * reduced.box.width * ~reduced.whole
    low, high = reduced.clip(answer.xu - reach), reduced.clip(answer.xu + reach)
    error = np.max(state.psi.error * oracle.boxes[1].width) if state.radius else np.inf
    excess = excess_of(oracle, 0, member.upper), excess_of(oracle, 1, state.lower)
    violation, broken = broken_of(model, *excess)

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
        psi=Psi(low, high, error, state.psi, oracle.boxes, answer.xl),
        structure=int(_structure(reduced, state.check)),
        check=int(state.check),
        optima=Optima(
            state.optima.values.size,
            max(state.optima.best_hits, int(verified)),  # breeding may have found it alone
            gain_left,
            (member.value if gain_left == 0 else bound) * signs[0],
        ),
        multipliers=Multipliers(
            *np.split(reduced.multipliers(answer), [model.lower.formula.outline.inequalities])
        ),
        broken=broken,
        standard_errors=_standard_errors(reduced, state),
        followers=Players(state.objectives * players.signs(model) + 0.0, state.gaps),
        worst_tie=state.worst_tie * signs[0] + 0.0,
    )


def _standard_errors(reduced: ReducedProblem, state: State) -> StandardErrors:
    upper, lower = (side.formula.tape.noisy for side in reduced.oracle.model.sides)
    return StandardErrors(*np.where([upper, lower, lower], state.errors, 0.0))


def _structure(reduced: ReducedProblem, check: Check) -> Structure:
    """What the tape proves, corrected by what the data have shown."""
    exact = reduced.exact
    if check == Check.SEARCH:  # a quadratic may have been indefinite
        return Structure.GENERAL
    if exact and exact.system.fixed and exact.convex.matrices.simplex:
        kinked = exact.system.layout.follower_kinks
        return Structure.PIECEWISE_LINEAR if kinked else Structure.LINEAR
    found = structure_in(reduced.oracle.model)
    return Structure.CONVEX if found == Structure.GENERAL and check == Check.CERTIFICATE else found
