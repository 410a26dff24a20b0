"""A follower's optimality conditions and its leader's rows, scaled, on the host."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from bleaq_jax.functions import conditions
from bleaq_jax.functions.conditions import Layout
from bleaq_jax.functions.lifting import owners_of
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of

LARGEST = 8000  # entries of `z`: the conditions are read as one dense matrix, of 0.5 GB
SPARSE_FROM = 250  # entries of `z`


def layout_of(model: Model) -> Layout:
    kinks = degrees_of(model.lower.formula).kinks, degrees_of(model.upper.formula, True).kinks
    own, leaders = map(owners_of, (model.lower.formula, model.upper.formula), kinks)
    outline = model.lower.formula.outline
    sizes = outline.m + np.unique(own).size, outline.rows - 1 + own.size, np.unique(leaders).size
    return Layout(outline.n, outline.m, *sizes, *kinks)


class System:
    """The follower's *terms* are f, its Lagrangian's gradient in `v`, and its constraints.

    Every scale is a power of two, so scaling loses nothing.
    """

    def __init__(self, oracle: Oracle) -> None:
        model, self.oracle = oracle.model, oracle
        layout = self.layout = layout_of(model)
        if layout.size > LARGEST:
            raise ValueError(
                f"this problem has {layout.size:,} variables and follower's constraints, and the "
                f"exact follower takes at most {LARGEST:,}. Split it, or try "
                "BLEAQ(structure=False)."
            )
        self.owners = owners_of(model.upper.formula, layout.leader_kinks)
        degrees = degrees_of(model.lower.formula).degrees
        # Whether the Hessian and the constraints' matrix are the same for all xu; and whether, what
        # is more, the conditions are affine in z.
        self.fixed = bool(degrees[0, 2] <= 0 > degrees[0, 3] and (degrees[1:, 1] <= 0).all())
        self.fixed &= bool(degrees_of(model.lower.formula).gaps[1] <= 0)
        self.affine = self.fixed and degrees[0, 1] <= 1 and (degrees[1:, 0] <= 1).all()
        self.affine &= degrees_of(model.lower.formula).kinks_are_affine

        outline = model.lower.formula.outline
        self.is_equality = np.zeros(layout.rows, bool)
        self.is_equality[outline.inequalities : outline.rows - 1] = True
        self.gradient = slice(1, 1 + layout.variables)  # among the terms
        self.constraints = slice(1 + layout.variables, None)
        self.y = slice(layout.n, layout.n + layout.m)  # in z

        boxes = oracle.boxes
        low, high, origin, width = (
            np.concatenate([getattr(box, name) for box in boxes])
            for name in ("low", "high", "origin", "width")
        )
        rest = layout.size - low.size
        # A wide box may only stand for infinity, so it is not taken at its word.
        units = np.where(np.concatenate(model.traits.integer), 1, np.minimum(width, np.sqrt(width)))
        self.units = np.append(_power_of_two(units), np.ones(rest))
        sample = np.append(
            origin + width * (np.arange(low.size) * 0.618 % 0.4 + 0.33), np.zeros(rest)
        )
        self.scales = np.ones(1 + layout.variables + layout.rows)
        self._measure(sample)
        self.low = np.append(low, np.full(rest, -np.inf)) / self.units
        self.high = np.append(high, np.full(rest, np.inf)) / self.units
        self.sample, self.zero = sample / self.units, np.clip(0, self.low, self.high)

    def _measure(self, sample: np.ndarray) -> None:
        """Scale each slack by its terms, and each row by its largest slope."""
        layout, units = self.layout, self.units
        known, variables = self.y.stop, layout.v.stop
        # An affine function is read where its constant is not the small difference of large terms.
        bounds = (
            np.concatenate([side.bounds[i] for side in self.oracle.model.sides]) for i in (0, 1)
        )
        at = np.append(np.clip(0, *bounds), sample[known:]) if self.affine else sample
        terms, slopes = self._jacobian(at)
        rows = _finite(slopes[:variables, self.constraints].T)
        if variables > known:
            gaps = rows[self.oracle.model.lower.formula.outline.rows - 1 :]
            owners = owners_of(self.oracle.model.lower.formula, layout.follower_kinks)
            units[known:variables] = _slack_units(gaps[:, :known] * units[:known], owners)
        pulls = _finite(slopes[:variables, self.gradient]) * units[:variables, None]
        pulls = np.maximum(np.abs(pulls).max(axis=0), np.abs(_finite(terms[self.gradient])))
        objective = _power_of_two((pulls * units[layout.v]).max())
        constraints = _power_of_two(np.abs(rows * units[:variables]).max(axis=1, initial=0))
        units[layout.multipliers] = objective / constraints
        self.scales = np.concatenate([[objective], objective / units[layout.v], constraints])

        first = self.oracle.model.upper.formula.outline.rows
        self.leader_scales = np.ones(first + self.owners.size)
        if self.oracle.model.upper.formula.outline.differentiable:
            leader = _finite(self.leader(sample / units, tighten=True)[2])
            units[layout.s] = _slack_units(leader[first:, : layout.s.start], self.owners)
            leader[:, layout.s] *= units[layout.s]
            self.leader_scales = _power_of_two(np.abs(leader).max(axis=1))

        self.first, self.first_at = self._scaled(terms, slopes), at / units
        if self.affine:
            self.offset = self.first[0][1:] - self.first[1] @ self.first_at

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

    def matrices(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The terms, the Hessian in `v`, and the constraints' Jacobian in `v`."""
        terms, slopes = self._matrices(z)
        hessian = slopes[:, self.gradient] + self.steady_hessian
        return terms, hessian, slopes[:, self.constraints].T

    def _matrices(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        layout = self._without_steady_terms
        self.oracle.tally.charge(1, 1, layout.variables)
        terms, slopes = self.oracle.call(conditions.follower_matrices, layout, z * self.units)
        return terms / self.scales, slopes * self.units[layout.v, None] / self.scales

    @cached_property
    def _without_steady_terms(self) -> Layout:
        """In a regression they hold the data, and are nearly all of a Hessian's cost."""
        return replace(self.layout, omitted=degrees_of(self.oracle.model.lower.formula).steady)

    @cached_property
    def steady_hessian(self) -> Any:
        if not self._without_steady_terms.omitted:
            return 0.0
        return (
            self.first[1][: self.layout.variables, self.layout.v]
            - self._matrices(self.first_at)[1][:, self.gradient]
        )

    def linearised(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The terms after f, and their dense Jacobian in `z`."""
        if self.affine:
            return self.matrix @ z + self.offset, self.first[1]
        terms, jacobian = self._scaled(*self._jacobian(z * self.units))
        return terms[1:], jacobian

    def pullback(self, z: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The gradient in `xu` of a weighted sum of the terms after f."""
        if self.affine:
            return weights @ self.first[1][:, self.layout.x]
        self.oracle.tally.charge(1, 1, 1)
        arguments = z * self.units, np.append(0, weights) / self.scales
        gradient = self.oracle.call(conditions.follower_pullback, self.layout, *arguments)
        return gradient * self.units[self.layout.x]

    def leader(self, z: np.ndarray, tighten: bool = False) -> tuple[np.ndarray, ...]:
        """`z`, the leader's rows with its gaps, and their Jacobian. A `z` without slacks gets the
        kinks as they are, and `tighten` gives the slacks their true values first."""
        layout, count = self.layout, self.leader_scales.size
        if z.size < layout.size:
            layout, count = replace(layout, slacks=0, leader_kinks=()), count - self.owners.size
        units, scales = self.units[: z.size], self.leader_scales[:count]
        self.oracle.tally.charge(0, 1, count)
        packed = self.oracle.call(conditions.leader_jacobian, layout, z * units, np.bool_(tighten))
        jacobian = packed[count + z.size :].reshape(count, -1) * units / scales[:, None]
        return packed[count : count + z.size] / units, packed[:count] / scales, jacobian

    def hessian(self, z: np.ndarray, weights: np.ndarray, level: int) -> np.ndarray:
        """Of a weighted sum of the leader's rows, or of the follower's terms after f."""
        function = (conditions.leader_hessian, conditions.follower_hessian)[level]
        weights = np.append(0, weights) / self.scales if level else weights / self.leader_scales
        self.oracle.tally.charge(level, 1, z.size)
        found = self.oracle.call(function, self.layout, z * self.units, weights)
        return _finite(found) * self.units * self.units[:, None]

    def _jacobian(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        self.oracle.tally.charge(1, 1, z.size)
        return self.oracle.call(conditions.follower_jacobian, self.layout, z)

    def _scaled(self, terms: np.ndarray, slopes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        jacobian = slopes.T[1:] * self.units
        jacobian /= self.scales[1:, None]
        return terms / self.scales, jacobian


def _finite(x: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(x), x, 0)


def _power_of_two(x: Any) -> Any:
    return np.where(x > 0, np.ldexp(0.5, np.frexp(x)[1]), 1.0)


def _slack_units(slopes: np.ndarray, owners: np.ndarray) -> np.ndarray:
    largest = np.zeros(np.unique(owners).size)
    np.maximum.at(largest, owners, np.abs(slopes).max(axis=1, initial=0))
    return _power_of_two(largest)
