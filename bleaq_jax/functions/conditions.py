"""The leader's rows and the follower's optimality conditions, as functions of one vector `z`.

`z` holds `xu`; then `v`, which is `xl` and the follower's slacks; a multiplier for each of the
follower's rows; and the leader's slacks. Each function here becomes one small program.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.functions.lifting import Lifted, lifted, owners_of
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.structure import degrees_of

LARGEST = 8000  # entries of `z`: the conditions are read as one dense matrix, of 0.5 GB
COLUMNS = 512  # of a Jacobian at a time, to bound the memory


@dataclass(frozen=True)
class Layout:
    n: int
    m: int
    variables: int  # in `v`
    rows: int  # the follower's inequalities, equalities and gaps
    slacks: int  # the leader's
    follower_kinks: tuple[int, ...]
    leader_kinks: tuple[int, ...]
    omitted: tuple[tuple[int, int], ...] = ()  # terms of f whose Hessian is known already

    @property
    def x(self) -> slice:
        return slice(0, self.n)

    @property
    def v(self) -> slice:
        return slice(self.n, self.n + self.variables)

    @property
    def multipliers(self) -> slice:
        return slice(self.v.stop, self.v.stop + self.rows)

    @property
    def s(self) -> slice:
        return slice(self.multipliers.stop, self.size)

    @property
    def size(self) -> int:
        return self.multipliers.stop + self.slacks


def layout_of(model: Model, stairs: bool = False) -> Layout:
    """With `stairs`, those get slacks as kinks do."""
    read = degrees_of(model.lower.formula), degrees_of(model.upper.formula, True)
    kinks = [tuple(sorted(found.kinks + found.stairs * stairs)) for found in read]
    own, leaders = map(owners_of, (model.lower.formula, model.upper.formula), kinks)
    outline = model.lower.formula.outline
    sizes = outline.m + np.unique(own).size, outline.rows - 1 + own.size, np.unique(leaders).size
    return Layout(outline.n, outline.m, *sizes, kinks[0], kinks[1])


def follower_terms(layout: Layout, model: Model, points: Array) -> Array:
    """At each row of `points`: f, the gradient of its Lagrangian in `v`, and the constraints."""
    return jax.vmap(lambda z: terms(layout, model, z))(points)


def follower_matrices(layout: Layout, model: Model, z: Array) -> tuple[Array, Array]:
    """Those terms, and the transpose of their Jacobian in `v`."""
    slopes = _linearised(
        lambda v: terms(layout, model, z.at[layout.v].set(v), layout.omitted), z[layout.v]
    )[1]
    return terms(layout, model, z), slopes


def follower_jacobian(layout: Layout, model: Model, z: Array) -> tuple[Array, Array]:
    """Those terms, and the transpose of their Jacobian in `z`."""
    return _linearised(lambda z: terms(layout, model, z), z)


def follower_pullback(layout: Layout, model: Model, z: Array, weights: Array) -> Array:
    """The gradient of a weighted sum of those terms."""
    return jax.grad(lambda z: weights @ terms(layout, model, z))(z)


def leader_jacobian(layout: Layout, model: Model, z: Array, tighten: Array) -> Array:
    """The leader's rows, then `z`; below, the rows' Jacobian. `tighten` first sets its slacks."""
    if layout.slacks:
        z = z.at[layout.s].set(
            jnp.where(tighten, _leader(layout, model, z, None).slacks, z[layout.s])
        )
    jacobian, rows = jax.jacrev(lambda z: (leader_rows(layout, model, z),) * 2, has_aux=True)(z)
    return jnp.concatenate([rows, z, jacobian.ravel()])


def leader_hessian(layout: Layout, model: Model, z: Array, weights: Array) -> Array:
    return _linearised(jax.grad(lambda z: weights @ leader_rows(layout, model, z)), z)[1]


def follower_hessian(layout: Layout, model: Model, z: Array, weights: Array) -> Array:
    return _linearised(jax.grad(lambda z: weights @ terms(layout, model, z)), z)[1]


def terms(layout: Layout, model: Model, z: Array, omitted: Any = ()) -> Array:
    def lagrangian(v: Array) -> tuple[Array, Array]:
        point = z[layout.x], v[: layout.m], v[layout.m :]
        found = lifted(model.lower.formula, layout.follower_kinks, model.data(1), *point, omitted)
        rows = jnp.concatenate([found.outputs, found.gaps])
        return rows[0] + z[layout.multipliers] @ rows[1:], rows

    gradient, rows = jax.grad(lagrangian, has_aux=True)(z[layout.v])
    return jnp.concatenate([rows[:1], gradient, rows[1:]])


def _leader(layout: Layout, model: Model, z: Array, slacks: Array | None) -> Lifted:
    priced = model.upper.formula.outline.m - layout.m  # the multipliers that the leader takes
    answer = jnp.concatenate([z[layout.v][: layout.m], z[layout.multipliers][:priced]])
    return lifted(
        model.upper.formula, layout.leader_kinks, model.data(0), z[layout.x], answer, slacks
    )


def leader_rows(layout: Layout, model: Model, z: Array) -> Array:
    return jnp.concatenate(_leader(layout, model, z, z[layout.s])[:2])


def with_true_slacks(
    layout: Layout, model: Model, xu: Array, xl: Array, multipliers: Array
) -> Array:
    """A `z` whose gaps have no multipliers yet."""
    slacks = lifted(model.lower.formula, layout.follower_kinks, model.data(1), xu, xl, None).slacks
    known = jnp.concatenate([xu, xl, slacks, multipliers])
    z = jnp.pad(known, (0, layout.size - known.size))
    return z.at[layout.s].set(_leader(layout, model, z, None).slacks)


def _linearised(function: Any, at: Array) -> tuple[Array, Array]:
    value, product = jax.linearize(function, at)

    def column(index: Array) -> Array:
        return product((jnp.arange(at.size) == index).astype(at.dtype))

    indices = jnp.arange(at.size)
    if at.size <= 2 * COLUMNS:
        return value, jax.vmap(column)(indices)
    return value, lax.map(column, indices, batch_size=COLUMNS)
