"""Models that are made from another, to put a question to its follower."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions import players
from bleaq_jax.functions.model import Kind, Model, Side, Traits
from bleaq_jax.functions.reading import side_from


def adversary(model: Model, row: int, sign: int) -> Model:
    """The same follower, under a leader who only wants `sign` times one of its rows high."""
    index = int(row)
    upper = _derived(model, 0, lambda call, xu, xl: -sign * call(xu, xl)[index : index + 1])
    return model._replace(
        upper=upper(inequalities=0, equalities=0), traits=model.traits.optimistic()
    )


def continuous(model: Model) -> Model:
    """The model as the general follower takes it. Zeros for multipliers suffice to break ties."""
    if not model.traits.multipliers:
        return model._replace(traits=Traits(), solver=None)
    outline = model.lower.formula.outline
    upper = _derived(model, 0, lambda call, xu, xl: call(xu, jnp.pad(xl, (0, outline.rows - 1))))
    return model._replace(upper=upper(m=outline.m), traits=Traits())


def with_linear_leader(model: Model, slope: np.ndarray) -> Model:
    """The same follower, under a leader who only wants `slope @ xl` low."""
    upper = _derived(model, 0, lambda call, xu, xl: (slope @ xl)[None])
    return model._replace(
        upper=upper(inequalities=0, equalities=0, differentiable=True, batched=False)
    )


def with_integers_given(model: Model) -> Model:
    """The follower's whole numbers become the last entries of `xu`."""
    whole, n = np.array(model.traits.integer[1]), model.upper.formula.outline.n
    given, rest = np.flatnonzero(whole), np.flatnonzero(~whole)
    sources = np.argsort(np.append(given, rest))
    runs = np.split(sources, 1 + np.flatnonzero(np.diff(sources) != 1))

    def rearranged(call: Any, xu: Array, xl: Array) -> Array:
        both = jnp.concatenate([xu[n:], xl])  # slices, unlike a gather, keep each entry's degree
        return call(xu[:n], jnp.concatenate([both[run[0] : run[-1] + 1] for run in runs]))

    sizes = {"n": n + given.size, "m": rest.size}
    upper, lower = (_derived(model, level, rearranged)(**sizes) for level in (0, 1))
    pairs = list(zip(model.upper.bounds, model.lower.bounds, strict=True))
    low, high = (np.append(own, other[given]) for own, other in pairs)
    return Model(
        upper._replace(bounds=(low, high)),
        lower._replace(bounds=(pairs[0][1][rest], pairs[1][1][rest])),
        model.params,
        Traits((model.traits.integer[0] + (True,) * given.size, (False,) * rest.size)),
    )


def summed(model: Model, weights: np.ndarray) -> Model:
    """Independent followers as an ordinary one, who minimises their weighted sum."""
    rows, outline = partial(players.summed, model.kinds, weights), model.lower.formula.outline
    formula, constants = side_from(rows, outline, model.params, 1)
    lower = model.lower._replace(formula=formula, constants=constants)
    return model._replace(lower=lower, kinds=(), traits=replace(model.traits, independent=False))


def each_by_itself(model: Model) -> list[Model]:
    """Independent followers in their order, each under a leader who chooses just `xu`."""
    found = {}
    for kind in (_without_the_others(model, kind) for kind in model.kinds):
        leader = indifferent_leader(model, kind)._replace(bounds=model.upper.bounds)
        for member, place in enumerate(kind.members.tolist()):
            found[place] = players.single(model, kind, member, leader)
    return [found[place] for place in sorted(found)]


def indifferent_leader(model: Model, kind: Kind) -> Side:
    """For one of several followers by itself. It has no bounds yet."""
    outline = kind.formula.outline._replace(inequalities=0, equalities=0)
    params = *model.params, *(column[0, ...] for column in kind.data)
    formula, constants = side_from(lambda xu, xl, _: 0 * xl[:1], outline, params, 0)
    return Side(formula, (None, None), np.False_, constants)


def _without_the_others(model: Model, kind: Kind) -> Kind:
    n, m = model.lower.formula.outline[:2]

    def rows(xu: Array, own: Array, params: Any) -> Array:
        return kind.formula.outputs(jnp.append(xu, np.zeros(m)), own, (params, kind.constants))

    params = *model.params, *(column[0, ...] for column in kind.data)
    formula, constants = side_from(rows, kind.formula.outline._replace(n=n), params, 1)
    return kind._replace(formula=formula, constants=constants)


def _derived(model: Model, level: int, change: Any) -> Any:
    side = model.sides[level]

    def function(xu: Array, xl: Array, params: Any) -> Array:
        return change(lambda *point: side.formula.outputs(*point, (params, side.constants)), xu, xl)

    def with_outline(**sizes: int) -> Side:
        outline = side.formula.outline._replace(**sizes)
        formula, constants = side_from(function, outline, model.params, level)
        return side._replace(formula=formula, constants=constants)

    return with_outline
