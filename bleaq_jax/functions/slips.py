"""Slips that JAX lets pass, after which we would solve another problem than the one meant."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np

from bleaq_jax.functions.fallback import LOG, attempt
from bleaq_jax.functions.tapes import Body, Constants, Step, Tape, slots_of


def index_out_of_range(tape: Tape, constants: Constants, params: Any) -> tuple[int, int] | None:
    """An index that the data fix and JAX would clamp, and the length of its axis."""
    given = slots_of(tape, constants) | dict(zip(tape.body.inputs[2:], params, strict=True))
    known = {slot: array for slot, array in given.items() if not _is_traced(array)}
    search = partial(_search, tape.body, tape.types, known)
    return attempt("the indices", search, partial(LOG.warning, "%s, so they are not checked"))


def same_numbers(first: Constants, second: Constants) -> bool:
    """Whether two traces lifted the same constants. What a transformation supplies always is."""
    pairs = zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True)
    return all(
        a is b
        or _is_traced(a)
        or _is_traced(b)
        or np.asarray(a).tobytes() == np.asarray(b).tobytes()
        for a, b in pairs
        if hasattr(a.dtype, "kind") and a.dtype.kind in "fiub"
    )


def _search(body: Body, types: tuple[Any, ...], known: dict[int, Any]) -> tuple[int, int] | None:
    """Only what leads to an index is computed."""
    needed: set[int] = set()
    for step in reversed(body.steps):
        if step.bodies or not needed.isdisjoint(step.outputs):
            needed.update(i for i in step.inputs if isinstance(i, int))
        elif step.primitive.name in _LOOKUPS:
            needed.update(i for i in step.inputs[1:] if isinstance(i, int))
    for step in body.steps:
        name, wanted = step.primitive.name, not needed.isdisjoint(step.outputs)
        if not (wanted or step.bodies or name in _LOOKUPS):
            continue
        values = [known.get(i) if isinstance(i, int) else i.val for i in step.inputs]
        if name == "scan":  # its constants are the same in every round, and some round runs
            fixed = values[: step.params["num_consts"] * bool(step.params["length"])]
            known.update(zip(step.bodies[0].inputs, fixed, strict=False))
        for inner in step.bodies:
            if found := _search(inner, types, known):
                return found
        if name in _LOOKUPS:
            indices = [None if index is None else np.asarray(index) for index in values[1:]]
            source = step.inputs[0]
            shape = (types[source] if isinstance(source, int) else source.aval).shape
            if found := _clamped(step, shape, indices):
                return found
        if wanted and name in _INDEX_ARITHMETIC and all(value is not None for value in values):
            known[step.outputs[0]] = _INDEX_ARITHMETIC[name](step.params, *map(np.asarray, values))
    return None


def _clamped(step: Step, shape: tuple[int, ...], indices: list[Any]) -> tuple[int, int] | None:
    axes: Any = range(len(shape))
    if (
        step.primitive.name == "gather"
    ):  # with a `mode` of their own, users have said what they want
        if indices[0] is None or step.params["mode"].name != "PROMISE_IN_BOUNDS":
            return None
        axes, indices = (
            step.params["dimension_numbers"].start_index_map,
            list(np.moveaxis(indices[0], -1, 0)),
        )
    for axis, index in zip(axes, indices, strict=True):
        if index is not None and step.params["slice_sizes"][axis] == 1:
            wrong = np.asarray(index)[(index < 0) | (index >= shape[axis])]
            if wrong.size:  # a negative one has had the length added to it
                return int(wrong[0]) - shape[axis] * int(wrong[0] < 0), shape[axis]
    return None


def _is_traced(array: Any) -> bool:
    return isinstance(array, jax.core.Tracer)


def _broadcast(params: Any, x: Any) -> Any:
    new = set(range(len(params["shape"]))) - set(params["broadcast_dimensions"])
    return np.broadcast_to(np.expand_dims(x, tuple(new)), params["shape"])


def _iota(params: Any) -> Any:
    along = {"shape": params["shape"], "broadcast_dimensions": [params["dimension"]]}
    return _broadcast(along, np.arange(params["shape"][params["dimension"]]))


def _slice(params: Any, x: Any) -> Any:
    strides = params["strides"] or [1] * x.ndim
    return x[tuple(map(slice, params["start_indices"], params["limit_indices"], strides))]


_LOOKUPS = "dynamic_slice", "gather"
_INDEX_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "lt": lambda _, a, b: a < b,
    "add": lambda _, a, b: a + b,
    "sub": lambda _, a, b: a - b,
    "select_n": lambda _, which, *cases: np.choose(which.astype(int), cases),
    "convert_element_type": lambda params, x: x.astype(params["new_dtype"]),
    "concatenate": lambda params, *parts: np.concatenate(parts, params["dimension"]),
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "mul": lambda _, a, b: a * b,
    "slice": _slice,
    "squeeze": lambda params, x: x.squeeze(tuple(params["dimensions"])),
    "reshape": lambda params, x: x.transpose(params["dimensions"] or range(x.ndim)).reshape(
        params["new_sizes"]
    ),
    "transpose": lambda params, x: x.transpose(params["permutation"]),
}
