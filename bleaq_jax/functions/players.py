"""The functions of several followers. Each of the first four becomes one small program.

A *deviation* is `xu`, the flat `xl`, and then what each follower takes in place of its own part of
that `xl`, while the others stay. The *prices* are a multiplier for each constraint, and then the
shares of the kinks, as in `leaning`.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions.leaning import leaning
from bleaq_jax.functions.loops import steps_in
from bleaq_jax.functions.model import Formula, Kind, Model, Side, Traits
from bleaq_jax.functions.structure import KINKS, degrees_of, slot_powers

LARGEST_GAME = 2000  # variables and constraints of the followers: their conditions are dense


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
    """At a deviation that is followed by the prices: the objectives, and a matrix.

    Its rows are the slope of each follower's Lagrangian in its own variables, the constraints and
    the kinks' gaps. Its first column holds their values, and the others their slopes in the
    deviation and in the kinks' shares.
    """
    outline = model.lower.formula.outline
    shared, own, prices = jnp.split(point, [outline.n + outline.m, outline.n + 2 * outline.m])
    values = jnp.zeros(model.followers, point.dtype)
    across = jnp.zeros((own.size + prices.size, 1 + shared.size), point.dtype)
    within = jnp.zeros((len(across), len(across) - outline.rows + 1), point.dtype)
    for kind in model.kinds:
        one = jax.vmap(partial(_linearised, model.params, kind), (None, 0, 0, 0, 0))
        given = own[kind.variables], prices[kind.rows], prices[kind.kinks], kind.data
        value, first, second = one(shared, *given)
        places = jnp.hstack([kind.variables, own.size + kind.rows, own.size + kind.kinks])
        columns = jnp.hstack([kind.variables, own.size + kind.kinks - outline.rows + 1])
        values, across = values.at[kind.members].set(value), across.at[places].set(first)
        within = within.at[places[:, :, None], columns[:, None]].set(second)
    return values, jnp.hstack([across, within])


def leader_slopes(_: None, model: Model, point: Array) -> Array:
    """At `xu` and `xl`: the leader's rows in the first column, and their Jacobian beside it."""
    n = model.upper.formula.outline.n
    slopes, rows = jax.jacrev(lambda z: (model.outputs(0, z[:n], z[n:]),) * 2, has_aux=True)(point)
    return jnp.column_stack([rows, slopes])


def slopes(_: None, model: Model, xu: Array, xl: Array) -> Array:
    """Of the objectives' sum in `xl`, at each row of both."""
    return jax.vmap(jax.grad(lambda xl, xu: model.outputs(1, xu, xl)[0]))(xl, xu)


def terms(model: Model, xu: Array, xl: Array, prices: Array) -> Array:
    """The first column of `conditions`, where nobody deviates."""
    shared, found = jnp.append(xu, xl), jnp.zeros(xl.size + prices.size, xl.dtype)
    for kind in model.kinds:
        one = jax.vmap(partial(_stationarity, model.params, kind), (None, 0, 0, 0, 0))
        given = xl[kind.variables], prices[kind.rows], prices[kind.kinks], kind.data
        gradient, rows = one(shared, *given)
        places = jnp.hstack([kind.variables, xl.size + kind.rows, xl.size + kind.kinks])
        found = found.at[places].set(jnp.hstack([gradient, rows[:, 1:]]))
    return found


def summed(
    kinds: tuple[Kind, ...], weights: np.ndarray, xu: Array, xl: Array, params: Any
) -> Array:
    """The lower level's rows: the weighted objectives' sum, every inequality and every equality."""
    shared, costs, blocks, places = jnp.append(xu, xl), [], [], []
    for kind in kinds:
        own, outputs = _taken(xl, kind.variables.ravel()), _outputs(params, kind)
        if kind.members.size == 1:  # as it was written, so that as much is proved of it
            rows = outputs(shared, own, ())[None]
        else:
            own = own.reshape(kind.variables.shape)
            rows = jax.vmap(outputs, (None, 0, 0))(shared, own, kind.data)
        costs.append(weights[kind.members] * rows[:, 0])
        split = kind.formula.outline.inequalities
        blocks += [rows[:, 1 : 1 + split].ravel(), rows[:, 1 + split :].ravel()]
        places += [kind.rows[:, :split].ravel(), kind.rows[:, split:].ravel()]
    total, order = jnp.concatenate(costs).sum(keepdims=True), np.argsort(np.concatenate(places))
    return jnp.append(total, _taken(jnp.concatenate(blocks), order)) if order.size else total


def single(model: Model, kind: Kind, member: int, leader: Side) -> Model:
    """One follower by itself. Its `leader` chooses `xu` and the variables of all the others."""
    own = kind.variables[member]
    low, high = (side[own] for side in model.lower.bounds)
    whole = tuple(model.traits.integer[1][i] for i in own)
    return Model(
        leader,
        Side(kind.formula, (low, high), kind.maximize[member], kind.constants),
        (*model.params, *(column[member, ...] for column in kind.data)),
        Traits(((False,) * kind.formula.outline.n, whole)),
    )


def size_of(model: Model) -> int:
    """Of `xl` and the prices."""
    return sum(kind.variables.size + kind.rows.size + kind.kinks.size for kind in model.kinds)


def owners(model: Model) -> np.ndarray:
    """The follower to which each entry of `xl` belongs, and then each price."""
    m, found = model.lower.formula.outline.m, np.zeros(size_of(model), int)
    for kind in model.kinds:
        found[np.hstack([kind.variables, m + kind.rows, m + kind.kinks])] = kind.members[:, None]
    return found


def variables_of(model: Model, follower: int | None) -> np.ndarray | slice:
    """Where those of one of several followers are in the flat `xl`; all, for the only one."""
    m = model.lower.formula.outline.m
    return slice(None) if follower is None else np.flatnonzero(owners(model)[:m] == follower)


def obstacle_to_game(model: Model) -> str:
    """What the followers' joint conditions cannot express; empty if there is nothing."""
    if (size := size_of(model)) > LARGEST_GAME:
        return f"over {LARGEST_GAME:,} variables, constraints and kinks ({size:,})"
    if model.traits.pessimistic:
        return "pessimistic"
    if any(whole := model.traits.integer[1]):
        return f"lower[{owners(model)[whole.index(True)]}] level: integer"
    for kind in model.kinds:
        label, found = f"lower[{kind.members[0]}] level:", degrees_of(kind.formula)
        if found.stairs:
            return f"{label} rounding of xl"
        if found.kinked and not found.unread and _has_inner_kinks(kind.formula):
            return f"{label} abs, max, min or clip of xl inside a loop or a branch"
    return ""


def signs(model: Model) -> np.ndarray:
    """-1 for each follower that maximises, else 1."""
    found = np.ones(model.followers)
    for kind in model.kinds:
        found[kind.members] = np.where(kind.maximize, -1, 1)
    return found


def described(model: Model) -> str:
    """Such as "200 independent followers, in 1 batch"."""
    count, batches = model.followers, len(model.kinds)
    alone = "independent " * model.traits.independent
    batched = f", in {batches} batch{'es' * (batches > 1)}" * (batches < count)
    return f"{count} {alone}follower{'s' * (count > 1)}{batched}"


def _has_inner_kinks(formula: Formula) -> bool:
    powers, bodies = slot_powers(formula), [b for s in formula.tape.body.steps for b in s.bodies]
    return any(powers.get(s.outputs[0]) for s in steps_in(bodies) if s.primitive.name in KINKS)


def _taken(vector: Array, places: np.ndarray) -> Array:
    """By slices, which unlike a gather keep each entry's degree and curvature."""
    runs = np.split(places, 1 + np.flatnonzero(np.diff(places) != 1))
    return jnp.concatenate([vector[run[0] : run[-1] + 1] for run in runs])


def _outputs(params: Any, kind: Kind) -> Callable[..., Array]:
    def outputs(shared: Array, own: Array, data: Any) -> Array:
        return kind.formula.outputs(shared, own, ((*params, *data), kind.constants))

    return outputs


def _rows(params: Any, kind: Kind, shared: Array, own: Array, shares: Array, data: Any) -> Array:
    """One member's objective, constraints and gaps."""
    if not shares.size:
        return _outputs(params, kind)(shared, own, data)
    return leaning(kind.formula, kind.constants, [shared, own, *params, *data], shares)


def _stationarity(
    params: Any, kind: Kind, shared: Array, own: Array, prices: Array, shares: Array, data: Any
) -> tuple[Array, Array]:
    rows, pull = jax.vjp(lambda own: _rows(params, kind, shared, own, shares, data), own)
    return pull(jnp.pad(jnp.append(jnp.ones(1, own.dtype), prices), (0, shares.size)))[0], rows


def _linearised(
    params: Any, kind: Kind, shared: Array, own: Array, prices: Array, shares: Array, data: Any
) -> tuple[Array, Array, Array]:
    def gradient_at(shared: Array, own: Array, shares: Array) -> tuple[Array, tuple[Array, Array]]:
        found = _stationarity(params, kind, shared, own, prices, shares, data)
        return found[0], found

    differentiated = jax.jacrev(gradient_at, (0, 1, 2), has_aux=True)
    (across, within, leans), (gradient, rows) = differentiated(shared, own, shares)
    if rows.size > 1:  # apart, or an infinite curvature would make their slopes NaN
        more = jax.jacrev(lambda x, y: _rows(params, kind, x, y, shares, data)[1:], (0, 1))(
            shared, own
        )
        across, within = jnp.vstack([across, more[0]]), jnp.vstack([within, more[1]])
    within = jnp.hstack([within, jnp.pad(leans, ((0, rows.size - 1), (0, 0)))])
    return rows[0], jnp.column_stack([jnp.append(gradient, rows[1:]), across]), within
