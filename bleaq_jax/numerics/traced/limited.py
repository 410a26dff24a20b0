"""The model for many variables: a diagonal plus low rank, on an augmented Lagrangian.

optax's L-BFGS has neither bounds nor a diagonal, and variables whose curvatures differ by 1e8
need both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import choose, finite, largest
from bleaq_jax.numerics.traced.descent_types import Fences, Plan, Point, Setting

MEMORY = 6  # pairs of step and change in gradient
FORGETTING = 0.5  # the weight of the past in the estimate of the diagonal
FIRST_PENALTY = 10.0


class Limited(NamedTuple):
    metric: Array  # (dim,), the diagonal of the inverse Hessian
    pairs: Array  # (MEMORY, 2, dim), newest first
    squares: Array  # (2, dim), running sums of the squared steps and changes
    multipliers: Array  # (rows,)
    penalty: Array
    last_shift: Array  # the distance from feasibility at the last update of the multipliers

    @staticmethod
    def identity(dim: int) -> Array:
        return jnp.ones(dim)

    @staticmethod
    def start(metric: Array, rows: int) -> "Limited":
        pairs = jnp.zeros((MEMORY, 2, metric.size))
        penalty, shift = jnp.full((), FIRST_PENALTY, float), jnp.full((), jnp.inf, float)
        return Limited(metric, pairs, pairs[0], jnp.zeros(rows), penalty, shift)

    def apply(self, vector: Array) -> Array:
        return self.metric * vector

    def shift(self, setting: Setting, values: Array) -> Array:
        """The constraints, except that a slack inequality counts only up to its multiplier."""
        slack = jnp.maximum(values[1:], -self.multipliers / self.penalty)
        return jnp.where(setting.is_equality, values[1:], slack)

    def merit(self, setting: Setting, values: Array) -> Array:
        shift = self.shift(setting, values)
        return values[0] + shift @ (self.multipliers + self.penalty / 2 * shift)

    def rounding(self) -> Array:
        return jnp.sum(jnp.abs(self.multipliers))

    def estimate(self, setting: Setting, values: Array) -> Array:
        return self.multipliers + self.penalty * self.shift(setting, values)

    def gradient(self, setting: Setting, plan: Plan | None, point: Point) -> Array:
        return point.jacobian[0] + self.estimate(setting, point.values) @ point.jacobian[1:]

    def learn(self, step: Array, change: Array, expected: Array, early: Array) -> "Limited":
        pair, seen = jnp.stack([step, change]), step @ change
        squares = FORGETTING * self.squares + pair**2 / seen
        # Exact for separable quadratics; a variable that has not moved keeps its estimate.
        ratio = jnp.sqrt(squares[0] / squares[1])
        diagonal = jnp.where(squares[0] > 0, jnp.minimum(ratio, 1e2 * self.metric), self.metric)
        diagonal = jnp.maximum(diagonal, 1e-3 * self.metric)
        pairs = jnp.concatenate([pair[None], self.pairs[:-1]])
        learnt = self._replace(metric=diagonal, pairs=pairs, squares=squares)
        bolder = self._replace(metric=4 * self.metric, pairs=0 * self.pairs)
        return choose(
            seen > tolerances.HALF_THE_DIGITS() * jnp.abs(step @ expected) + tolerances.NIL(),
            learnt,
            bolder,
        )

    def plan(
        self, setting: Setting, point: Point, fences: Fences, wanted: Array
    ) -> tuple["Limited", Plan]:
        model = self._tightened(setting, point) if self.multipliers.size else self
        gradient = model.gradient(setting, None, point)
        low, high = setting.reach(point.x)
        plain = jnp.clip(-model.metric * gradient, low, high)
        # Variables that the diagonal model takes to a bound leave the low-rank part.
        free = (plain > low) & (plain < high) | (gradient == 0)
        curved = jnp.clip(jnp.where(free, -model._solve(gradient, free), plain), low, high)
        direction = finite(jnp.where(curved @ gradient < 0, curved, plain))
        multipliers = model.estimate(setting, point.values)
        binding = jnp.zeros(fences.offset.size, bool)
        return model, Plan(
            direction, direction @ gradient, -plain / model.metric, multipliers, binding
        )

    def settled(self, setting: Setting, point: Point) -> Array:
        """Whether the multipliers are final too, or the constraints hopeless."""
        shift = largest(self.shift(setting, point.values))
        return (shift <= tolerances.SETTLED()) | (self.penalty > tolerances.MOST_PENALTY())

    def _tightened(self, setting: Setting, point: Point) -> "Limited":
        """Update the multipliers once the gradient is small beside the change this would make."""
        gradient, shift = self.gradient(setting, None, point), self.shift(setting, point.values)
        step = jnp.clip(-self.metric * gradient, *setting.reach(point.x))
        due = -step @ gradient <= 1e-2 * self.penalty * shift @ shift
        slow = (largest(shift) > self.last_shift / 3) & ~self.settled(setting, point)
        updated = self._replace(
            multipliers=self.estimate(setting, point.values),
            penalty=jnp.where(slow, 3, 1) * self.penalty,
            last_shift=largest(shift),
        )
        return choose(due | (largest(step) <= setting.tolerance), updated, self)

    def _solve(self, vector: Array, free: Array) -> Array:
        """The two-loop recursion on the free variables."""
        steps, changes = jnp.where(free, self.pairs, 0).swapaxes(0, 1)
        seen = jnp.sum(steps * changes, axis=1)
        inverse = jnp.where(seen > tolerances.NIL(), 1 / seen, 0)

        def back(rest: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
            step, change, inverse = pair
            weight = inverse * jnp.sum(step * rest)
            return rest - weight * change, weight

        def forth(result: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
            step, change, inverse, weight = pair
            return result + (weight - inverse * jnp.sum(change * result)) * step, None

        rest, weights = lax.scan(back, jnp.where(free, vector, 0), (steps, changes, inverse))
        fit = seen[0] / jnp.sum(self.metric * changes[0] ** 2)
        scaled = jnp.where(inverse[0] > 0, fit, 1) * self.metric * rest
        return lax.scan(forth, scaled, (steps, changes, inverse, weights), reverse=True)[0]
