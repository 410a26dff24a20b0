"""Descent on F(xu, Ψ(xu)) in a trust region, for followers that give nothing but answers.

Ψ is fitted to all that has been solved, so later descents need few solves of their own.
"""

from collections.abc import Generator
from typing import Any

import numpy as np

from bleaq_jax.follower.host.interface import answers, leader_values
from bleaq_jax.judge.host.feasibility import excess_of
from bleaq_jax.leader.host.descents import Context
from bleaq_jax.leader.host.reduced import NO_ANSWER, Member, ReducedProblem, best_of
from bleaq_jax.numerics import psi, tolerances

FIRST_RADIUS, LEAST_RADIUS = 0.25, 1e-10  # of the box
TRUSTED_RADIUS = 1e-3  # a model that is poised this closely and sees no gain ends the descent
SAME_BASIN = 0.02  # of the box
DIFFERENCE = 1e-6  # of the box, for the model's slopes

# Asks for an `xu` to be solved from a member near it, is told the outcome, and returns its end.
Steps = Generator[tuple[np.ndarray, Any], Member, Member]


def on_psi(
    reduced: ReducedProblem, context: Context, xu: Any, near: Any, frozen: Any = False
) -> Member:
    descent = steps_from(reduced, context, xu, near, frozen)
    xu, near = next(descent)
    while True:
        context.archive.append(reduced.solve(xu[None], near, context.rng)[0])
        try:
            xu, near = descent.send(context.archive[-1])
        except StopIteration as end:
            return end.value


def better_nearby(reduced: ReducedProblem, member: Member, others: list[Member]) -> Member | None:
    """The first of `others` that is in the member's basin, and no worse."""
    centre = reduced.encode(member.answer.xu)
    for other in others:
        near = np.abs(reduced.encode(other.answer.xu) - centre).max() < SAME_BASIN
        if near and other.score <= member.score:
            return other
    return None


def steps_from(
    reduced: ReducedProblem, context: Context, xu: Any, near: Any, frozen: Any = False
) -> Steps:
    """Whoever drives it adds each outcome to the archive."""
    moving = (reduced.box.width > 0) & ~np.asarray(frozen)
    member, radius, n = (yield xu, near), FIRST_RADIUS, int(moving.sum())
    for _ in range(100 * (n + 1) if n and member.violation < NO_ANSWER else 0):
        centre = reduced.encode(member.answer.xu)
        if other := better_nearby(reduced, member, context.optima):
            return other
        if radius < LEAST_RADIUS or context.halted():
            break
        known = [
            m
            for m in context.archive
            if m.violation < NO_ANSWER and (m.answer.xu == xu)[~moving].all()
        ]
        offsets = (reduced.encode(np.array([m.answer.xu for m in known])) - centre)[:, moving]
        nearest = np.argsort(np.abs(offsets).max(axis=1), kind="stable")[
            : psi.coefficient_count("quadratic", n)
        ]
        low = np.maximum(reduced.box.floor - centre, -radius)[moving]
        high = np.minimum(reduced.box.ceiling - centre, radius)[moving]
        step, promised = np.zeros(n), 0.0
        if len(known) > n:
            sample = [known[i] for i in nearest]
            step, promised = _best_step(
                reduced, member, sample, offsets[nearest], moving, (low, high), context.branches
            )
        if promised > tolerances.GAIN * 1e2:
            trial = yield _moved(reduced, member, moving, step), member
            gained = (
                _merit(reduced, member.upper) - _merit(reduced, trial.upper)
                if trial.violation < NO_ANSWER
                else -1
            )
            member = best_of(member, trial)
            if member is trial and gained > promised / 10:
                radius = max(radius / 4, 2 * np.abs(step).max())
                continue
        # Before the region shrinks, the model must have seen every direction in it.
        unseen = _unseen_direction(offsets, radius)
        if unseen is not None:
            steps = np.clip(np.outer([radius, -radius], unseen), low, high)
            step = steps[np.argmax(np.abs(steps @ unseen))]
            trial = yield _moved(reduced, member, moving, step), member
            member = best_of(member, trial)
            radius /= 2 if trial.violation >= NO_ANSWER else 1
        elif promised > tolerances.GAIN * 1e2:
            radius = min(radius, np.abs(step).max()) / 2
        elif radius > TRUSTED_RADIUS:
            radius = max(radius / 30, TRUSTED_RADIUS)
        else:
            break
        if np.abs(centre).max() > tolerances.ENDLESS and member.violation == 0:
            return member._replace(value=-np.inf)
    context.optima.append(member)
    return member


def _moved(
    reduced: ReducedProblem, member: Member, moving: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """`step` may be a batch."""
    xu = np.tile(member.answer.xu, (*step.shape[:-1], 1))
    xu[..., moving] += step * reduced.box.width[moving]
    return reduced.clip(xu)


def _merit(reduced: ReducedProblem, upper: np.ndarray) -> float:
    scaled = upper / reduced.oracle.scales[0]
    excess = excess_of(reduced.oracle, 0, scaled).sum()
    return scaled[0] + 1e3 * max(excess - 1e-11, 0)


def _best_step(
    reduced: ReducedProblem,
    centre: Member,
    sample: list[Member],
    offsets: Any,
    moving: Any,
    region: Any,
    branches: Any,
) -> tuple[np.ndarray, float]:
    """The model's minimum, and the gain in merit that it promises."""
    low, high = region
    oracle, model, n = reduced.oracle, reduced.oracle.model, low.size
    # A pessimist's rows belong to no single answer, so they are fitted themselves.
    direct, m = model.traits.pessimistic, model.lower.formula.outline.m

    def target(member: Member) -> np.ndarray:
        prices = member.answer.multipliers if model.traits.multipliers else np.zeros(0)
        return member.upper if direct else np.append(member.answer.xl, prices)

    targets, valid = np.array([target(member) for member in sample]), np.ones(len(sample), bool)
    fit = psi.fit("quadratic", offsets, targets, valid, np.zeros(n), target(centre))
    size, stencil, last = (high - low).max(), np.vstack([np.zeros(n), np.eye(n), -np.eye(n)]), {}

    def linearised(unit: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if unit.tobytes() not in last:
            steps = np.clip(size * unit + min(DIFFERENCE, size / 10) * stencil, low, high)
            rows = target(centre) + fit(steps) - fit(np.zeros(n))
            if not direct:
                xl, xu = (
                    np.clip(rows[:, :m], *model.lower.bounds),
                    _moved(reduced, centre, moving, steps),
                )
                batch = answers(oracle, xu, xl, 0, multipliers=rows[:, m:])
                rows = branches(batch) if branches else leader_values(oracle, batch)
            rows = rows / np.pad(oracle.scales[0], (rows.shape[1] - centre.upper.size, 0), "edge")
            apart = np.diagonal(steps[1 : n + 1] - steps[n + 1 :]) / size
            last[unit.tobytes()] = rows[0], (rows[1 : n + 1] - rows[n + 1 :]).T / apart
        return last[unit.tobytes()]

    terms = linearised(np.zeros(n))[0].size - centre.upper.size + 1
    program, box = linearised, (low / size, high / size)
    if branches:
        program = _epigraph(linearised, terms, size)
        box = np.append(box[0], -np.inf), np.append(box[1], np.inf)
    inequalities = model.upper.formula.outline.inequalities + terms * bool(branches)
    # SLSQP holds the constraints to the same tolerance, and an epigraph's always bind.
    least_gain = tolerances.GAIN * (1e2 if branches else 0.1)
    unit = _minimum(program, box, inequalities, 1 / size, least_gain)[:n]
    rows = linearised(unit)[0]
    rows = np.append(rows[:terms].max(), rows[terms:]) * oracle.scales[0]
    promised = _merit(reduced, centre.upper) - _merit(reduced, rows)
    return size * unit, promised if np.isfinite(promised) else 0.0


def _epigraph(linearised: Any, terms: int, size: float) -> Any:
    """Without the kink: one more variable is minimised, and must stay above the first `terms`."""

    def program(point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, slopes = linearised(point[:-1])
        top = linearised(np.zeros(point.size - 1))[0][:terms].max() + size * point[-1]
        bounded = np.arange(rows.size) < terms
        slopes = np.vstack([size * np.eye(point.size)[-1], np.c_[slopes, -size * bounded]])
        return np.append(top, rows - top * bounded), slopes

    return program


def _minimum(
    program: Any, box: Any, inequalities: int, scale: float, least_gain: float
) -> np.ndarray:
    """From 0. A `program` gives the objective, the inequalities and the equalities, with slopes."""
    from scipy.optimize import Bounds, minimize

    def rows_of(part: Any, sign: float) -> dict[str, Any]:
        return {
            key: (lambda u, k=k: sign * program(u)[k][part]) for k, key in enumerate(("fun", "jac"))
        }

    start, split = np.zeros(box[0].size), 1 + inequalities
    parts = [("ineq", slice(1, split), -scale), ("eq", slice(split, program(start)[0].size), scale)]
    constraints = [
        {"type": kind, **rows_of(part, sign)}
        for kind, part, sign in parts
        if part.stop > part.start
    ]
    return minimize(
        x0=start,
        method="SLSQP",
        bounds=Bounds(*box),
        constraints=constraints,
        options={"ftol": least_gain * scale, "maxiter": 50},
        **rows_of(0, scale),
    ).x


def _unseen_direction(offsets: np.ndarray, radius: float) -> np.ndarray | None:
    near = offsets[np.abs(offsets).max(axis=1) <= 4 * radius] / radius
    spread, axes = np.linalg.eigh(near.T @ near)
    return axes[:, 0] / np.abs(axes[:, 0]).max() if spread[0] < 1e-2 else None
