"""Branch and bound on a linear or convex quadratic follower with whole numbers.

Only a checked bound or a ray closes a node. HiGHS is faster where both levels are linear in `xl`,
but leaves nothing to check, so its answer only starts the tree off.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.follower.host.convex import Convex
from bleaq_jax.follower.host.whole import Proposal, Purpose, costs_of
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.judge.host.leeway import leeway_of
from bleaq_jax.judge.host.terms import ROUNDING
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host import duality
from bleaq_jax.numerics.host.active_set import Quadratics
from bleaq_jax.numerics.host.simplex import Optimum, Outcome, Simplex

MOST_TIES = 256  # assignments that are listed for the leader to choose from
MOST_NODES = 5000  # spent on proving HiGHS's answer; beyond, it counts as searched
OPEN_NODES = 50_000  # without bounds a tree may have no end, so beyond this it gives up
INTEGRAL = 1e-7  # the distance from a whole number that an LP's rounding explains


class Tree:
    def __init__(self, convex: Convex, wide: bool) -> None:
        self.convex, self.system = convex, convex.system
        model = self.system.oracle.model
        self.whole = np.flatnonzero(model.traits.integer[1])
        leader = degrees_of(model.upper.formula, True)
        self.linear_leader = leader.powers.max() <= 1 and not leader.kinks
        self.linear_leader &= model.upper.formula.outline.differentiable
        self.wide, self.leeway = wide, leeway_of(True, wide).times(0.1)

    def forget(self) -> None:
        self.convex.forget()

    def __call__(self, xu: np.ndarray, rng: np.random.Generator, purpose: Purpose) -> Proposal:
        system, z = self.system, self.system.zero.copy()
        z[system.layout.x] = xu / system.units[system.layout.x]
        program = self.convex.program(z)
        if self.convex.matrices.quadratics is None:
            return Proposal(np.zeros((0, self.whole.size)), Outcome.UNDEFINED)
        if self.convex.matrices.simplex and self.linear_leader:
            found, ties_matter = self._by_highs(z.copy(), program, purpose == Purpose.WORST_TIE)
            if found.outcome == Outcome.GAVE_UP:
                found = self._by_hand(z, program, [], True, math.inf)
            elif purpose == Purpose.CHECK and found.outcome in (
                Outcome.OPTIMAL,
                Outcome.INFEASIBLE,
            ):
                found = self._by_hand(z, program, list(found.assignments), ties_matter, MOST_NODES)
        else:
            found = self._by_hand(z, program, [], True, math.inf)
            if self.wide and not found.has_all_ties:
                found = found._replace(floor=-math.inf)  # a pessimist's worst may not be listed
        solutions = np.reshape(found.assignments, (-1, system.layout.variables))
        points = np.tile(z, (len(solutions), 1))
        points[:, system.layout.v] = solutions
        self.convex.require_tight(points)
        return found._replace(assignments=np.round(solutions[:, self.whole]) + 0.0)

    def _by_highs(self, z: Any, program: Any, adverse: bool) -> tuple[Proposal, bool]:
        """The follower's optimum; then among those as good the leader's best, or if `adverse` its
        worst. Also tells whether the leader has a preference."""
        system, v, (cost, low, high) = self.system, self.system.layout.v, program
        first = self.convex.optimum(cost, low, high, None, self.whole)
        if first.outcome != Outcome.OPTIMAL:
            return Proposal([], first.outcome), True
        z[v] = first.x
        _, rows, slopes = system.leader(z)
        slopes, inequalities = slopes[:, v], system.leader_inequalities
        if adverse:
            rows, slopes = rows[:1], -slopes[:1]
        constant_sum = np.linalg.matrix_rank(np.array([cost, slopes[0]])) < 2 and cost.any()
        if (constant_sum or not slopes[0].any()) and not slopes[1:].any():
            return Proposal([first.x], Outcome.OPTIMAL), False
        limit, least = slopes[1:] @ first.x - rows[1:], cost @ first.x
        floor = np.where(np.arange(limit.size) < inequalities, -np.inf, limit)
        matrix = np.vstack([self.convex.matrices.quadratics.matrix, cost, slopes[1:]])
        ceiling = least + self._margins(least, np.abs(cost) @ np.abs(first.x))[1]
        limits = np.hstack([low, -np.inf, floor]), np.hstack([high, ceiling, limit])
        second = Simplex(matrix, self.convex.halted).solve(slopes[0], *limits, self.whole)
        if adverse and second.outcome == Outcome.UNBOUNDED:
            return Proposal([], Outcome.UNBOUNDED), True
        found = [first.x] + [second.x] * (second.outcome == Outcome.OPTIMAL)
        return Proposal(found, Outcome.OPTIMAL), True

    def _by_hand(self, z: Any, program: Any, known: list[Any], ties: bool, most: float) -> Proposal:
        """Depth first. With `ties`, nodes that may hold one are split too, for the leader."""
        (cost, *root), unit = program, self.system.scales[0]
        quadratics, value = self.convex.matrices.quadratics, self._value(z, cost)
        found = [x for x in known if self._rounds_well(z, x)]
        best, floor = min(map(value, found), default=math.inf), math.inf
        nodes, solved, step = [root], 0, self._step(cost)
        limit = most if np.isfinite(np.array(root)[:, self.whole]).all() else min(most, OPEN_NODES)
        while nodes and solved < limit and not (solved and self.convex.halted()):
            (low, high), solved = nodes.pop(), solved + 1
            outcome, x, rates = self._relaxed(z, cost, low, high)
            if outcome in (Outcome.UNBOUNDED, Outcome.UNDEFINED):
                return Proposal([], outcome)
            if outcome == Outcome.INFEASIBLE:
                continue
            unfixed = self.whole[(low < high)[self.whole]]
            if outcome == Outcome.GAVE_UP:  # smaller parts may be easier
                for i in unfixed[:1]:
                    nodes += _split(low, high, i, np.clip(0, low[i], high[i]))
                floor = floor if unfixed.size else -math.inf
                continue
            tangent, level = quadratics.tangent(cost, low, high, x), value(x)
            margin, error = self._margins(level, tangent.terms @ np.abs(x))
            listing = ties and len(found) < MOST_TIES
            cutoff = best + margin if listing else best - max(error, step - margin)
            distance = np.abs(x - np.round(x))[unfixed]
            integral = distance.max(initial=0) <= INTEGRAL and self._rounds_well(z, x)
            alone = not listing or self.convex.matrices.definite
            if level > cutoff or not unfixed.size or (integral and alone):
                bound = level - duality.gap(tangent, rates, max(level - cutoff, error))
                if integral and level <= cutoff:
                    found, best = [*found, x] if level > best - margin else [x], min(best, level)
                if bound > cutoff or bound >= level - 1e2 * error or not unfixed.size:
                    floor = min(floor, best if step and bound > best - step + margin else bound)
                    continue
            i = unfixed[np.argmax(distance)]
            nodes += _split(low, high, i, round(x[i]) if integral else x[i])
        if nodes:  # cut short by the clock; or by `most`, and then HiGHS has searched it all
            searched = solved >= most
            return Proposal(found or known, Outcome.GAVE_UP, None if searched else -math.inf, False)
        settled = not ties or len(found) < MOST_TIES
        failure = Outcome.INFEASIBLE if floor == math.inf else Outcome.GAVE_UP
        size = unit * max(
            (quadratics.tangent(cost, *root, x).terms @ np.abs(x) for x in found), default=0
        )
        return Proposal(found, failure, unit * floor, settled, size)

    def _margins(self, level: float, terms: float) -> tuple[float, float]:
        """Scaled. An assignment within the first of the best may tie with it, which is for the
        judge to say; and the second is the error of a relaxation."""
        usual = self.system.usual_slope
        rounding = ROUNDING * (terms + abs(level))
        size = usual + min(terms, 1e2 * usual)  # without any penalty
        return self.leeway.share * size + rounding, tolerances.EXACT * size + rounding

    def _relaxed(
        self, z: np.ndarray, cost: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> Optimum:
        found = self.convex.optimum(cost, low, high, np.clip(0, low, high)[: cost.size])
        if found.outcome or (low < high)[self.whole].any() or self._rounds_well(z, found.x):
            return found
        # A fixed variable has moved within the solver's tolerance, so take it out of the rows.
        quadratics = self.convex.matrices.quadratics
        hessian, matrix = quadratics.hessian, quadratics.matrix
        fixed = (low == high)[: cost.size]
        shift = np.append(0 * cost, matrix[:, fixed] @ low[: cost.size][fixed])
        return Quadratics(hessian, matrix * ~fixed, False).carefully(
            cost, low - shift, high - shift
        )

    def _value(self, z: np.ndarray, cost: np.ndarray) -> Callable[[np.ndarray], float]:
        """f as a function of `v`, scaled."""
        hessian, at = self.convex.matrices.quadratics.hessian, z[self.system.layout.v]
        constant = self.system.follower_value(z[None])[0] / self.system.scales[0]
        constant -= cost @ at + at @ hessian @ at / 2
        return lambda x: constant + cost @ x + x @ hessian @ x / 2

    def _step(self, cost: np.ndarray) -> float:
        """If f moves in whole steps, a bound within one step of a value proves it. Else 0."""
        unit, counted = self.system.scales[0], np.isin(np.arange(cost.size), self.whole)
        steps = np.where(counted, np.round(cost * unit), 0)
        return 1 / unit if self.convex.matrices.simplex and (cost * unit == steps).all() else 0.0

    def _rounds_well(self, z: np.ndarray, x: np.ndarray) -> bool:
        """Beside a big M, a fraction that looks like rounding can carry a whole row."""
        system, layout = self.system, self.system.layout
        xu, xl = z[layout.x] * system.units[layout.x], x[: layout.m] * system.units[system.y]
        xl[self.whole] = np.round(xl[self.whole])
        return not costs_of(system.oracle, xu, xl[None])[1].any()


def _split(low: np.ndarray, high: np.ndarray, i: int, at: float) -> list[list[np.ndarray]]:
    """The children, of which the last is nearest to `at`. A whole `at` gets one of its own."""
    below, above = (low[i], math.ceil(at) - 1), (math.floor(at) + 1, high[i])
    ranges = [below, above] if at % 1 > 0.5 else [above, below, *[(at, at)] * int(at % 1 == 0)]
    children = []
    for first, last in ranges:
        if first <= last:
            children.append([low.copy(), high.copy()])
            children[-1][0][i], children[-1][1][i] = first, last
    return children
