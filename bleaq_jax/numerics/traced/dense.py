"""The full quadratic model: BFGS curvature, linearised constraints, an exact penalty as merit."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import finite
from bleaq_jax.numerics.traced import qp
from bleaq_jax.numerics.traced.descent_types import Fences, Plan, Point, Setting
from bleaq_jax.numerics.traced.ranking import excess

DAMPING = 0.1  # one step lowers the curvature along it at most to this share (Powell)
GROWTH = 2.0  # and raises the whole inverse Hessian at most by this factor


class Dense(NamedTuple):
    metric: Array  # (dim, dim), the inverse Hessian of the Lagrangian
    weights: Array  # (rows,), the penalty on each constraint

    @staticmethod
    def identity(dim: int) -> Array:
        return jnp.eye(dim)

    @staticmethod
    def start(metric: Array, rows: int) -> "Dense":
        return Dense(metric, jnp.zeros(rows))

    def apply(self, vector: Array) -> Array:
        return self.metric @ vector

    def merit(self, setting: Setting, values: Array) -> Array:
        return values[0] + self.weights @ excess(values[1:], setting.is_equality)

    def rounding(self) -> Array:
        """The merit's rounding error from the constraints, in units of eps."""
        return jnp.sum(self.weights)

    def gradient(self, setting: Setting, plan: Plan, point: Point) -> Array:
        return point.jacobian[0] + plan.multipliers @ point.jacobian[1:]

    def learn(self, step: Array, change: Array, expected: Array, early: Array) -> "Dense":
        """Update the curvature from a `change` in gradient where the model `expected` another."""
        seen, modelled = step @ change, step @ expected
        share = jnp.where(
            seen < DAMPING * modelled, (1 - DAMPING) * modelled / (modelled - seen), 1
        )
        change = share * change + (1 - share) * expected
        seen, pushed = step @ change, self.metric @ change
        weight = change @ pushed
        # BFGS is slow to lengthen a cautious first guess, so lengthen all of it at first.
        growth = jnp.where(early, jnp.clip(seen / weight, 1, GROWTH), 1)
        half = (0.5 * (1 + growth * weight / seen) * step - growth * pushed) / seen
        metric = growth * self.metric + half[:, None] * step + step[:, None] * half
        sound = (seen > tolerances.NIL()) & (modelled > 0) & jnp.all(jnp.isfinite(half))
        return self._replace(metric=jnp.where(sound, metric, self.metric))

    def plan(
        self, setting: Setting, point: Point, fences: Fences, wanted: Array
    ) -> tuple["Dense", Plan]:
        gradient, constraints, rows = point.jacobian[0], point.values[1:], self.weights.size
        program = qp.Program(
            gradient,
            self.metric,
            jnp.concatenate([constraints, fences.offset]),
            jnp.concatenate([point.jacobian[1:], fences.normal]),
            jnp.concatenate([setting.is_equality, jnp.zeros(fences.offset.size, bool)]),
            *setting.reach(point.x),
        )
        step, multipliers, residual = qp.minimise(program, wanted, setting.block)
        step = finite(step)
        model = self._replace(
            weights=jnp.maximum(1.5 * jnp.abs(multipliers[:rows]), self.weights / 8)
        )
        moved = point.jacobian @ step
        broken = (excess(c, setting.is_equality) for c in (constraints + moved[1:], constraints))
        slope = moved[0] + model.weights @ jnp.subtract(*broken)
        return model, Plan(step, slope, residual, multipliers[:rows], multipliers[rows:] > 0)

    def settled(self, setting: Setting, point: Point) -> Array:
        """Whether a vanishing step means the end; for this model it always does."""
        return jnp.ones((), bool)
