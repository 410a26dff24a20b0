"""The implicit function theorem without a Hessian: conjugate gradients on the active set."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.follower.traced.sensitivity import active_set
from bleaq_jax.follower.traced.surrogate import Solved
from bleaq_jax.functions.evaluation import Meter, decoded, metered
from bleaq_jax.functions.operations import Operation
from bleaq_jax.functions.scaling import Player
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import finite, largest

MOST_PRODUCTS = 200  # Hessian-vector products in one solve during the search


class Face(NamedTuple):
    """The constraints and bounds that hold one answer, in variables scaled to unit curvature."""

    scaling: Array  # (m,), 0 for a variable held at a bound
    normals: Array  # (constraints, m), scaled; rows of zeros for inactive constraints
    inverse: Array  # (constraints, constraints): the pseudo-inverse of their Gram matrix

    @staticmethod
    def of(scaling: Array, normals: Array) -> "Face":
        gram = (normals * scaling) @ (normals * scaling).T
        inverse = jnp.linalg.pinv(gram, hermitian=True) if gram.size else gram
        return Face(scaling, normals * scaling, inverse)

    def lift(self, change: Array) -> Array:
        """The shortest move that changes the active constraints by `change`."""
        return self.scaling * (change @ self.inverse @ self.normals)

    def shares(self, gradient: Array) -> Array:
        """The transpose of `lift`: the multipliers that best balance `gradient`."""
        return self.inverse @ (self.normals @ (self.scaling * gradient))

    def project(self, scaled: Array) -> Array:
        return scaled - self.normals @ scaled @ self.inverse @ self.normals


def face_of(player: Player, solved: Solved, jacobian: Array) -> Face:
    """For one lane, from the follower's Jacobian in `xl`."""
    held, pinned = active_set(player, solved, jacobian[0] + solved.multipliers @ jacobian[1:])
    diagonal = solved.metric if solved.metric.ndim == 1 else jnp.ones(player.dim)
    scaling = jnp.where(pinned, 0, jnp.sqrt(diagonal))
    return Face.of(scaling, jnp.where(held[:, None], jacobian[1:], 0))


class Iterate(NamedTuple):
    """Conjugate gradients for Z (Z'HZ)⁺ Z' b, where Z spans a face. In scaled variables."""

    solution: Array
    residual: Array
    direction: Array
    target: Array  # the squared residual at which to stop
    running: Array

    @staticmethod
    def start(face: Face, vector: Array, tolerance: float) -> "Iterate":
        scaled = face.scaling * vector
        residual = face.project(scaled)
        target = tolerance**2 * (scaled @ scaled)
        return Iterate(0 * residual, residual, residual, target, residual @ residual > target)

    def step(self, face: Face, product: Array) -> "Iterate":
        """Advance, given the Hessian's `product` with `face.scaling * direction`."""
        pushed, size = face.project(face.scaling * product), self.residual @ self.residual
        bend = self.direction @ pushed
        sound = self.running & (bend > tolerances.PIVOT() * (self.direction @ self.direction))
        length = jnp.where(sound, size / bend, 0)
        residual = self.residual - length * finite(pushed)
        direction = residual + finite(residual @ residual / size) * self.direction
        running = sound & (residual @ residual > self.target)
        solution = self.solution + length * self.direction
        return Iterate(solution, residual, direction, self.target, running)

    @property
    def converged(self) -> Array:
        return self.residual @ self.residual <= self.target


Product = Callable[[Array, Array, Array, Meter], tuple[Array, Array, Meter]]


def hessian_product(player: Player, xu: Array, solved: Solved) -> Product:
    """The Lagrangian's Hessian times (dxu, dxl) in each lane, split into its xu and xl parts."""
    widths = [box.width for box in player.frame.boxes]
    weights = jnp.hstack([jnp.ones_like(solved.values[:, :1]), solved.multipliers]) / player.scale

    def product(dxu: Array, dxl: Array, active: Array, meter: Meter) -> tuple[Array, Array, Meter]:
        arguments = (*decoded(player, xu, solved.xl), weights, dxu * widths[0], dxl * widths[1])
        (upper, lower), meter = metered(player, Operation.PRODUCT, arguments, active, meter)
        return finite(upper * widths[0]), finite(lower * widths[1]), meter

    return product


def solve_on_faces(
    product: Product,
    faces: Face,
    dxu: Array,
    dxl: Array,
    vector: Array,
    active: Array,
    meter: Meter,
) -> tuple[Array, Array, Array, Meter]:
    """In each lane, the move along the face after which H (dxu, dxl + move) balances `vector`.

    Returns dxl + move, and the xu and xl parts of that product. One loop, with one call site of
    the Hessian, does the first product and then the conjugate gradients.
    """
    tolerance = tolerances.ROUGH_SOLVE()

    def step(carry: tuple) -> tuple:
        state, upper, lower, number, meter = carry
        first = number == 0
        along = jnp.where(first, dxl, faces.scaling * state.direction)
        new_upper, new_lower, meter = product(first * dxu, along, state.running, meter)
        begun = jax.vmap(lambda face, b: Iterate.start(face, b, tolerance))(
            faces, vector - new_lower
        )
        stepped = jax.vmap(Iterate.step)(state, faces, new_lower)
        moved = jnp.sum((stepped.solution - state.solution) * state.direction, axis=1)
        length = jnp.where(first, 1, finite(moved / jnp.sum(state.direction**2, axis=1)))[:, None]
        state = jax.tree.map(lambda a, b: jnp.where(first, a, b), begun, stepped)
        state = state._replace(running=state.running & active)
        return state, upper + length * new_upper, lower + length * new_lower, number + 1, meter

    def unfinished(carry: tuple) -> Array:
        return jnp.any(carry[0].running) & (carry[3] < MOST_PRODUCTS) & ~carry[4].refused

    zero = jnp.zeros_like(dxl)
    start = Iterate(zero, zero, zero, largest(zero), active)
    state, upper, lower, _, meter = lax.while_loop(
        unfinished, step, (start, 0 * dxu, zero, 0, meter)
    )
    return dxl + faces.scaling * state.solution, upper, lower, meter
