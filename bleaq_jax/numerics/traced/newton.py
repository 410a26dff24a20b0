"""Newton's method within bounds on Hessian-vector products alone, and conjugate gradients."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import eps, largest

STEPS = 1000
FIRST_RADIUS = 0.05  # of a variable's typical size; steps that grow gradually stay in their basin
PRODUCTS = 10  # for each variable, in one solve; rounding can need several times what theory does


class Solved(NamedTuple):
    solution: Array
    gain: Array  # of the quadratic model
    converged: Array
    products: Array


def conjugate_gradients(
    product: Callable[[Array], Array],
    side: Array,
    tolerance: Any,
    radius: Any = jnp.inf,
    most: Any = None,
) -> Solved:
    """Solve `product(x) = side`. It ends unconverged on the sphere of this `radius` if the solution
    lies beyond, or the curvature is not positive (Steihaug, 1983)."""
    target, usual = tolerance**2 * (side @ side), 100 + PRODUCTS * side.size
    most = usual if most is None else jnp.minimum(most, usual)

    def step(carry: tuple) -> tuple:
        x, rest, direction, size, _, number = carry
        pushed = product(direction)
        bend, along, length = direction @ pushed, x @ direction, direction @ direction
        edge = (jnp.sqrt(along**2 + length * (radius**2 - x @ x)) - along) / length
        inside = (bend > 0) & (size < edge * bend)
        share = jnp.where(inside, size / bend, edge)
        x, rest = x + share * direction, rest - share * pushed
        return x, rest, rest + rest @ rest / size * direction, rest @ rest, inside, number + 1

    def unfinished(carry: tuple) -> Array:
        return carry[4] & (carry[3] > target) & (carry[5] < most)

    first = jnp.zeros_like(side), side, side, side @ side, jnp.ones((), bool), jnp.zeros((), int)
    x, rest, _, size, inside, products = lax.while_loop(unfinished, step, first)
    return Solved(x, x @ (side + rest) / 2, inside & (size <= target), products)


def minimise(
    function: Callable[[Array], Array], start: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """The local minimum, and the gradient there. Both are NaN if the descent does not converge."""
    width = high - low
    # A box that is much wider than the start is far out says nothing about a variable's size.
    units = jnp.where(width > 0, jnp.minimum(width, 10 * (1 + largest(start))), 1)

    def step(carry: tuple) -> tuple:
        x, _, radius, first, _, number = carry
        (value, gradient), linear = jax.linearize(jax.value_and_grad(function), x)
        free = ~((x <= low) & (gradient > 0) | (x >= high) & (gradient < 0)) * units * (width > 0)
        slope = jnp.linalg.norm(free * gradient)
        first = jnp.maximum(first, slope)
        forcing = jnp.clip(slope / first, tolerances.ROUGH_SOLVE(), 0.03)
        model = conjugate_gradients(
            lambda p: free * linear(free * p)[1], -free * gradient, forcing, radius
        )
        trial = jnp.clip(x + free * model.solution, low, high)
        gain, noise = value - function(trial), 16 * eps() * jnp.abs(value)
        # A step that a bound cuts short promises less, by the share of its slope that is left.
        promised = model.gain * (gradient @ (trial - x)) / (gradient @ (free * model.solution))
        length = jnp.linalg.norm(model.solution)
        accepted = (promised > 0) & (gain + noise > promised / 10)
        radius = jnp.where(
            accepted, jnp.where(gain + noise > 0.7 * promised, 3, 1) * radius, length / 4
        )
        short = largest(free * model.solution / (units + jnp.abs(x))) < tolerances.LEAST_STEP()
        done = (slope == 0) | (short & (model.converged | ~accepted))
        return jnp.where(accepted, trial, x), gradient, radius, first, done, number + 1

    def unfinished(carry: tuple) -> Array:
        x, gradient, *_, done, number = carry
        return (
            ~done
            & (number < STEPS)
            & (largest(x / units) < 1 / eps())
            & jnp.isfinite(gradient).all()
        )

    # Exactly on a saddle or a summit, no gradient would lead away.
    nudge = tolerances.FINE_SOLVE() * units * jnp.cos(jnp.arange(start.size, dtype=float))
    x, zero = jnp.clip(start + nudge, low, high), jnp.zeros(())
    x, gradient, *_, done, _ = lax.while_loop(
        unfinished, step, (x, 0 * x, zero + FIRST_RADIUS, zero, zero > 0, 0)
    )
    return jnp.where(done, x, jnp.nan), jnp.where(done, gradient, jnp.nan)
