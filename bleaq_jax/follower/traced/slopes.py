"""The derivative of the follower's answer, by the implicit function theorem on its active set.

Kinks count as constraints on slack variables, so an answer that sits on one has a derivative too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax.follower.traced.implicit import Face
from bleaq_jax.functions.conditions import LARGEST
from bleaq_jax.functions.lifting import lifted, owners_of
from bleaq_jax.functions.model import Formula, Model
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import AnyArray, eps, largest, varied
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.newton import conjugate_gradients

DIRECT_UP_TO = 64  # variables; beyond, conjugate gradients replace the Hessian


class Anchor(NamedTuple):
    """What stays fixed while an answer is differentiated. All floats, so tangents are zeros."""

    scaling: AnyArray  # (m,): a typical move of each variable; 0 where a bound holds it
    side: AnyArray  # (m,): -1 or 1 where the low or the high bound does
    weights: AnyArray  # (1 + constraints,): one over each function's scale; 0 if inactive
    smooth: AnyArray  # 1, or NaN without an answer, or at a kink that has no slack


def kinks_of(formula: Formula) -> tuple[int, ...]:
    """Those that get slacks: none if their dense Jacobian would not fit."""
    kinks = degrees_of(formula).kinks
    return kinks if owners_of(formula, kinks).size <= LARGEST else ()


@jax.default_matmul_precision("highest")
def change(model: Model, moved: Any, xu: Array, xl: Array, anchor: Anchor) -> Array:
    """The move of `xl` that keeps its active constraints active and its gradient balanced.

    `moved` holds the tangents of `(model, xu)`'s leaves, with None for those that stay.
    """
    formula, m = model.lower.formula, xl.size
    kinks, (causes, pushes, given) = kinks_of(formula), varied((model, xu), moved)
    xl, room = _off_the_bounds(model, xl, anchor)
    v, weights, scaling = xl, anchor.weights, anchor.scaling
    if kinks:
        v, weights, scaling = _with_slacks(model, kinks, xu, xl, anchor)

    def values(causes: list[Array], v: Array) -> Array:
        model, xu = given(causes)
        rows = jnp.concatenate(lifted(formula, kinks, model.data(1), xu, v[:m], v[m:])[:2])
        return jnp.where(weights > 0, weights * rows, 0)

    # Half the digits of an uneven curvature go into the face, and the rest into its solve. In
    # either alone, they would all be lost.
    yielding = _yielding(lambda v: values(causes, v)[0], v, scaling, room)
    early = jnp.maximum(yielding, tolerances.HALF_THE_DIGITS() ** 0.5)
    scaling, late = early * scaling, yielding / early

    low, high = jax.jvp(lambda causes: given(causes)[0].lower.bounds, (causes,), (pushes,))[1]
    forced = jnp.where(anchor.side < 0, low, 0) + jnp.where(anchor.side > 0, high, 0)
    forced, shares, project = jnp.pad(forced, (0, v.size - m)), jnp.ones(1), lambda move: move
    if weights.size > 1:
        jacobian = jax.jacrev(values, 1)(causes, v)
        face = Face.of(scaling, jacobian[1:])
        shares, project = jnp.append(1, -face.shares(jacobian[0])), face.project
        forced -= face.lift(jax.jvp(values, (causes, v), (pushes, forced))[1][1:])
    gradient = jax.grad(lambda *point: shares @ values(*point), 1)
    bend = jax.linearize(lambda v: gradient(causes, v), v)[1]

    def curvature(move: Array) -> Array:
        along = project(move)
        return project(scaling * bend(scaling * along)) + move - along + (scaling == 0) * move

    imbalance = jax.jvp(gradient, (causes, v), (pushes, forced))[1]
    solve, regular = _solver(lambda move: late * curvature(late * move), v.size)
    move = forced - scaling * late * solve(late * project(scaling * imbalance))
    return move[:m] * jnp.where(regular, anchor.smooth, jnp.nan)


def _off_the_bounds(model: Model, xl: Array, anchor: Anchor) -> tuple[Array, Array]:
    """`xl` a rounding error inside its bounds, on which entropy or a root has no finite slope.

    Also returns each variable's distance from them, as a share of its size.
    """
    (low, high), at, typical = lax.stop_gradient((model.lower.bounds, xl, anchor.scaling))
    size = jnp.where(largest(at) > 0, largest(at), 1)
    size = jnp.where(typical > 0, jnp.minimum(typical, size), size)
    size = jnp.where(high > low, jnp.minimum(high - low, size), size)
    least = eps() * (size + jnp.abs(at))
    inside = jnp.maximum(jnp.minimum(at, high - least), low + least)
    room = jnp.maximum(jnp.minimum(inside - low, high - inside), least) / size
    return xl + (inside - at), room


def _yielding(objective: Callable[[Array], Array], v: Array, scaling: Array, room: Array) -> Array:
    """A factor for each variable that evens out a curvature which grows towards its bound.

    One product with random signs gives the diagonal of such terms, as each has one variable.
    """
    signs = jnp.sign(randomness.uniform(jnp.uint32(1), v.shape) - 0.5)
    bend = scaling * jax.jvp(jax.grad(objective), (v,), (scaling * signs,))[1]
    room = jnp.pad(room, (0, v.size - room.size), constant_values=1)
    return jnp.sqrt(jnp.clip(1 / jnp.abs(lax.stop_gradient(bend)), jnp.minimum(room, 1), 1))


def _with_slacks(
    model: Model, kinks: Any, xu: Array, xl: Array, anchor: Anchor
) -> tuple[Array, ...]:
    """`v`, and the weights and scaling for it. Gaps that are closed are active constraints."""
    formula = model.lower.formula
    owners = owners_of(formula, kinks)

    def gaps(xl: Array, slacks: Array) -> Array:
        return lifted(formula, kinks, model.data(1), xu, xl, slacks).gaps

    _, at, slacks = lifted(formula, kinks, model.data(1), xu, xl, None)
    slopes = lax.stop_gradient(jax.jacfwd(gaps)(xl, slacks))
    far = jnp.abs(lax.stop_gradient(xl))  # beyond its box, a variable's size brings only rounding
    width = lax.stop_gradient(model.lower.bounds[1] - model.lower.bounds[0])
    far = jnp.minimum(far, width) + 4 * eps() / tolerances.ON_A_KINK() * far
    spans = jnp.abs(slopes) @ (anchor.scaling + far)
    size = jnp.zeros(slacks.size).at[owners].max(largest(slopes * anchor.scaling))
    size = jnp.where(size > 0, size, 1)
    closed = at >= -tolerances.ON_A_KINK() * jnp.zeros(slacks.size).at[owners].max(spans)[owners]
    return (
        jnp.append(xl, slacks),
        jnp.append(anchor.weights, closed / size[owners]),
        jnp.append(anchor.scaling, size),
    )


def _solver(product: Callable[[Array], Array], size: int) -> tuple[Callable[[Array], Array], Array]:
    """A linear solve, and whether the system is regular: only then can it solve a random one."""
    probe = randomness.uniform(jnp.uint32(0), (size,)) - 0.5
    if size <= DIRECT_UP_TO:
        matrix = jax.vmap(product)(jnp.eye(size))
        factor = jax.scipy.linalg.cho_factor(lax.stop_gradient(matrix))

        def direct(_: Any, side: Array) -> Array:
            return jax.scipy.linalg.cho_solve(factor, side)

        regular = largest(matrix @ direct(None, probe) - probe) < tolerances.REGULAR()
        return lambda side: lax.custom_linear_solve(
            lambda x: matrix @ x, side, direct, symmetric=True
        ), regular

    def iterate(product: Callable[[Array], Array], side: Array, tolerance: Any = None) -> Array:
        found = conjugate_gradients(product, side, tolerance or tolerances.FINE_SOLVE())
        return jnp.where(found.converged, found.solution, jnp.nan)

    # The probe's share of a flat direction is about one over the root of the size.
    still = lambda x: lax.stop_gradient(product(lax.stop_gradient(x)))  # noqa: E731
    regular = jnp.isfinite(iterate(still, probe, 1e-2 / size**0.5)).all()
    return lambda side: lax.custom_linear_solve(product, side, iterate, symmetric=True), regular
