"""The rules for operations on whole arrays."""

import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bleaq_jax import internals
from bleaq_jax.functions.convexity import elementwise, linear
from bleaq_jax.functions.convexity.intervals import (
    CONCAVE,
    CONVEX,
    UNKNOWN,
    ZERO,
    Interval,
    hull_along,
    is_traced,
    jointly,
    maybe,
    where,
    xp,
)
from bleaq_jax.functions.convexity.quadratics import LARGEST, settle
from bleaq_jax.functions.convexity.terms import Term, doubted, made, mapped, opaque
from bleaq_jax.functions.rules import JAX_SOURCE
from bleaq_jax.functions.tapes import MODES, Step

SOLVE = os.path.join(JAX_SOURCE, "_src", "lax", "linalg.py")


def rising(name: str, inputs: Sequence[Term], **params: Any) -> Term:
    def function(parts: list[Interval]) -> Interval:
        return jointly(lambda ends: linear.RISING[name](ends, params), parts)

    if name in ("concatenate", "stack"):  # alone, each has a far smaller quadratic form
        inputs = [settle(term) for term in inputs]
    return mapped(name, inputs, function, exact=name not in linear.SUMS, detail=params)


def dot(u: Term, v: Term, dimensions: Any, shape: tuple[int, ...]) -> Term:
    if u.fixed or v.fixed:
        matrix, term = (u, v) if u.fixed else (v, u)
        term = term if matrix.value.is_point else settle(term)
        function = linear.product_with(matrix.value, dimensions, u.fixed)
        return doubted(mapped("dot_general", [term], function), matrix)
    summed = [u.shape[axis] for axis in dimensions[0][0]]
    if math.prod([*shape, *summed]) > LARGEST:
        return opaque("dot_general", [u, v], shape)
    full, sides, start = (*shape, *summed), [], len(dimensions[1][0])
    for term, own, batch in zip((u, v), *dimensions, strict=True):
        free = [axis for axis in range(len(term.shape)) if axis not in (*own, *batch)]
        order = [*batch, *free, *own]
        axes = [*range(len(batch)), *range(start, start + len(free)), *range(len(shape), len(full))]
        start += len(free)
        if order != sorted(order):
            term = rising("transpose", [term], permutation=order)
        if term.shape != full:
            term = rising("broadcast_in_dim", [term], shape=full, broadcast_dimensions=axes)
        sides.append(term)
    return rising("reduce_sum", [elementwise.multiply(*sides)], axes=range(len(shape), len(full)))


def extreme(name: str, u: Term, axes: Any) -> Term:
    pick, empty, kink = (xp.max, -np.inf, CONVEX) if name == "max" else (xp.min, np.inf, CONCAVE)
    value = u.value.map(lambda end: pick(end, tuple(axes), initial=empty))
    bend = hull_along(settle(u).bend.spread(u.shape), tuple(axes)).signs() + kink
    return made(f"reduce_{name}", [u], value, bend, exact=True, shape=np.shape(value.lo))


def indexed(name: str, inputs: Sequence[Term], params: Any, shape: tuple[int, ...]) -> Term | None:
    """Reading or writing at indices. None if they depend on `xl`."""
    writes = name not in ("gather", "dynamic_slice")
    if name.startswith("dynamic"):
        arrays, indices = inputs[: 1 + writes], inputs[1 + writes :]
        axes = tuple(range(len(indices)))
        numbers, mode = (axes, (), axes, (), ()), MODES.CLIP
        starts = jointly(lambda ends: xp.stack(ends), [t.value for t in indices]) if axes else ZERO
    else:
        arrays, indices, starts = inputs[::2], inputs[1:2], inputs[1].value
        numbers, mode = tuple(params["dimension_numbers"]), params["mode"]
        mode = MODES.CLIP if mode == MODES.PROMISE_IN_BOUNDS and not writes else mode
    applies = name == "scatter" and params["update_jaxpr"] is not None
    if applies or not all(term.fixed for term in indices) or not arrays[0].size:
        return None
    windows = arrays[1].shape if writes else shape
    flat, inside = linear.places(arrays[0].shape, windows, starts, numbers, mode)
    if not writes:
        if flat is None and mode != MODES.CLIP:  # it may read the filling
            return opaque(name, arrays, shape, hull_along(arrays[0].bend, None).signs())
        found = mapped(name, arrays, linear.gather(shape, flat, inside), exact=True)
        found.doubt = found.doubt if flat is None else xp.where(xp.all(inside), found.doubt, np.inf)
        return found
    adds = "add" in name
    found = mapped(name, arrays, linear.scatter(flat, inside, adds), exact=not adds)
    if mode == MODES.PROMISE_IN_BOUNDS and (flat is None or maybe(~inside)):
        kept = flat is not None and xp.all(inside)  # else its gradient is not of what it computes
        return made(name, arrays, found.value, where(kept, found.bend, UNKNOWN), shape=shape)
    return found


def sparse_dot(inputs: Sequence[Term], params: Any, shape: tuple[int, ...]) -> Term | None:
    """A plain BCOO matrix times a dense array."""
    (entries, indices, u), ((own, other), (batch, _)) = inputs, params["dimension_numbers"]
    size = params["lhs_spinfo"].shape
    plain = len(size) == 2 and indices.shape == (entries.size, 2) and len(own) == 1 and not batch
    if not (plain and entries.fixed and indices.fixed and indices.value.is_point):
        return None
    columns, rows = (indices.value.lo[:, axis].astype(int) for axis in (own[0], 1 - own[0]))
    inside = (rows < shape[0]) & (columns < size[own[0]])  # padding lies outside

    def function(parts: list[Interval]) -> Interval:
        taken = parts[0].map(lambda e: xp.take(xp.moveaxis(e, other[0], 0), inside * columns, 0))
        products = taken.map(lambda end: end.reshape(entries.size, -1)) * entries.value.column()
        zeros = ZERO.spread((shape[0], products.lo.shape[1]))
        found = linear.scatter(rows, inside, True)([zeros, products])
        return found.map(lambda end: end.reshape(*shape, -1))

    if not is_traced(rows) and (indices.value.lo < 0).any():
        return None
    return doubted(mapped("dot_general", [u], function), entries)


def solved(inputs: Sequence[Term], params: Any, shape: tuple[int, ...]) -> Term | None:
    """JAX's own `linalg.solve`, with a matrix that does not depend on `xl`."""
    origins = [jaxpr.jaxpr.debug_info.func_src_info for jaxpr in params["jaxprs"] if jaxpr]
    matrix, u = inputs[0], inputs[-1]
    if not (all(SOLVE in origin for origin in origins) and all(t.fixed for t in inputs[:-1])):
        return None
    product = params["jaxprs"].matvec.eqns[0]  # it shows which axis of `u` the matrix acts on
    axes = product.params.get("dimension_numbers")
    plain = axes in [(((1,), (axis,)), ((), ())) for axis in (0, 1)]
    if not (plain and len(shape) <= len(matrix.shape) == 2 and matrix.value.is_point):
        return opaque("linalg.solve", inputs, shape, ZERO if u.bend is ZERO else UNKNOWN)
    try:
        inverse = (jnp if is_traced(matrix.value.lo) else np).linalg.inv(matrix.value.lo)
    except np.linalg.LinAlgError:
        return None
    matrix = made("inverse", [matrix], Interval(inverse))
    return dot(u, matrix, axes, shape) if axes[0][0] == axes[0][1] else dot(matrix, u, axes, shape)


def is_transposable(step: Step, inputs: Sequence[Term], kinds: Sequence[Any]) -> bool:
    """Whether it is linear in those of its inputs that depend on `xl`. This only traces."""
    varying = [i for i, term in enumerate(inputs) if not term.fixed]

    def transposed(*values: Any) -> Any:
        def function(*own: Any) -> Any:
            replaced = dict(enumerate(values)) | dict(zip(varying, own, strict=True))
            return internals.bind(step.primitive, list(replaced.values()), step.params)

        own = [values[i] for i in varying]
        return jax.linear_transpose(function, *own)(function(*own))

    # JAX transposes rounding as if it were none, and a call by a rule that may be the user's.
    if step.primitive.name == "reduce_precision" or step.bodies or internals.inner_jaxprs(step):
        return False
    try:
        jax.eval_shape(transposed, *(jax.ShapeDtypeStruct(k.shape, k.dtype) for k in kinds))
    except Exception:  # each rule has its own way to refuse
        return False
    return True
