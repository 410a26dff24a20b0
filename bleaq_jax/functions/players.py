"""The functions of several followers. Each of the first three becomes one small program.

A *deviation* is `xu`, the flat `xl`, and then what each follower takes in place of its own part of
that `xl`, while the others stay.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions.model import Kind, Model, Side, Traits


def deviated(_: None, model: Model, points: Array) -> Array:
    """At each deviation: every follower's objective, and then all their constraints."""
    (n, m), count = model.lower.formula.outline[:2], model.followers

    def rows(point: Array) -> Array:
        found = jnp.zeros(count + model.lower.formula.outline.rows - 1, point.dtype)
        for kind in model.kinds:
            own = point[n + m :][kind.variables]
            values = jax.vmap(_outputs(model.params, kind), (None, 0, 0))
            places = jnp.column_stack([kind.members, count + kind.rows])
            found = found.at[places].set(values(point[: n + m], own, kind.data))
        return found

    return jax.vmap(rows)(points)


def conditions(_: None, model: Model, point: Array) -> tuple[Array, Array]:
    """At a deviation that is followed by the multipliers: the objectives, and a matrix.

    Its rows are the slope of each follower's Lagrangian in its own variables, then the constraints.
    Its first column holds their values, and the others their slopes in the deviation.
    """
    outline = model.lower.formula.outline
    shared, own, prices = jnp.split(point, [outline.n + outline.m, outline.n + 2 * outline.m])
    values = jnp.zeros(model.followers, point.dtype)
    across = jnp.zeros((own.size + prices.size, 1 + shared.size), point.dtype)
    within = jnp.zeros((len(across), own.size), point.dtype)
    for kind in model.kinds:
        one = jax.vmap(_linearised(_outputs(model.params, kind)), (None, 0, 0, 0))
        value, first, second = one(shared, own[kind.variables], prices[kind.rows], kind.data)
        places = jnp.hstack([kind.variables, own.size + kind.rows])
        values, across = values.at[kind.members].set(value), across.at[places].set(first)
        within = within.at[places[:, :, None], kind.variables[:, None]].set(second)
    return values, jnp.hstack([across, within])


def leader_slopes(_: None, model: Model, point: Array) -> Array:
    """At `xu` and `xl`: the leader's rows in the first column, and their Jacobian beside it."""
    n = model.upper.formula.outline.n
    slopes, rows = jax.jacrev(lambda z: (model.outputs(0, z[:n], z[n:]),) * 2, has_aux=True)(point)
    return jnp.column_stack([rows, slopes])


def terms(model: Model, xu: Array, xl: Array, prices: Array) -> Array:
    """The first column of `conditions`, where nobody deviates."""
    shared, found = jnp.append(xu, xl), jnp.zeros(xl.size + prices.size, xl.dtype)
    for kind in model.kinds:
        one = jax.vmap(_stationarity(_outputs(model.params, kind)), (None, 0, 0, 0))
        slopes, rows = one(shared, xl[kind.variables], prices[kind.rows], kind.data)
        found = found.at[kind.variables].set(slopes).at[xl.size + kind.rows].set(rows[:, 1:])
    return found


def summed(kinds: tuple[Kind, ...], xu: Array, xl: Array, params: Any) -> Array:
    """The lower level's rows: the sum of the objectives, every inequality and every equality."""
    shared, order = jnp.append(xu, xl), np.argsort(np.hstack([k.rows.ravel() for k in kinds]))
    found = [
        jax.vmap(_outputs(params, kind), (None, 0, 0))(shared, xl[kind.variables], kind.data)
        for kind in kinds
    ]
    total = jnp.concatenate([rows[:, 0] for rows in found]).sum(keepdims=True)
    if not order.size:
        return total
    return jnp.append(total, jnp.concatenate([rows[:, 1:].ravel() for rows in found])[order])


def single(model: Model, kind: Kind, member: int, leader: Side) -> Model:
    """One follower by itself. Its `leader` chooses `xu` and the variables of all the others."""
    own = kind.variables[member]
    low, high = (side[own] for side in model.lower.bounds)
    return Model(
        leader,
        Side(kind.formula, (low, high), kind.maximize[member], kind.constants),
        (*model.params, *(column[member, ...] for column in kind.data)),
        Traits(((False,) * kind.formula.outline.n, (False,) * own.size)),
    )


def signs(model: Model) -> np.ndarray:
    """-1 for each follower that maximises, else 1."""
    found = np.ones(model.followers)
    for kind in model.kinds:
        found[kind.members] = np.where(kind.maximize, -1, 1)
    return found


def described(model: Model) -> str:
    """Such as "200 independent followers, in 1 batch"."""
    count, batches = model.followers, len(model.kinds)
    alone = "independent " * all(kind.alone for kind in model.kinds)
    batched = f", in {batches} batch{'es' * (batches > 1)}" * (batches < count)
    return f"{count} {alone}follower{'s' * (count > 1)}{batched}"


def _outputs(params: Any, kind: Kind) -> Callable[..., Array]:
    def outputs(shared: Array, own: Array, data: Any) -> Array:
        return kind.formula.outputs(shared, own, ((*params, *data), kind.constants))

    return outputs


def _stationarity(outputs: Callable[..., Array]) -> Callable[..., tuple[Array, Array]]:
    def slopes_and_rows(shared: Array, own: Array, prices: Array, data: Any) -> tuple[Array, Array]:
        rows, pull = jax.vjp(lambda own: outputs(shared, own, data), own)
        return pull(jnp.append(jnp.ones(1, own.dtype), prices))[0], rows

    return slopes_and_rows


def _linearised(outputs: Callable[..., Array]) -> Callable[..., tuple[Array, ...]]:
    def linearised(shared: Array, own: Array, prices: Array, data: Any) -> tuple[Array, ...]:
        def slopes(shared: Array, own: Array) -> tuple[Array, Any]:
            found = _stationarity(outputs)(shared, own, prices, data)
            return found[0], found

        (across, within), (gradient, rows) = jax.jacrev(slopes, (0, 1), has_aux=True)(shared, own)
        if prices.size:  # apart, or an infinite curvature would make their slopes NaN
            more = jax.jacrev(lambda *z: outputs(*z, data)[1:], (0, 1))(shared, own)
            across, within = jnp.vstack([across, more[0]]), jnp.vstack([within, more[1]])
        return rows[0], jnp.column_stack([jnp.append(gradient, rows[1:]), across]), within

    return linearised


def variables_of(model: Model, follower: int | None) -> np.ndarray | slice:
    """Where those of one of several followers are in the flat `xl`; all, for the only one."""
    for kind in model.kinds:
        for member in np.flatnonzero(kind.members == follower):
            return kind.variables[member]
    return slice(None)
