"""Descent on the leader's mean where either level is noisy.

The errors of a noisy follower's answers are noise in F, so its repeats are whole solves. A descent
samples more at each level of effort, and ends early in a known basin or far above the best one.
"""

from typing import Any

import numpy as np

from bleaq_jax.follower.host.interface import Answer, row
from bleaq_jax.follower.host.regressed import FINEST, Regressed
from bleaq_jax.functions.means import mean_at, mean_of, repeated
from bleaq_jax.functions.oracle import OutOfEvaluations
from bleaq_jax.leader.host.descents import Context
from bleaq_jax.leader.host.reduced import Member, Precision, ReducedProblem, best_of
from bleaq_jax.numerics.host import regression
from bleaq_jax.numerics.host.regression import FIRST_RADIUS, GROWTH, INSIDE, Asking, End
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.numerics.host.surfaces import Region, Space

REPEATS, SOLVES = 16, 2  # of F at the lowest level, and of a noisy follower, at each point
LEVELS = (2, 4), (2, 3)  # the least and the most for the best optimum; with a noisy follower
RESOLVED = 0.05  # of F's variation in a design: the coarsest resolution that is a success
RANGE = 5.0  # standard errors over which the means of a design spread by chance
BORNE_OUT = 3.0  # resolutions between a surface and fresh samples at its minimum
LUCK = 4.0  # times the best optimum's doubt, by which an unfinished descent must beat it
STEPS = 40, 10  # of a descent at the lowest level, and at any other
COARSER = 4.0  # times the radius at which an optimum was found: a wider region may hide others


class Sampler:
    """The reduced problem in the unit coordinates of the variables that can move."""

    def __init__(self, reduced: ReducedProblem, xu: np.ndarray, near: Any, rng: Any) -> None:
        self.reduced, self.start, self.rng, self.moving = reduced, xu, rng, reduced.box.width > 0
        self.near: Answer | None = near
        self.reached: Member | None = None  # the best centre of a design, by a few samples
        self.variation = 0.0  # of F in any one design, beyond what noise explains
        self.scatters = isinstance(reduced.follower, Regressed)
        limits = reduced.box.floor[self.moving], reduced.box.ceiling[self.moving]
        outline = reduced.oracle.model.upper.formula.outline
        # A follower's errors show least where F is level, which is no reason to move in.
        scales = reduced.oracle.scales[0]
        self.space = Space(*limits, outline.inequalities, scales, not self.scatters)

    def encode(self, xu: np.ndarray) -> np.ndarray:
        return self.reduced.encode(xu)[self.moving]

    def resolves(self, end: End) -> bool:
        return not self.moving.any() or end.resolution <= RESOLVED * self.variation

    def run(self, asker: Asking[Any], level: int) -> Any:
        reply: Any = None
        try:
            while True:
                reply = self._samples(*asker.send(reply), level)
        except StopIteration as stop:
            return stop.value

    def member(self, end: End, level: int, last: bool) -> Member:
        """The pair at the end of a descent, with a value from fresh samples."""
        self.run(regression.restored(self.space, end), FINEST if last and self.scatters else level)
        answer: Any = self.near
        count = 4 * REPEATS * GROWTH**level
        mean = mean_at(self.reduced.oracle, 0, answer.xu, answer.xl, count)
        # A surface that fresh samples contradict was fitted to something else, as at a jump.
        borne_out = abs(mean.rows[0] - end.value) <= BORNE_OUT * (end.resolution + mean.error)
        settled = end.settled and bool(borne_out or not self.moving.any())
        resolved = settled and self.resolves(end)
        precision = Precision(end.resolution, end.region.radius, settled, resolved)
        return self._rated(answer, mean.rows)._replace(precision=precision)

    def _samples(self, points: np.ndarray, repeats: int, level: int) -> np.ndarray:
        reduced, follower = self.reduced, self.reduced.follower
        solves = min(SOLVES, repeats) if self.scatters else 1
        xu = np.tile(self.start, (solves * len(points), 1))
        unit = np.repeat(points, solves, axis=0)
        xu[:, self.moving] = reduced.box.origin[self.moving] + reduced.box.width[self.moving] * unit
        effort: Any = {"level": level} if self.scatters else {}
        batch = follower.respond(reduced.clip(xu), self.near, self.rng, **effort)
        rows = repeated(reduced.oracle, 0, batch.xu, batch.xl, repeats // solves)
        if batch.outcome[0] == Outcome.OPTIMAL or repeats == 1:
            self.near = row(batch, 0)
        if self.scatters:
            counts = np.isfinite(rows).sum(axis=1, keepdims=True)
            rows = np.where(np.isfinite(rows), rows, 0).sum(axis=1, keepdims=True) / counts
        member = self._rated(row(batch, 0), mean_of(rows[0]).rows)
        self.reached = best_of(member, self.reached or member)
        rows = np.where((batch.outcome == Outcome.OPTIMAL)[:, None, None], rows, np.nan)
        rows = rows.reshape(len(points), -1, rows.shape[2])
        self.variation = max(self.variation, _variation(rows))
        return rows

    def _rated(self, answer: Answer, upper: np.ndarray) -> Member:
        """Rows that are given as `worst` are not evaluated again."""
        return self.reduced.member(answer._replace(worst=upper))._replace(answer=answer)


def on_surfaces(
    reduced: ReducedProblem, context: Context, xu: Any, near: Any, _: Any = False
) -> Member:
    # The leader's starts are independent, but a noisy follower's basins are worth handing on.
    first = near and near.answer
    if isinstance(reduced.follower, Regressed):
        first = next((a for a in (context.refuter, context.best.answer) if a and a.z.size), first)
    sampler = Sampler(reduced, xu, first, context.rng)
    try:
        return _descend(sampler, context)
    except OutOfEvaluations:
        best, reached = context.best, sampler.reached
        # Under a noisy follower, a great gain is more likely a basin that it has missed.
        doubt = np.inf if sampler.scatters else LUCK * best.precision.gain_left
        if reached and reached.score < (best.violation, best.value - doubt):
            raise OutOfEvaluations(reached) from None
        raise


def _descend(sampler: Sampler, context: Context) -> Member:
    space, best, (least, most) = sampler.space, context.best, LEVELS[sampler.scatters]
    end = End(Region.around(sampler.encode(sampler.start), FIRST_RADIUS), 0.0, settled=True)
    level, hopeless = least, False
    for level in range(most + 1) if space.floor.size else ():
        repeats, steps = REPEATS * GROWTH**level, STEPS[level > 0] + 2 * space.floor.size
        asker = regression.descend(space, end.region, repeats, steps, context.rng, context.halted)
        before, end = end, sampler.run(asker, level)
        for other in best, *context.optima:
            sure = other.precision.settled or other.value > best.value
            if sure and _is_at(end, sampler.encode(other.answer.xu), other):
                return other
        hopeless = not np.isfinite(end.value) or end.value - 2 * end.resolution > best.value
        vague = not (hopeless or end.settled or best.precision.settled)
        if vague and end.value + end.resolution > best.value:
            return best
        enough = not end.settled or sampler.resolves(end)
        stuck = not (before.settled or end.settled)  # at a jump, more samples would not help
        if hopeless or stuck or context.halted() or (level >= least and enough):
            break
    finished = not hopeless and level >= least
    member = sampler.member(end._replace(settled=end.settled and finished), level, not hopeless)
    if member.violation > 0:
        return member
    if end.value == -np.inf:
        return member._replace(value=-np.inf)
    if not finished:  # luck must not put it before an optimum that has been sampled in full
        member = member._replace(value=max(member.value, min(end.value, np.nextafter(np.inf, 0))))
    elif abs(member.value - best.value) <= min(end.resolution, best.precision.resolution):
        if best.precision.resolved or not member.precision.resolved:
            return best
        member = member._replace(value=np.nextafter(best.value, -np.inf))
    context.optima.append(member)
    return member


def _variation(samples: np.ndarray) -> float:
    """A lower confidence bound on the range of the means."""
    means = [mean for mean in map(mean_of, samples) if np.isfinite(mean.error)]
    if not means:
        return 0.0
    values, errors = np.array([(mean.rows[0], mean.error) for mean in means]).T
    return float(np.ptp(values) - RANGE * np.sqrt(np.mean(errors**2)))


def _is_at(end: End, point: np.ndarray, other: Member) -> bool:
    """Whether a descent has settled around an optimum that is known."""
    if not (end.settled and np.isfinite([end.value, other.value]).all()):
        return False
    u, radius = end.region.place(point), other.precision.radius
    level = abs(end.value - other.value) <= 2 * (end.resolution + other.precision.resolution)
    return bool(u @ u < INSIDE**2 and end.region.radius <= COARSER * radius and level)
