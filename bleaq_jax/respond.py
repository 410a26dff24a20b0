"""The follower's answer as a differentiable function."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from bleaq_jax.follower.general.alone import search_at
from bleaq_jax.follower.general.check import judge
from bleaq_jax.follower.general.implicit import Face
from bleaq_jax.follower.general.sensitivity import active_set
from bleaq_jax.functions.derivatives import linearise
from bleaq_jax.functions.evaluation import new_meter
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.reading import read
from bleaq_jax.numerics import randomness
from bleaq_jax.numerics.arrays import eps, largest
from bleaq_jax.numerics.box import flatten, unflatten
from bleaq_jax.problem import Problem, shaped_like
from bleaq_jax.runtime import programs
from bleaq_jax.runtime.seeds import key_of, words_of

DIRECT_UP_TO = 64  # follower variables; beyond, conjugate gradients replace the Hessian


class Anchor(NamedTuple):
    """What stays fixed while an answer is differentiated. All floats, so tangents are zeros."""

    scaling: Array  # (m,): a typical move of each variable; 0 where a bound holds it
    side: Array  # (m,): -1 or 1 where the low or the high bound does
    weights: Array  # (1 + constraints,): one over each function's scale; 0 if inactive
    smooth: Array  # 1, or NaN at a kink or without an answer


def respond(problem: Problem, xu: Any, *, seed: Any = 0) -> ArrayTree:
    """The follower's optimal `xl` at `xu`, by the same global search that checks a solve.

    It works under `jit` and `vmap`. Derivatives with respect to `xu`, `params` and the follower's
    bounds come from the implicit function theorem on the active constraints.

    The answer is NaN if the follower is infeasible, unbounded or nowhere finite. Its derivative is
    NaN where the theorem does not apply: at a kink, or along a flat set of answers.
    `xu` is taken as given, inside the leader's bounds or not.
    """
    model = read(problem)
    xl, _ = _answer(model, flatten(shaped_like(problem.upper, xu, "xu")), words_of(seed))
    return unflatten(xl, problem.lower.bounds[0])


@jax.custom_jvp
def _answer(model: Model, xu: Array, words: Array) -> tuple[Array, Anchor]:
    return programs.run(_search, None, model, xu, words)


@_answer.defjvp
def _answer_jvp(primals: tuple, tangents: tuple) -> tuple:
    if not primals[0].lower.formula.outline.differentiable:
        raise TypeError(
            "respond cannot be differentiated: JAX cannot take second derivatives of the lower "
            "level's functions. Write them with jax.numpy, without black_box or while_loop."
        )
    xl, anchor = _answer(*primals)
    change = _change(primals[:2], tangents[:2], xl, anchor)
    return (xl, anchor), (change, jax.tree.map(jnp.zeros_like, anchor))


def _search(_: None, model: Model, xu: Array, words: Array) -> tuple[Array, Anchor]:
    task, responses = search_at(model, xu, None, key_of(words))
    lower, best = task.lower, judge(task, jnp.min(responses.cost), responses).best
    solved, xl = best.solved, lower.box.decode(best.solved.xl)
    found = (best.violation == 0) & solved.converged & ~jnp.any(responses.solved.unbounded)
    found &= jnp.all(jnp.isfinite(xu))

    pressure = 0 * xl
    if lower.exact:
        point = jnp.zeros((1, xu.size)), solved.xl[None], jnp.ones(1, bool)
        slopes = linearise(lower, *point, new_meter())[1][0]
        pressure = slopes[0] + solved.multipliers @ slopes[1:]
    held, pinned = active_set(lower, solved, pressure)
    typical = lower.box.width * (jnp.sqrt(solved.metric) if solved.metric.ndim == 1 else 1)
    return jnp.where(found, xl, jnp.nan), Anchor(
        scaling=jnp.where(pinned, 0, typical),
        side=pinned * jnp.where(pressure > 0, -1.0, 1.0),
        weights=jnp.append(True, held) / lower.scale,
        smooth=jnp.where(found & solved.smooth, 1.0, jnp.nan),
    )


@jax.jit
@jax.default_matmul_precision("highest")
def _change(primals: tuple, tangents: tuple, xl: Array, anchor: Anchor) -> Array:
    """The move of `xl` that keeps its active constraints active and its gradient balanced."""
    (model, xu), (moved, dxu) = primals, tangents
    functions = model.lower.formula
    point, scaling = (xu, xl, model.data(1)), anchor.scaling

    def values(*point: Any) -> Array:
        return jnp.where(anchor.weights > 0, anchor.weights * functions.outputs(*point), 0)

    jacobian = jax.jacrev(values, 1)(*point)
    face = Face.of(scaling, jacobian[1:])
    weights = jnp.append(1, -face.shares(jacobian[0]))
    gradient = jax.grad(lambda *point: weights @ values(*point), 1)

    def curvature(move: Array) -> Array:
        along = face.project(move)
        _, bend = jax.jvp(lambda xl: gradient(point[0], xl, point[2]), (xl,), (scaling * along,))
        return face.project(scaling * bend) + move - along + (scaling == 0) * move

    low, high = moved.lower.bounds
    forced = jnp.where(anchor.side < 0, low, 0) + jnp.where(anchor.side > 0, high, 0)
    forced -= face.lift(jax.jvp(values, point, (dxu, forced, moved.data(1)))[1][1:])
    _, imbalance = jax.jvp(gradient, point, (dxu, forced, moved.data(1)))
    solve = _solver(curvature, xl.size)
    # A singular system can still solve this right-hand side, but not a random one.
    probe = randomness.uniform(jnp.uint32(0), xl.shape)
    regular = largest(curvature(solve(probe)) - probe) < eps() ** 0.33
    change = forced - scaling * solve(face.project(scaling * imbalance))
    return change * jnp.where(regular, anchor.smooth, jnp.nan)


def _solver(product: Callable[[Array], Array], size: int) -> Callable[[Array], Array]:
    if size <= DIRECT_UP_TO:
        matrix = jax.vmap(product)(jnp.eye(size))
        return lambda vector: jnp.linalg.solve(matrix, vector)

    def iterate(product: Callable[[Array], Array], vector: Array) -> Array:
        return jax.scipy.sparse.linalg.cg(product, vector, tol=eps() ** 0.75)[0]

    # `cg` alone cannot be transposed, as its stopping test depends on the right-hand side.
    return lambda vector: jax.lax.custom_linear_solve(product, vector, iterate, symmetric=True)
