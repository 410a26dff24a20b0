"""A smooth follower with many curved constraints or with steps, by local solves from many starts.

Each `floor`, `ceil` and `round` has a slack, as a kink has, and that must be a whole number.
"""

from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import Any

import numpy as np

from bleaq_jax.follower.host.curved import CLEAR, Curved, onto_steps
from bleaq_jax.follower.host.interface import (
    SEARCHED_APART,
    Answer,
    NotConvex,
    answers,
    evidence_of,
    row,
    stack,
    worst_of,
)
from bleaq_jax.follower.host.system import System
from bleaq_jax.functions import conditions
from bleaq_jax.functions.lifting import whole_slacks
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.judge.host.feasibility import violations
from bleaq_jax.judge.host.leeway import SEARCHED
from bleaq_jax.judge.host.terms import objective_of
from bleaq_jax.judge.host.ties import ties
from bleaq_jax.judge.host.verdict import Evidence
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import barrier, hopping
from bleaq_jax.numerics.host.active_set import least_curvature
from bleaq_jax.numerics.host.hopping import End, Landscape
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Check

FEW = 8  # variables in all, up to which the search on the device does as well
MANY_CURVES = 6  # constraints that are not linear; under more, a dense QP for each step is too slow
MOST_STEPS = 2  # rounded numbers at each level, as every local solve branches on them
LARGEST = 1500  # variables and follower's constraints; more cannot afford a factorisation
ENDLESS = "a descent found no end"  # the general search can tell whether there is none
GLANCE, SEARCH, CHECK = 0, 2, 5  # rounds of a dozen local solves, after a first that is shorter
SHARES = 0.0, 0.1, 0.3, 1.0  # of the best answer's variables, that a round draws anew
SAMPLES = 64  # random points, of which a round starts from the best
FLAT = 1e-7  # with less scaled curvature, there may be ties
WITHIN = SEARCHED.times(0.5)


def suits(model: Model) -> bool:
    """With a few steps or many curved constraints, and otherwise smooth but for kinks in F."""
    upper, lower = degrees_of(model.upper.formula, True), degrees_of(model.lower.formula)
    size, curves = sum(model.lower.formula.outline[:2]), np.sum(lower.powers[1:] > 1)
    curved = curves and curves + np.sum(upper.totals[1:] > 1) > MANY_CURVES
    stepped = upper.stairs or lower.stairs
    hard = (stepped or curved) and size > FEW
    if not (hard and upper.stepwise and lower.stepwise) or lower.kinked:
        return False
    formulas = (model.upper.formula, upper.stairs), (model.lower.formula, lower.stairs)
    few = all(whole_slacks(*given).size <= MOST_STEPS for given in formulas)
    return few and conditions.layout_of(model, stairs=True).size <= LARGEST


class Multistart:
    expensive, proves = True, False

    def __init__(self, oracle: Oracle, halted: Callable[[], Any]) -> None:
        self.oracle, self.halted = oracle, halted
        self.system = system = System(oracle, conditions.layout_of(oracle.model, stairs=True))
        layout, rows = system.layout, oracle.model.lower.formula.outline.rows - 1
        self.stairs = np.arange(system.y.stop, layout.v.stop)
        self.ceilings = np.where(np.arange(layout.rows) < rows, 0, -CLEAR)
        self.floors = np.where(system.is_equality, 0, -np.inf)
        self.land = self.landscape(1, self.solved, self._relaxed)

    @cached_property
    def curved(self) -> Curved:
        return Curved(self.system, self.halted)

    def forget(self) -> None:
        _ = self.oracle.scales, self.system.steady_hessian

    def respond(self, xu: np.ndarray, near: Answer | None, rng: np.random.Generator) -> Answer:
        """Beside a known answer, in its basin."""
        found, rates = [], None
        for one in xu:
            z = self.start_at(one, near)
            end = self.solved(z, True) if is_usable(near) else self.search(z, SEARCH, rng)
            end, rates = self._untied(end, rates)
            found.append(self.answer_of(end)._replace(xu=one))
        return stack(found)

    def examine(
        self, xu: np.ndarray, given: Answer | None, rng: np.random.Generator
    ) -> tuple[Answer, Evidence]:
        ends = list(self._ends(self.start_at(xu, given), CHECK, rng))
        best = self.answer_of(min(ends, key=lambda end: (end.violation, end.value)))._replace(xu=xu)
        if best.outcome == Outcome.GAVE_UP and not self.halted():  # any feasible point is a rival
            best = best._replace(outcome=Outcome.OPTIMAL)
        evidence = evidence_of(self.oracle, best, Check.SEARCH)
        if self.halted():
            return given or best, evidence._replace(floor=-np.inf)
        if given and is_usable(given) and self.stays(given.z, hopping.best_of(*ends)):
            return given, evidence
        return self.answer_of(self._untied(hopping.best_of(*ends))[0])._replace(xu=xu), evidence

    def worst_tie(self, answer: Answer, rng: np.random.Generator) -> float:
        """Local solves from other starts end at other ties, as the leader has no say in them."""
        own = self._rated(answer.z, 0.0)
        ends = self._ends(self.start_at(answer.xu, answer), GLANCE, rng)
        tied = [
            self.answer_of(end) for end in ends if end.bound < np.inf and self.stays(end.z, own)
        ]
        return worst_of(self.oracle, answer, stack([answer, *tied]), SEARCHED_APART)

    def start_at(self, xu: np.ndarray, near: Answer | None) -> np.ndarray:
        system = self.system
        z = (near.z if near and is_usable(near) else system.sample).copy()
        z[system.layout.x] = xu / system.units[system.layout.x]
        return z

    def answer_of(self, end: End) -> Answer:
        system, layout = self.system, self.system.layout
        z, rows = end.z[None] * system.units, self.oracle.model.lower.formula.outline.rows - 1
        causes = end.violation == np.inf, end.violation > 0, end.bound == np.inf
        outcome = np.select(causes, [Outcome.UNDEFINED, Outcome.INFEASIBLE, Outcome.GAVE_UP], 0)
        known = {"multipliers": z[:, layout.multipliers][:, :rows], "shortfall": [end.violation]}
        batch = answers(self.oracle, z[:, layout.x], z[:, system.y], [outcome], **known)
        return row(batch._replace(z=end.z[None]), 0)

    def search(self, z: np.ndarray, rounds: int, rng: np.random.Generator) -> End:
        """The best answer to its `xu`."""
        return hopping.best_of(*self._ends(z, rounds, rng))

    def stays(self, z: np.ndarray, rival: End) -> bool:
        """Whether `z` is feasible, and so near to the rival's value that the judge will agree."""
        own, system = self._rated(z, 0.0), self.system
        if own.violation or rival.violation:
            return not own.violation
        at, costs = self._pairs(np.array([rival.z, z])), np.array([rival.value, own.value])
        xu, xl = at[0, system.layout.x], at[:, system.y]
        return bool(ties(objective_of(self.oracle), xu, xl, costs, 0, WITHIN)[1])

    def solved(self, z: np.ndarray, warm: bool = False) -> End:
        """The local minimum from `z`, with whichever steps suit the follower best."""
        system = self.system
        system.oracle.counter.solved(1)
        solve = partial(self._local, warm=warm)
        limits = system.low, system.high
        return hopping.branched(solve, self.on_steps(z), limits, self.stairs, system.units)

    def sloped(self, z: np.ndarray) -> np.ndarray:
        """The local minimum from an answer, if its steps need not be whole numbers."""
        return self._local(z, self.system.low, self.system.high, False).z if self.stairs.size else z

    def on_steps(self, z: np.ndarray) -> np.ndarray:
        """With the true value of each of the follower's steps."""
        if not self.stairs.size:
            return z
        system, layout, z = self.system, self.system.layout, z.copy()
        at = z * system.units
        self.oracle.counter.charge(1, 1)
        given = at[layout.x], at[system.y], at[layout.multipliers]
        true = self.oracle.call(conditions.with_true_slacks, layout, *given) / system.units
        z[self.stairs] = true[self.stairs]
        return z

    def landscape(self, level: int, solve: Any, relax: Any) -> Landscape:
        system, box = self.system, self.oracle.boxes[level]
        own = (system.layout.x, system.y)[level]
        ends = np.array([box.origin, box.origin + box.width]) / system.units[own]

        def excess(points: np.ndarray) -> np.ndarray:
            return self._values(level, points)[1]

        return Landscape(solve, relax, excess, own, ends)

    def _ends(self, z: np.ndarray, rounds: int, rng: np.random.Generator) -> Iterator[End]:
        land, best = self.land, self.solved(z, True)
        yield best
        yield self.solved(hopping.jittered(land, best.z, rng))  # off a saddle
        for number in range(1 + rounds):
            if self.halted():
                return
            points = np.array([hopping.redrawn(land, z, 1.0, rng) for _ in range(SAMPLES)])
            ends = [
                hopping.explored(land, points[0], rng),
                self.solved(hopping.blurred(land, self._gradient, points[1], rng)),
            ]
            if number:
                values, broken = self._values(1, points)
                order = np.lexsort((values, broken.sum(axis=1)))
                ends.append(self.solved(points[order[0]]))
            for share in SHARES if number else ():
                best = hopping.best_of(best, *ends)
                ends.append(self.solved(hopping.redrawn(land, best.z, share, rng)))
            yield from ends

    def _local(self, z: np.ndarray, low: np.ndarray, high: np.ndarray, warm: bool) -> End:
        system, layout, rates = self.system, self.system.layout, None
        if warm and z[layout.multipliers].any():
            rates = np.append(system.terms(z[None])[0, system.gradient], -z[layout.multipliers])
        limits = np.append(low[layout.v], self.floors), np.append(high[layout.v], self.ceilings)
        found = barrier.minimise(self._program(z), z[layout.v], *limits, rates)
        if found.outcome == Outcome.UNBOUNDED:
            raise NotConvex(ENDLESS)
        z = z.copy()
        z[layout.v], z[layout.multipliers] = found.z, -found.rates[layout.variables :]
        converged = found.outcome == Outcome.OPTIMAL
        bound = found.values[0] * system.scales[0] if converged else np.inf
        return onto_steps(system, z, self.stairs, self._gaps, partial(self._rated, bound=bound))

    def _gaps(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Of the steps, and their slopes in `xl`."""
        system, gaps = self.system, self.ceilings < 0
        terms, _, matrix = system.matrices(z)
        slopes = np.zeros((gaps.sum(), z.size))
        slopes[:, system.y] = matrix[gaps, : system.layout.m]
        return terms[system.constraints][gaps], slopes

    def _relaxed(self, z: np.ndarray) -> np.ndarray:
        """Within the region of starts, as it may have no minimum without its constraints."""
        system, v, z = self.system, self.system.layout.v, self.on_steps(z).copy()
        limits = np.outer([-np.inf, np.inf], np.ones(self.floors.size + v.stop - v.start))
        limits[:, : system.layout.m] = self.land.box
        limits[:, system.layout.m : v.stop - v.start] = z[self.stairs]
        z[v] = barrier.minimise(self._program(z), z[v], *limits).z
        return z

    def _program(self, z: np.ndarray) -> barrier.Program:
        system, layout, z = self.system, self.system.layout, z.copy()

        def values(v: np.ndarray) -> np.ndarray:
            z[layout.v] = v
            terms = system.terms(z[None])[0]
            return np.append(terms[0], terms[system.constraints])

        def derivatives(v: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, ...]:
            system.oracle.counter.worked(0)
            z[layout.v], z[layout.multipliers] = v, weights
            terms, hessian, matrix = system.matrices(z)
            return terms[system.gradient] - weights @ matrix, matrix, hessian

        return barrier.Program(values, derivatives, self.halted)

    def _gradient(self, z: np.ndarray) -> np.ndarray:
        """Of f alone, in `xl`."""
        z = z.copy()
        z[self.system.layout.multipliers] = 0
        return self.system.terms(z[None])[0, 1 : 1 + self.system.layout.m]

    def _pairs(self, points: np.ndarray) -> np.ndarray:
        """`xu` and `xl`, in the user's units."""
        return (points * self.system.units)[:, : self.system.y.stop].clip(*self.oracle.bounds)

    def _values(self, level: int, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The level's objective, and the violations of its constraints."""
        xu, xl = np.split(self._pairs(points), [self.system.layout.n], axis=1)
        values = self.oracle.values(level, xu, xl)
        return values[:, 0], violations(self.oracle, level, xu, xl, values, WITHIN)

    def _rated(self, z: np.ndarray, bound: float) -> End:
        (value,), broken = self._values(1, z[None])
        if not np.isfinite(value):
            return End(z, np.inf, np.inf, np.inf)
        return End(z, bound, float(broken.sum()), float(value))

    def _untied(self, end: End, rates: Any = None) -> tuple[End, Any]:
        """The leader's best among the answers that are as good, and the rates there."""
        if end.violation or end.bound == np.inf or not self._may_tie(end.z):
            return end, rates
        system, pieces, z = self.system, self.curved.pieces, self.on_steps(end.z)
        low, high = self.held(self.curved.limits, z)
        low[system.layout.x] = high[system.layout.x] = z[system.layout.x]
        # No answer can mend a constraint that ignores it.
        own = np.arange(pieces.constraints.start, pieces.constraints.stop)
        deaf = own[~system.leader(z, True)[2][1 : 1 + own.size, system.layout.n :].any(axis=1)]
        low[deaf], high[deaf] = -np.inf, np.inf
        found = self.curved.best(z, low, high, rates)
        if found.outcome != Outcome.OPTIMAL or not self.stays(found.z, end):
            return end, rates
        return self._rated(found.z, end.bound), found.rates

    def held(self, limits: Any, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Limits for `curved` that keep the follower on the steps of `z`."""
        low, high = (side.copy() for side in limits)
        slopes = self.curved.pieces.gradient.start + self.stairs - self.system.layout.n
        low[self.stairs] = high[self.stairs] = z[self.stairs]
        low[slopes], high[slopes] = -np.inf, np.inf
        return low, high

    def _may_tie(self, z: np.ndarray) -> bool:
        system, m = self.system, self.system.layout.m
        terms, hessian, matrix = system.matrices(z)
        holding = system.is_equality | (z[system.layout.multipliers] > FLAT)
        normals, bound = matrix[holding, :m], np.abs(terms[1 : 1 + m]) > FLAT
        normals = normals / np.maximum(np.abs(normals).max(axis=1, initial=0), FLAT)[:, None]
        stiff = (1 + np.abs(hessian).max()) / tolerances.EXACT**0.25
        hessian = hessian[:m, :m] + stiff * (normals.T @ normals + np.diag(bound))
        return least_curvature(hessian - FLAT * np.eye(m)) < 1


def is_usable(answer: Answer | None) -> bool:
    return answer is not None and answer.outcome == Outcome.OPTIMAL and answer.z.size > 0
