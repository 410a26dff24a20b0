"""A follower's optimality conditions and its leader's rows, scaled, on the host."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bleaq_jax.follower.host.interface import TOO_DENSE, NotConvex
from bleaq_jax.follower.host.scales import below_penalties, power_of_two, slack_units, tamed
from bleaq_jax.functions import conditions
from bleaq_jax.functions.conditions import Layout
from bleaq_jax.functions.extent import WIDE
from bleaq_jax.functions.lifting import limits_of, owners_of
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.sparsity import REFUTED
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics.host import duality
from bleaq_jax.numerics.host.matrices import clear_rows, finite, is_finite, largest, scaled

SPARSE_FROM = 250  # entries of `z`
BIG_M = 1e4  # times a row's least slope
STEEPEST = 1e6  # scaled slope of a penalty: its rounding stays under the solvers' tolerances
FURTHEST = 1e2  # units: how far a variable moves, as a rule, in a wider box
SAMPLES = 0.33, 0.58, 0.02, 0.9, -0.3  # shares of the box, tried until the follower is defined


class System:
    """The follower's *terms* are f, its Lagrangian's gradient in `v`, and its constraints.

    Every scale is a power of two, so scaling loses nothing.
    """

    def __init__(
        self, oracle: Oracle, layout: Layout | None = None, *, sparse: bool = False
    ) -> None:
        model, self.oracle, self.sparse = oracle.model, oracle, sparse
        layout = self.layout = layout or oracle.layout
        self.owners = owners_of(model.upper.formula, layout.leader_kinks)
        self.leader_inequalities = model.upper.formula.outline.inequalities
        degrees = degrees_of(model.lower.formula).degrees
        powers = degrees_of(model.lower.formula).powers
        self.curved = np.pad(powers[1:] > 1, (0, layout.rows + 1 - powers.size))  # of the rows
        self.polynomial = bool(powers[0] <= 2 and not self.curved.any())  # an LP or a QP
        if not sparse:
            self.require_small("unless its derivatives are sparse and its variables are not whole")
            oracle.expect(conditions.follower_jacobian, layout, z := np.zeros(layout.size))
            if model.upper.formula.outline.differentiable:
                oracle.expect(conditions.leader_jacobian, layout, z, np.False_)
        # Whether the Hessian and the constraints' matrix are the same for all xu; and whether, what
        # is more, the conditions are affine in z.
        self.fixed = bool(self.polynomial and degrees[0, 2] <= 0 and (degrees[1:, 1] <= 0).all())
        self.fixed &= bool(degrees_of(model.lower.formula).gaps[1] <= 0)
        self.affine = self.fixed and degrees[0, 1] <= 1 and (degrees[1:, 0] <= 1).all()
        self.affine &= degrees_of(model.lower.formula).kinks_are_affine

        outline = model.lower.formula.outline
        self.is_equality = np.zeros(layout.rows, bool)
        self.is_equality[outline.inequalities : outline.rows - 1] = True
        self.gradient = slice(1, 1 + layout.variables)  # among the terms
        self.constraints = slice(1 + layout.variables, None)
        self.y = slice(layout.n, layout.n + layout.m)  # in z

        _, units, low, high = oracle.extent
        rest, whole = layout.size - low.size, np.concatenate(model.traits.integer)
        self.units = np.append(power_of_two(np.where(whole, 1, units)), np.ones(rest))
        self.scales = np.ones(1 + layout.variables + layout.rows)
        sample = self._measure()
        if self.affine and layout.follower_kinks and not sparse:
            self.is_equality[: outline.inequalities] = self._limits()
        self.low = np.append(low, np.full(rest, -np.inf)) / self.units
        self.high = np.append(high, np.full(rest, np.inf)) / self.units
        self.sample, self.zero = sample / self.units, np.clip(0, self.low, self.high)

    def require_small(self, where: str) -> None:
        """For dense algebra. The general search takes other followers, but is hopeless for a QP."""
        if self.layout.size <= conditions.LARGEST:
            return
        if not self.polynomial:
            raise NotConvex(TOO_DENSE)
        raise ValueError(
            f"this problem has {self.layout.size:,} variables and follower's constraints, and the "
            f"exact follower takes at most {conditions.LARGEST:,} {where}. Split it, or try "
            "BLEAQ(structure=False)."
        )

    def _samples(self) -> Iterator[np.ndarray]:
        boxes = self.oracle.boxes
        origin, width = (np.append(boxes[0][i], boxes[1][i]) for i in (2, 3))
        for share in SAMPLES:
            shares = np.clip(np.arange(width.size) * 0.618 % 0.4 + share, 0, 1)
            point = origin + width * shares
            point = point if self.polynomial else tamed(self.oracle, 1, point)
            yield np.pad(point, (0, self.layout.size - width.size))

    def _measure(self) -> np.ndarray:
        """Scale each slack by its terms, and each row by its largest slope. Returns a typical
        point."""
        layout, units = self.layout, self.units
        known, variables = self.y.stop, layout.v.stop
        for sample in self._samples():
            at, terms, slopes = (
                self._near_zero() if self.affine else (sample, *self._jacobian(sample))
            )
            if self.affine or (is_finite(slopes[:, layout.v]) and np.isfinite(terms[0])):
                break
        rows = finite(slopes[layout.variables :, :variables])
        if variables > known:
            gaps = rows[self.oracle.model.lower.formula.outline.rows - 1 :]
            owners = owners_of(self.oracle.model.lower.formula, layout.follower_kinks)
            units[known:variables] = slack_units(
                scaled(gaps[:, :known], None, units[:known]), owners
            )
        pulls = scaled(finite(slopes[: layout.variables, :variables]), None, units[:variables])
        bends = largest(pulls, 1) * units[layout.v]
        pulls = np.maximum(bends, np.abs(finite(terms[self.gradient])) * units[layout.v])
        # Outside a QP a steep curve may be gentle elsewhere, so only a fixed price is a penalty.
        usual = max(below_penalties(pulls), pulls[bends > 0].max(initial=0) * (not self.polynomial))
        objective = power_of_two(max(usual, pulls.max() / STEEPEST))
        self.ordinary, self.usual_slope = pulls <= usual, min(usual / objective, 1.0) or 1.0
        # To the follower `xu` is a constant, and its term in a big-M row would drown the others.
        given, own = (largest(scaled(rows[:, i], None, units[i]), 1) for i in (layout.x, layout.v))
        if any(self.oracle.model.traits.integer[1]):  # so would that of its own whole number
            sizes = np.abs(rows[:, layout.v] * units[layout.v])
            own = np.minimum(own, BIG_M * sizes.min(axis=1, where=sizes > 0, initial=np.inf))
        constraints = power_of_two(np.where(own > 0, own, given))
        units[layout.multipliers] = objective / constraints
        self.scales = np.concatenate([[objective], objective / units[layout.v], constraints])

        first = self.oracle.model.upper.formula.outline.rows
        self.leader_scales = np.ones(first + self.owners.size)
        if self.oracle.model.upper.formula.outline.differentiable:
            mild = sample.copy()
            if degrees_of(self.oracle.model.upper.formula, True).totals.max() > 2:
                mild[:known] = tamed(self.oracle, 0, sample[:known])
            leader = finite(self.leader(mild / units, tighten=True)[2])
            units[layout.s] = slack_units(leader[first:, : layout.s.start], self.owners)
            leader[:, layout.s] *= units[layout.s]
            sizes, plain = np.abs(leader).max(axis=1), np.abs(leader[0, : layout.s.start]).max()
            if plain > 0:  # a huge penalty would drown the slope of F wherever it is not paid
                sizes[0] = min(sizes[0], BIG_M * plain)
            self.leader_scales = power_of_two(sizes)

        self.first, self.first_at = self._scaled(terms, slopes), at / units
        if self.affine:
            self._waive(self.first[0][1:], self.first[1])
            self.offset = self.first[0][1:] - self.first[1] @ self.first_at
        return sample

    def _near_zero(self) -> tuple[Any, ...]:
        if not self.sparse:
            z, terms, slopes = self.oracle.near_zero
            return z, terms, slopes.T[1:]
        z = np.clip(0, *self.oracle.bounds)
        z = np.pad(z, (0, self.layout.size - z.size))
        return z, *self._jacobian(z)

    def _limits(self) -> np.ndarray:
        """Of affine conditions: the inequalities that are held as equalities."""
        layout, jacobian, formula = self.layout, self.first[1], self.oracle.model.lower.formula
        own = slice(layout.m, layout.variables)
        felt = jacobian[own, : layout.v.stop].any(axis=1) | (self.offset[own] != 0)
        rows = jacobian[layout.variables :, self.y.stop : layout.v.stop]
        owners = owners_of(formula, layout.follower_kinks)
        count = formula.outline.inequalities
        sizes = np.abs(self.offset) + np.abs(jacobian[:, layout.x]).sum(axis=1)
        near = sizes[layout.variables :][:count] <= WIDE  # a slack at a distant limit costs digits
        return limits_of(felt, rows, owners, count) & near

    def _waive(self, terms: np.ndarray, jacobian: Any) -> None:
        """An infinite capacity is no limit, so its row becomes one that always has slack."""
        waived = np.flatnonzero((terms[-self.layout.rows :] == -np.inf)[: self.layout.rows])
        waived = waived[~self.is_equality[waived]] - self.layout.rows
        terms[waived] = -1
        clear_rows(jacobian, waived)

    @cached_property
    def kinks_are_convex(self) -> bool:
        """Of affine conditions: whether the follower wants each slack tight, at any `xu`."""
        layout, (_, jacobian) = self.layout, self.first
        owners = owners_of(self.oracle.model.lower.formula, layout.follower_kinks)
        if not owners.size or self.sparse:
            return not owners.size
        slacks, gaps = slice(self.y.stop, layout.v.stop), np.arange(-owners.size, 0)
        rows = jacobian[layout.variables :, : layout.v.stop]
        loosening = np.zeros(layout.variables - layout.m)  # the way in which each leaves its kink
        loosening[owners] = -np.sign(rows[gaps, slacks.start + owners])
        others = rows[:, slacks] * loosening
        others[gaps, owners] = 0
        limit, outline = -self.offset[layout.variables :], self.oracle.model.lower.formula.outline
        stated = slice(outline.inequalities, outline.rows - 1)  # the user's own equalities
        low, high = duality.implied_bounds(
            rows[gaps],
            np.append(self.low[: layout.v.stop], np.full(gaps.size, -np.inf)),
            np.append(self.high[: layout.v.stop], limit[gaps]),
        )
        slopes = jacobian[layout.m : layout.variables, : layout.v.stop] * loosening[:, None]
        least = (slopes * np.where(slopes > 0, low, np.where(slopes < 0, high, 0))).sum(axis=1)
        least += self.offset[layout.m : layout.variables] * loosening
        return bool((least >= 0).all() and (others >= 0).all() and not others[stated].any())

    @cached_property
    def matrix(self) -> Any:
        """Of affine conditions: the Jacobian of the terms after f."""
        from scipy import sparse

        return self.first[1] if self.layout.size < SPARSE_FROM else sparse.csr_array(self.first[1])

    def terms(self, points: np.ndarray) -> np.ndarray:
        """At each row of `points`. Of affine conditions f is NaN, as no caller needs it."""
        if self.affine:
            return np.hstack(
                [np.full((len(points), 1), np.nan), (self.matrix @ points.T).T + self.offset]
            )
        found = self.oracle.batched(
            conditions.follower_terms, self.layout, points * self.units, 1, 1
        )
        return found / self.scales

    def follower_value(self, points: np.ndarray) -> np.ndarray:
        """f with its slacks, in the user's units."""
        return self.oracle.batched(
            conditions.follower_terms, self.layout, points * self.units, 1, 1
        )[:, 0]

    def matrices(self, z: np.ndarray) -> tuple[np.ndarray, Any, Any]:
        """The terms, the Hessian in `v`, and the constraints' Jacobian in `v`."""
        if self.sparse:
            terms, jacobian = self._scaled(*self.oracle.sparse_jacobian(z * self.units, False))
            jacobian, split = jacobian[:, self.layout.v], self.layout.variables
            hessian, matrix = jacobian[:split], jacobian[split:]
        else:
            terms, slopes = self._matrices(z)
            hessian = slopes[:, self.gradient] + self.steady_hessian
            matrix = slopes[:, self.constraints].T
        self._waive(terms, matrix)
        return terms, hessian, matrix

    def _matrices(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        layout = self._without_steady_terms
        self.oracle.counter.charge(1, 1, layout.variables)
        terms, slopes = self.oracle.call(conditions.follower_matrices, layout, z * self.units)
        return terms / self.scales, slopes * self._per_slope

    @cached_property
    def _per_slope(self) -> np.ndarray:
        return self.units[self.layout.v, None] / self.scales

    @cached_property
    def _without_steady_terms(self) -> Layout:
        """In a regression they hold the data, and are nearly all of a Hessian's cost."""
        return replace(self.layout, omitted=degrees_of(self.oracle.model.lower.formula).steady)

    @cached_property
    def steady_hessian(self) -> Any:
        if self.sparse or not self._without_steady_terms.omitted:
            return 0.0
        return (
            self.first[1][: self.layout.variables, self.layout.v]
            - self._matrices(self.first_at)[1][:, self.gradient]
        )

    def linearised(self, z: np.ndarray, anew: bool = False) -> tuple[np.ndarray, Any]:
        """The terms after f, and their Jacobian in `z`. `anew`, even affine terms are evaluated."""
        if self.affine and not anew:
            return self.matrix @ z + self.offset, self.first[1]
        terms, jacobian = self._scaled(*self._jacobian(z * self.units))
        self._waive(terms, jacobian)
        return terms[1:], jacobian

    def require_pattern(self, z: np.ndarray) -> None:
        """A claim also uses the matrices, as in a proof that there is no point. So they are tested
        where it is made."""
        pattern = self.oracle.pattern if self.sparse and z.size else None
        if pattern and not self.oracle.confirms(pattern, z * self.units, np.random.default_rng(1)):
            raise NotConvex(REFUTED)

    def tangent(self, z: np.ndarray, least: float) -> duality.Tangent:
        """The follower's problem at `z`, within the user's own bounds. No variable counts for less
        than the `least` share of its reach."""
        # The Lagrangian's slopes must come from the formulas, and never from a sparsity pattern.
        layout, v, (terms, jacobian) = self.layout, self.layout.v, self.linearised(z, self.sparse)
        blocks = self._blocks if self.affine else self._blocks_of(jacobian, jacobian)
        hessian, matrix, magnitudes, pulls = blocks
        slopes, rows = np.split(terms, [layout.variables])
        bounds, widths = self.oracle.bounds, np.append(*(box.width for box in self.oracle.boxes))
        slacks = np.ones(layout.variables - layout.m)
        point, units = z[: v.stop], self.units[: self.y.stop]
        reach = np.append(np.minimum(widths / units, FURTHEST), slacks) + np.abs(point)
        sizes = np.abs(point) + least * reach
        gradient, levels = slopes - z[layout.multipliers] @ matrix, matrix @ z[v]
        low, high = ((side / units)[self.y] for side in bounds)
        summands = pulls @ sizes
        if not self.polynomial:  # its curvature holds only here, and may be huge at an edge
            hessian, summands = None, np.minimum(summands, 1 + pulls @ np.abs(point))
        return duality.Tangent(
            np.append(z[v], levels),
            gradient,
            summands + np.abs(gradient),
            hessian,
            matrix,
            magnitudes,
            np.concatenate(
                [low, -np.inf * slacks, np.where(self.is_equality, levels - rows, -np.inf)]
            ),
            np.concatenate([high, np.inf * slacks, levels - rows]),
            reach[v],
        )

    @cached_property
    def _blocks(self) -> tuple[Any, ...]:
        return self._blocks_of(self.first[1], self.matrix)

    def _blocks_of(self, dense: Any, jacobian: Any) -> tuple[Any, ...]:
        """The Hessian and the matrix; then the magnitudes of that and of the gradient's slopes."""
        layout, split = self.layout, self.layout.variables
        hessian, matrix = dense[:split, layout.v], jacobian[split:, layout.v]
        pulls = abs((finite(dense) if jacobian is dense else jacobian)[:split, : layout.v.stop])
        return None if self.sparse or not hessian.any() else hessian, matrix, abs(matrix), pulls

    def pullback(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient of a weighted sum of the terms after f."""
        if self.affine:
            return weights @ self.matrix
        self.oracle.counter.charge(1, 1, 1)
        arguments = z * self.units, np.append(0, weights) / self.scales
        gradient = self.oracle.call(conditions.follower_pullback, self.layout, *arguments)
        return gradient * self.units

    def leader(self, z: np.ndarray, tighten: bool = False) -> tuple[np.ndarray, ...]:
        """`z`, the leader's rows with its gaps, and their Jacobian. A `z` without slacks gets the
        kinks as they are, and `tighten` gives the slacks their true values first."""
        layout, count = self.layout, self.leader_scales.size
        if z.size < layout.size:
            layout, count = replace(layout, slacks=0, leader_kinks=()), count - self.owners.size
        units, scales = self.units[: z.size], self.leader_scales[:count]
        self.oracle.counter.charge(0, 1, count)
        packed = self.oracle.call(conditions.leader_jacobian, layout, z * units, np.bool_(tighten))
        jacobian = packed[count + z.size :].reshape(count, -1) * units / scales[:, None]
        rows = packed[:count] / scales
        waived = 1 + np.flatnonzero(rows[1 : 1 + self.leader_inequalities] == -np.inf)
        rows[waived], jacobian[waived] = -1, 0
        return packed[count : count + z.size] / units, rows, jacobian

    def leader_values(self, z: np.ndarray) -> np.ndarray:
        """Those rows alone."""
        self.oracle.counter.charge(0, 1)
        rows = self.oracle.call(conditions.leader_rows, self.layout, z * self.units)
        return np.where(rows == -np.inf, -1, rows / self.leader_scales)

    def hessian(self, z: np.ndarray, weights: np.ndarray, level: int) -> np.ndarray:
        """Of a weighted sum of the leader's rows, or of the follower's terms after f."""
        function = (conditions.leader_hessian, conditions.follower_hessian)[level]
        weights = np.append(0, weights) / self.scales if level else weights / self.leader_scales
        self.oracle.counter.charge(level, 1, z.size)
        found = self.oracle.call(function, self.layout, z * self.units, weights)
        return finite(found) * self.units * self.units[:, None]

    def _jacobian(self, z: np.ndarray) -> tuple[np.ndarray, Any]:
        if self.sparse:
            return self.oracle.sparse_jacobian(z)
        self.oracle.counter.charge(1, 1, z.size)
        terms, slopes = self.oracle.call(conditions.follower_jacobian, self.layout, z)
        return terms, slopes.T[1:]

    def _scaled(self, terms: np.ndarray, slopes: Any) -> tuple[np.ndarray, Any]:
        if self.sparse:
            return terms / self.scales, scaled(slopes, 1 / self.scales[1:], self.units)
        jacobian = slopes * self.units
        jacobian /= self.scales[1:, None]
        return terms / self.scales, jacobian
