"""Each value of a tape as a polynomial in others, and as one for each side of a comparison.

Only operations that work entry by entry are expanded, so an identity between the polynomials holds
for every entry. The result of any other is an *atom*, and equal atoms have one name.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from bleaq_jax.functions.polynomials import Algebra, Polynomial, constant_of

MOST_TERMS, HIGHEST_POWER = 16, 4  # a larger polynomial becomes an atom
TRUTH = {"lt": (1, 0, 0), "le": (1, 1, 0), "ge": (0, 1, 1), "gt": (0, 0, 1), "sign": (-1, 0, 1)}
LOGIC: dict[str, Any] = {  # of zeros and ones, as `vmap` makes of a `cond`
    "not": lambda a: 1 - a,
    "eq": lambda a, b: a == b,
    "clamp": lambda low, a, high: min(max(a, low), high),
    "convert_element_type": lambda a: a,
}
# These are finite wherever their inputs are. A `where` may be there to hide the NaN of any other.
TOTAL = {
    *("abs", "add", "add_any", "cos", "exp", "logistic", "max", "min", "mul", "neg", "sin", "sub"),
    *("square", "tanh", "select_n", "not", "and", "or", "eq", "ne", "convert_element_type", *TRUTH),
    *("broadcast_in_dim", "concatenate", "copy", "dynamic_slice", "dynamic_update_slice", "gather"),
    *("pad", "reshape", "rev", "slice", "split", "squeeze", "stack", "tile", "transpose"),
    *("unstack", "scatter", "scatter-add", "cumsum", "reduce_sum", "reduce_max", "reduce_min"),
    *("dot_general", "conv_general_dilated", "bcoo_dot_general", "bcsr_dot_general", "scan"),
    *("clamp", "stop_gradient"),
}


class Cases(NamedTuple):
    left: Polynomial
    right: Polynomial
    values: tuple[Polynomial, ...]  # where `left` is below, at and above `right`


class Expansion:
    """Of the steps of one body, whose first two inputs are `xu` and `xl`."""

    def __init__(self, inputs: Sequence[int], types: list[Any], constants: Any, dtype: Any) -> None:
        self.types, self.constants, self.float = types, constants, dtype
        self.algebra = Algebra(float(np.finfo(dtype).eps))
        self.ranks = dict(zip(inputs, (1, 2), strict=False))  # 1 with `xu` alone, and 2 with `xl`
        self.forms: dict[int, Polynomial] = {}
        self.cases: dict[int, Cases] = {}
        self.kinks: dict[int, tuple[str, Polynomial, Polynomial]] = {}
        self.partial: set[int] = set()  # slots that may not be finite
        self._names: dict[Any, int] = {}

    def form(self, source: Any) -> Polynomial:
        if not isinstance(source, int):
            return _number(source.val) if np.isrealobj(source.val) else {(): np.nan}
        if source not in self.forms:
            self.forms[source] = self._given(source)
        return self.forms[source]

    def rank(self, *polynomials: Polynomial) -> int:
        return max((self.ranks.get(slot, 0) for slot in atoms_of(*polynomials)), default=0)

    def order(self, slot: int) -> tuple[int, int]:
        return self.ranks.get(slot, 0), slot

    def add(self, step: Any) -> None:
        forms, slots = [self.form(i) for i in step.inputs], _slots(step.inputs)
        rank = max((self.ranks.get(i, 0) for i in slots), default=0)
        self.ranks.update(dict.fromkeys(step.outputs, rank))
        by_data = step.primitive.name == "div" and forms[1] and not self.rank(forms[1])
        if (rank and not (by_data or is_total(step))) or not self.partial.isdisjoint(slots):
            self.partial.update(step.outputs)
            return
        if len(step.outputs) != 1 or step.bodies:
            return
        (slot,), name = step.outputs, step.primitive.name
        if (cases := self._cases(step, forms)) and self.rank(cases.left, cases.right):
            self.cases[slot] = cases
        found = self._entrywise(step, forms)
        self.forms[slot] = {(self._name(step, forms),): 1.0} if found is None else found
        if name in ("abs", "max", "min") and self._kind(step.inputs[0]).dtype == self.float:
            other = self.algebra.plus({}, forms[0], -1) if name == "abs" else forms[1]
            self.kinks[slot] = name, forms[0], other

    def _given(self, slot: int) -> Polynomial:
        value = self.constants(slot)
        known = value is not None and not isinstance(value, jax.core.Tracer)
        if not known or getattr(self.types[slot].dtype, "kind", "") not in ("f", "i", "b"):
            return {(slot,): 1.0}
        array = np.asarray(value)
        if not np.isfinite(array).all():
            self.partial.add(slot)
        elif array.size and (array == array.flat[0]).all():
            return _number(array.flat[0])
        return {(self._names.setdefault((array.dtype, array.shape, array.tobytes()), slot),): 1.0}

    def _name(self, step: Any, forms: list[Polynomial]) -> int:
        kinds = [(kind.shape, kind.dtype) for kind in map(self._kind, step.inputs)]
        if not is_total(step) or not all(np.isfinite([*form.values()]).all() for form in forms):
            return step.outputs[0]
        given = tuple(frozenset(form.items()) for form in forms)
        key = step.primitive, repr(step.params), *kinds, given
        return self._names.setdefault(key, step.outputs[0])

    def _kind(self, source: Any) -> Any:
        return self.types[source] if isinstance(source, int) else source.aval

    def _cases(self, step: Any, forms: list[Polynomial]) -> Cases | None:
        name = step.primitive.name
        if name in TRUTH and self._kind(step.inputs[0]).dtype == self.float:
            return Cases(forms[0], [*forms, {}][1], tuple(map(_number, TRUTH[name])))
        known = [self.cases.get(i) if isinstance(i, int) else None for i in step.inputs]
        if (first := next(filter(None, known), None)) is None or not keeps_entries(step):
            return None
        columns = [_aligned(own, first) or (f,) * 3 for own, f in zip(known, forms, strict=True)]
        values: Any = tuple(self._entrywise(step, row) for row in zip(*columns, strict=True))
        return None if None in values else first._replace(values=values)

    def _entrywise(self, step: Any, forms: Sequence[Polynomial]) -> Polynomial | None:
        name, params, kind = step.primitive.name, step.params, self.types[step.outputs[0]]
        first = constant_of(forms[0]) if forms else None
        if name == "broadcast_in_dim":
            return forms[0] if keeps_entries(step) or first is not None else None
        if name == "select_n":
            return forms[1 + int(first)] if first in (0, 1) and len(forms) == 3 else None
        numbers = [constant_of(form) for form in forms]
        if name in LOGIC and all(number in (0, 1) for number in numbers):
            signed = name == "not" and kind.dtype != bool
            return None if signed else _number(LOGIC[name](*numbers))
        if kind.dtype != self.float:
            return None
        if name == "convert_element_type":
            same = self._kind(step.inputs[0]).dtype == self.float
            return forms[0] if same or (first is not None and abs(first) < 2**24) else None
        found = _arithmetic(self.algebra, name, params, forms)
        if found is None or len(found) > MOST_TERMS or not np.isfinite([*found.values()]).all():
            return None
        return found if all(len(monomial) <= HIGHEST_POWER for monomial in found) else None


def is_total(step: Any) -> bool:
    if step.primitive.name == "integer_pow":
        return step.params["y"] >= 0
    if step.primitive.name == "pow":
        return not isinstance(step.inputs[1], int) and step.inputs[1].val == 2
    inner = (inner for body in step.bodies for inner in body.steps)
    return step.primitive.name in TOTAL and all(map(is_total, inner))


def atoms_of(*polynomials: Polynomial) -> Iterator[int]:
    return iter(sorted({slot for terms in polynomials for monomial in terms for slot in monomial}))


def _arithmetic(algebra: Algebra, name: str, params: Any, forms: Any) -> Polynomial | None:
    if name in ("add", "add_any", "sub"):
        return algebra.plus(forms[0], forms[1], -1 if name == "sub" else 1)
    if name == "neg":
        return algebra.plus({}, forms[0], -1)
    if name == "mul":
        return algebra.times(*forms)
    if name == "div" and (divisor := constant_of(forms[1])):
        return algebra.plus({}, forms[0], 1 / divisor)
    power: Any = {"square": 2, "integer_pow": params.get("y")}.get(name)
    if (power := constant_of(forms[1]) if name == "pow" else power) in range(1, HIGHEST_POWER + 1):
        return reduce(algebra.times, [forms[0]] * int(power))
    return None


def keeps_entries(step: Any) -> bool:
    """Not so a broadcast along other axes than those that NumPy would add by itself."""
    if step.primitive.name != "broadcast_in_dim":
        return True
    axes, count = tuple(step.params["broadcast_dimensions"]), len(step.params["shape"])
    return axes == tuple(range(count - len(axes), count))


def _aligned(cases: Cases | None, like: Cases) -> tuple[Polynomial, ...] | None:
    """The values, if they are of the same comparison."""
    if cases is None or cases[:2] not in (like[:2], like[1::-1]):
        return None
    return cases.values if cases[:2] == like[:2] else cases.values[::-1]


def _number(value: Any) -> Polynomial:
    return {(): float(value)} if value else {}


def _slots(inputs: Sequence[Any]) -> list[int]:
    return [slot for slot in inputs if isinstance(slot, int)]
