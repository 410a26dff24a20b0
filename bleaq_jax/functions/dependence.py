"""Which entries of a function's Jacobian can be nonzero at any point, with today's data.

The walk is over the function's derivative, in which all that happens to a tangent is linear. An
operation that moves entries is run on their numbers, so JAX itself says where each one goes. One
without a rule joins all its inputs to all its outputs.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, jaxpr_as_fun
from scipy import sparse

from bleaq_jax import internals
from bleaq_jax.functions.convexity.linear import RISING, SUMS, stacked
from bleaq_jax.functions.tapes import CHECKPOINTS, INLINED

MOST_LINKS = 2**25  # between the inputs and the outputs of one operation
MOST_STEPS = 50_000  # in all the rounds of a loop, which are followed one by one
ADDS = {"add", "add_any", "sub", "neg", "convert_element_type", "copy", "name", "real", "imag"}
MOVES = {*RISING, "select_n", "gather", "dynamic_slice", "dynamic_update_slice"} - {*SUMS}


class TooDense(Exception):
    pass


class Varying(NamedTuple):
    """A value that depends on the point."""

    support: np.ndarray  # where it can be nonzero; it broadcasts to the value's shape


ANYTHING = Varying(np.array(True))
# A tangent has a row for each of its entries, which marks the variables that move it.
Value: TypeAlias = sparse.csr_array | Varying | Array | np.ndarray
# The numbers of output entries, and of the input entries that reach them. 0 stands for none.
Links = Iterator[tuple[np.ndarray, np.ndarray]]


def jacobian_pattern(function: Callable[[Array], Array], size: int) -> sparse.csr_array:
    """Of a function from vectors of this `size` to vectors, in float64."""
    point = jax.ShapeDtypeStruct((size,), float)
    closed = jax.make_jaxpr(lambda z, move: jax.jvp(function, (z,), (move,))[1])(point, point)
    with jax.default_device(internals.side_device()):
        (found,) = _walk(closed, [ANYTHING, sparse.eye_array(size, dtype=bool, format="csr")])
    return _tangent(found, closed.out_avals[0].size, size)


def _walk(closed: ClosedJaxpr, arguments: Sequence[Value]) -> list[Value]:
    jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def fetch(sources: Sequence[Any]) -> list[Value]:
        return [v.val if isinstance(v, Literal) else known[v] for v in sources]

    for equation in jaxpr.eqns:
        known.update(zip(equation.outvars, _step(equation, fetch(equation.invars)), strict=True))
    return fetch(jaxpr.outvars)


def _step(equation: JaxprEqn, values: list[Value]) -> list[Value]:
    name, params = equation.primitive.name, equation.params
    if all(map(_is_known, values)):
        return internals.bind(equation.primitive, values, params)
    if name in INLINED + CHECKPOINTS:
        return _walk(params.get("jaxpr") or params["call_jaxpr"], values)
    if not (tangents := list(filter(sparse.issparse, values))):
        if name in ADDS or name == "mul":
            either = np.logical_and if name == "mul" else np.logical_or
            return [Varying(reduce(either, map(_support, values)))]
        return [ANYTHING] * len(equation.outvars)
    width = tangents[0].shape[1]
    if name == "cond":
        branches = params["branches"]
        taken = [branches[np.asarray(values[0]).item()]] if _is_known(values[0]) else branches
        cases = zip(*(_walk(branch, values[1:]) for branch in taken), strict=True)
        return [
            sum(moving[1:], moving[0]) if (moving := [*filter(sparse.issparse, case)]) else ANYTHING
            for case in cases
        ]
    if name == "scan" and (found := _scan(equation, values, width)):
        return found
    return _linear(equation, values, sparse.vstack(tangents, "csr"))


def _scan(equation: JaxprEqn, values: list[Value], width: int) -> list[Value] | None:
    params = internals.parameters(equation)
    body, length = params["jaxpr"], params["length"]
    fixed, carried = params["num_consts"], params["num_carry"]
    if not carried:  # the rounds are independent, so one batch does them all
        axes = [None] * fixed + [0] * (len(values) - fixed)
        batch = jax.vmap(lambda *given: jaxpr_as_fun(body)(*given), axes, axis_size=length)
        return _walk(jax.make_jaxpr(batch)(*_types(equation.invars)), values)
    if not 0 < length * len(body.eqns) <= MOST_STEPS:
        return None

    def row(value: Any, i: int) -> Value:
        if sparse.issparse(value):
            size = value.shape[0] // length
            return value[i * size : (i + 1) * size]
        return value[i] if _is_known(value) else ANYTHING

    def stack(rows: Sequence[Any], size: int) -> Value:
        if any(map(sparse.issparse, rows)):
            return sparse.vstack([_tangent(one, size // length, width) for one in rows], "csr")
        return np.stack(rows) if all(map(_is_known, rows)) else ANYTHING

    carry, order, rounds = values[fixed : fixed + carried], -1 if params["reverse"] else 1, []
    for i in range(length)[::order]:
        found = _walk(
            body, [*values[:fixed], *carry, *(row(v, i) for v in values[fixed + carried :])]
        )
        carry = found[:carried]
        rounds.append(found[carried:])
    sizes = (kind.size for kind in _types(equation.outvars[carried:]))
    return [*carry, *map(stack, zip(*rounds[::order], strict=True), sizes)]


def _linear(equation: JaxprEqn, values: list[Value], sources: sparse.csr_array) -> list[Value]:
    """`sources` holds the rows of all the tangents among the inputs."""
    inputs = _numbered(equation.invars, map(sparse.issparse, values))
    outputs = _numbered(equation.outvars, [True] * len(equation.outvars))
    ends = np.cumsum([0, *(output.size for output in outputs)])
    pairs = [np.broadcast_arrays(*pair) for pair in _links(equation, values, inputs, outputs)]
    if not pairs:
        sources = sparse.csr_array(np.ones((1, sources.shape[0]), bool)) @ sources
        pairs = [(np.arange(ends[-1]) + 1, np.ones(ends[-1]))]
    _require_few(sum(rows.size for rows, _ in pairs))
    rows, columns = (
        np.concatenate([part.ravel() for part in side]) for side in zip(*pairs, strict=True)
    )
    real = (rows >= 1) & (columns >= 1) & (columns <= sources.shape[0])  # not a gather's filling
    entries = rows[real].astype(np.int32) - 1, columns[real].astype(np.int32) - 1
    links = sparse.csr_array((np.ones(real.sum(), bool), entries), (ends[-1], sources.shape[0]))
    _require_few(
        np.minimum(links @ np.diff(sources.indptr).astype(int), sources.shape[1]).sum() / 4
    )
    found = links @ sources
    return [found] if len(outputs) == 1 else [found[a:b] for a, b in pairwise(ends)]


def _links(
    equation: JaxprEqn, values: list[Value], inputs: list[np.ndarray], outputs: list[np.ndarray]
) -> Links:
    """None at all if there is no rule for it."""
    name, params, output = equation.primitive.name, equation.params, outputs[0]
    is_data = [kind.dtype.kind in "fc" for kind in _types(equation.invars)]
    operands = [
        numbers if data else value
        for numbers, value, data in zip(inputs, values, is_data, strict=True)
    ]
    has_indices = all(map(_is_known, operands))
    if name in MOVES and has_indices:
        moved = internals.bind(equation.primitive, operands, params)
        yield from zip(outputs, map(np.asarray, moved), strict=True)
    elif name in ADDS or name in ("select_n", "div", "conj", "complex"):
        yield from ((output, numbers) for numbers in inputs)
    elif name == "reduce_sum":
        yield np.expand_dims(output, tuple(params["axes"])), inputs[0]
    elif name == "cumsum":
        _require_few(output.size * output.shape[params["axis"]] / 2)
        sums, terms = (np.moveaxis(numbers, params["axis"], 0) for numbers in (output, inputs[0]))
        later, earlier = np.tril_indices(len(sums))[:: -1 if params["reverse"] else 1]
        yield sums[later], terms[earlier]
    elif name.startswith("scatter") and has_indices:
        place = partial(
            lax.scatter_add,
            output,
            np.asarray(operands[1]),
            dimension_numbers=params["dimension_numbers"],
            mode=params["mode"],
        )
        yield output, inputs[0]
        yield np.asarray(jax.vjp(place, inputs[2])[1](output)[0]), inputs[2]
    elif name in PRODUCTS:
        for side in (0, 1):
            if sparse.issparse(values[side]):
                factor = np.broadcast_to(_support(values[1 - side]), inputs[1 - side].shape)
                yield PRODUCTS[name](params, side, inputs[side], factor, output)


# Each of these links a tangent, which is the operand on this `side`, through the entries of the
# other `factor` that can be nonzero.


def _contracted(
    params: dict[str, Any], side: int, tangent: np.ndarray, factor: np.ndarray, output: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    axes = list(zip(*params["dimension_numbers"], strict=True))
    tangent, factor = stacked(tangent, *axes[side])[0], stacked(factor, *axes[1 - side])[0]
    _require_few(np.count_nonzero(factor) * tangent.shape[2])
    free = tangent.shape[2], factor.shape[2]
    output = output.reshape(len(factor), *free[:: -1 if side else 1])
    batch, summed, own = np.nonzero(factor)
    return output[batch, own] if side else output[batch, :, own], tangent[batch, summed]


def _convolved(
    params: dict[str, Any], side: int, tangent: np.ndarray, factor: np.ndarray, output: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A single entry of the smaller operand only moves those of the other."""
    small, large = sorted([tangent, 1.0 * factor], key=np.size)
    _require_few(small.size * max(output.size, small.size))

    def moved(tap: Array | np.ndarray) -> Array:
        operands = [tap, large] if (small is tangent) == (side == 0) else [large, tap]
        exact = params | {"preferred_element_type": None}
        return internals.bind(lax.conv_general_dilated_p, operands, exact)[0].ravel()

    met = np.asarray(jax.vmap(moved)(np.eye(small.size).reshape(small.size, *small.shape)))
    return output.ravel(), met * small.reshape(-1, 1)


PRODUCTS = {
    "mul": lambda _, __, tangent, factor, output: (output, tangent * factor),
    "dot_general": _contracted,
    "conv_general_dilated": _convolved,
}


def _numbered(variables: Sequence[Any], counted: Iterable[bool]) -> list[np.ndarray]:
    """The entries of those that are `counted`, from 1 on, as floats."""
    found, start = [], 1
    for variable, counts in zip(variables, counted, strict=True):
        shape, size = variable.aval.shape, variable.aval.size
        found.append(
            np.arange(start, start + size, 1.0).reshape(shape) if counts else np.zeros(shape)
        )
        start += size * counts
    return found


def _types(variables: Sequence[Any]) -> list[jax.core.ShapedArray]:
    return [variable.aval for variable in variables]


def _is_known(value: Value) -> bool:
    return not (isinstance(value, Varying) or sparse.issparse(value))


def _support(value: Value) -> np.ndarray:
    if _is_known(value):
        return np.asarray(value) != 0
    return (value if isinstance(value, Varying) else ANYTHING).support


def _tangent(value: Value, size: int, width: int) -> sparse.csr_array:
    return value if sparse.issparse(value) else sparse.csr_array((size, width), dtype=bool)


def _require_few(links: float) -> None:
    if links > MOST_LINKS:
        raise TooDense
