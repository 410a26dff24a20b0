"""What a formula is as a polynomial in `xl`, read exactly from its tape.

Every number in the tape gets a degree: for each power of `xl` from 0 to 3, the degree in `xu` of
its coefficient. The last power stands for all that is not at most quadratic. The degrees are upper
bounds that hold for any data. An operation that is neither listed nor linear gives `ANY`.
"""

from collections import Counter
from collections.abc import Callable
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from bleaq_jax.functions.fallback import attempt
from bleaq_jax.functions.lifting import owners_of
from bleaq_jax.functions.linearity import is_affine
from bleaq_jax.functions.model import Formula
from bleaq_jax.functions.tapes import Body, Step, record

NONE, ANY = -np.inf, 9.0  # there is no such term; it is no polynomial of a degree that matters
CONSTANT, LEADER, FOLLOWER = np.array([[0, *[NONE] * 3], [1, *[NONE] * 3], [NONE, 0, NONE, NONE]])

KINKS = {"abs", "max", "min", "reduce_max", "reduce_min"}
STAIRS = {"floor", "ceil", "round"}
SUMS = {"add", "add_any", "sub", "neg", "copy", "copy_p", "real"}
SMOOTH = {
    *("acos", "acosh", "asin", "asinh", "atan", "atanh", "cbrt", "cos", "cosh", "cumlogsumexp"),
    *("cumprod", "digamma", "div", "erf", "erfc", "exp", "exp2", "expm1", "integer_pow", "lgamma"),
    *("log", "log1p", "logistic", "pow", "reduce_prod", "rsqrt", "sin", "sinh", "sqrt", "tan"),
    *("tanh", "cholesky", "triangular_solve", "custom_linear_solve", "lu", "custom_jvp_call"),
    *("log2", "log2p1", "exp2m1", "one_minus_square", "sinpi", "cospi", "tanpi"),
}
NEVER_LINEAR = (SMOOTH | KINKS) - {"triangular_solve"}  # so JAX need not be asked, which is slow
# These only rearrange their inputs of floating type; each output may depend on all of them.
MIXTURES = {"gather", "dynamic_slice", "dynamic_update_slice", "scatter", "scatter-add", "pad"}
MIXTURES |= {"scatter_add", "tile"}


class Degrees(NamedTuple):
    """Of one level's rows: the objective, the inequalities and the equalities."""

    degrees: np.ndarray  # (rows, 4), with a variable of its own in place of each of the `kinks`
    kinks: tuple[int, ...]  # the steps of the tape that take `abs`, `max` or `min`
    gaps: np.ndarray  # (4,): covers all that those are taken of
    continuous: bool  # whether it is made of smooth operations and kinks alone
    kinked: bool  # whether it has kinks in `xl`, of any kind
    coupled: bool  # whether a matrix multiplies `xl`
    steady: tuple[tuple[int, int], ...]  # step and slot of the terms of f with a constant Hessian
    stairs: tuple[int, ...]  # the steps that round to whole numbers; a follower's, of terms in `xl`
    stepwise: bool  # whether it is continuous but for those
    curved_kinks: bool = True  # whether some of its kinks in `xl` are not among the `kinks`
    switches: bool = True  # whether it may jump in a term without `xl`
    unread: str = ""  # why nothing is known of it; empty as a rule

    @property
    def powers(self) -> np.ndarray:
        """Each row's highest power of `xl`."""
        return np.max(np.where(self.degrees > NONE, np.arange(4), 0), axis=1)

    @property
    def kinks_are_affine(self) -> bool:
        return bool(np.max(self.gaps + np.array([0, 1, 2, ANY])) <= 1)

    @property
    def totals(self) -> np.ndarray:
        """Each row's degree in `xu` and `xl` together."""
        return np.max(self.degrees + np.array([0, 1, 2, ANY]), axis=1)


@lru_cache(maxsize=64)
def degrees_of(formula: Formula, leader: bool = False) -> Degrees:
    """A follower's kinks count if they are of affine terms in `xl`, and a `leader`'s always."""

    def unknown(why: str) -> Degrees:
        return Degrees(
            degrees=np.full((formula.outline.rows, 4), ANY),
            kinks=(),
            gaps=CONSTANT,
            continuous=False,
            kinked=True,
            coupled=False,
            steady=(),
            stairs=(),
            stepwise=False,
            unread=why,
        )

    if formula.tape.unread:
        return unknown(formula.tape.unread)
    subject = f"the {'upper' if leader else 'lower'} level's structure"
    return attempt(subject, partial(_degrees_of, formula, leader), unknown)


def _degrees_of(formula: Formula, leader: bool) -> Degrees:
    reader, degrees = _read(formula, leader)
    owners_of(formula, (*reader.kinks, *reader.stairs))  # if lifting is to fail, then here
    degrees = np.broadcast_to(CONSTANT if degrees is None else degrees, (formula.outline.rows, 4))
    kinked = bool(reader.kinks or reader.kinked)
    return Degrees(
        degrees,
        tuple(reader.kinks),
        reader.gaps,
        reader.continuous and not reader.stairs,
        kinked,
        reader.coupled,
        _steady(formula.tape.body, reader.known),
        tuple(reader.stairs),
        reader.continuous,
        reader.kinked,
        reader.switches,
    )


def slot_powers(formula: Formula) -> dict[int, int]:
    """The highest power of `xl` in each slot of a follower's tape."""
    known = _read(formula, False)[0].known
    return {slot: int(np.flatnonzero(_overall([d]) > NONE)[-1]) for slot, d in known.items()}


@lru_cache(maxsize=64)
def kinks_in_xl(formula: Formula) -> tuple[int, ...]:
    """The outermost steps that take `abs`, `max` or `min` of real terms in `xl`, affine or not."""
    found, tape = degrees_of(formula), formula.tape
    if not found.kinked:
        return ()
    powers = dict.fromkeys(range(len(tape.types)), 1) if found.unread else slot_powers(formula)
    harmless = _harmless_kinks(tape.body)
    return tuple(
        number
        for number, step in enumerate(tape.body.steps)
        if step.primitive.name in KINKS and number not in harmless
        if any(
            isinstance(i, int) and powers.get(i) and tape.types[i].dtype.kind == "f"
            for i in step.inputs
        )
    )


def _read(formula: Formula, leader: bool) -> tuple["_Reader", Any]:
    tape, (n, m) = formula.tape, formula.outline[:2]
    reader = _Reader(tape.types, tape.custom, leader)
    inputs = [np.tile(LEADER, (n, 1)), np.tile(FOLLOWER, (m, 1))]
    (degrees,) = reader.body(tape.body, inputs + [None] * (len(tape.body.inputs) - 2), top=True)
    return reader, degrees


def _steady(body: Body, known: dict[int, Any]) -> tuple[tuple[int, int], ...]:
    """Follow the sums that make up the objective back to their terms."""
    uses = Counter(i for step in body.steps for i in step.inputs if isinstance(i, int))
    makers = {step.outputs[0]: number for number, step in enumerate(body.steps) if step.outputs}
    found, slots = [], list(body.outputs)
    while slots:
        slot = slots.pop()
        if not isinstance(slot, int) or slot not in makers or uses[slot] > 1:
            continue
        step = body.steps[makers[slot]]
        if step.primitive.name in ("concatenate", "broadcast_in_dim", "reshape", "squeeze", "neg"):
            slots.append(step.inputs[0])
        for term in step.inputs if step.primitive.name in ("add", "sub") else ():
            degree = _overall([known.get(term) if isinstance(term, int) else None])
            if degree[2] == 0 and degree[3] == NONE:
                found.append((makers[slot], term))
            else:
                slots.append(term)
    return tuple(found)


def _harmless_kinks(body: Body) -> set[int]:
    """The steps with which a softmax only guards against overflow: a `max` that is used through
    `stop_gradient` alone, and the `abs` of a sum of exponentials."""
    positive: set[int] = set()
    felt, found = {i for i in body.outputs if isinstance(i, int)}, set()
    for number, step in enumerate(body.steps):
        name = step.primitive.name
        inherits = all(isinstance(i, int) and i in positive for i in step.inputs)
        if name == "exp" or (inherits and name in ("reduce_sum", "add", "broadcast_in_dim")):
            positive.update(step.outputs)
        elif inherits and name == "abs":
            found.add(number)
    for number, step in reversed(list(enumerate(body.steps))):
        if felt.isdisjoint(step.outputs):
            found.update([number] * (step.primitive.name in KINKS))
        elif step.primitive.name != "stop_gradient":
            felt.update(i for i in step.inputs if isinstance(i, int))
    return found


def _absorbed_kinks(body: Body, harmless: set[int]) -> set[int]:
    """Each `abs` that only goes into a `max` over an axis, whose slack then serves for both."""
    inputs = [*body.outputs, *(i for step in body.steps for i in step.inputs)]
    uses = Counter(i for i in inputs if isinstance(i, int))
    reduced = [
        step.inputs[0]
        for number, step in enumerate(body.steps)
        if step.primitive.name == "reduce_max" and number not in harmless
    ]
    return {
        number
        for number, step in enumerate(body.steps)
        if step.primitive.name == "abs"
        and uses[step.outputs[0]] == 1
        and step.outputs[0] in reduced
    }


class _Reader:
    """A degree is an array with a last axis of 4, or None for a constant."""

    def __init__(self, types: tuple[Any, ...], custom: bool, leader: bool) -> None:
        self.types, self.custom, self.leader = types, custom, leader
        self.kinks: list[int] = []
        self.stairs: list[int] = []
        self.known: dict[int, Any] = {}  # the degrees of the slots
        self.gaps = CONSTANT
        self.continuous, self.kinked, self.coupled = True, False, False
        self.switches = False

    def body(self, body: Body, arguments: list[Any], top: bool = False) -> list[Any]:
        known = self.known
        known.update(zip(body.inputs, arguments, strict=True))

        def fetch(inputs: tuple[Any, ...]) -> list[Any]:
            return [known.get(i) if isinstance(i, int) else None for i in inputs]

        harmless = _harmless_kinks(body)
        absorbed = _absorbed_kinks(body, harmless)
        for number, step in enumerate(body.steps):
            given = fetch(step.inputs)
            if all(degree is None for degree in given):
                continue
            if number in harmless:
                found = [_opaque(given)]
            elif top and step.primitive.name in KINKS and self.lifts(step, given):
                self.kinks += [number] * (number not in absorbed)
                self.gaps, found = _overall([self.gaps, *given]), [FOLLOWER]
            elif top and step.primitive.name in STAIRS and self.climbs(given):
                self.stairs.append(number)
                found = [_opaque(given)]
            else:
                found = self.step(step, given)
            for slot, degree in zip(step.outputs, _each(found, step), strict=True):
                known[slot] = np.broadcast_to(degree, (*self.types[slot].shape, 4))
        return fetch(body.outputs)

    def lifts(self, step: Step, given: list[Any]) -> bool:
        if any(self.types[i].dtype.kind == "c" for i in step.inputs if isinstance(i, int)):
            return False
        overall = _overall(given)
        return self.leader or (overall[1] > NONE and overall[2:].max() == NONE)

    def climbs(self, given: list[Any]) -> bool:
        return self.leader or _overall(given)[1:].max() > NONE

    def step(self, step: Step, given: list[Any]) -> list[Any]:
        name, params = step.primitive.name, step.params
        kinds = [self.types[i] if isinstance(i, int) else i.aval for i in step.inputs]
        full = [
            np.broadcast_to(CONSTANT if degree is None else degree, (*kind.shape, 4))
            for degree, kind in zip(given, kinds, strict=True)
        ]
        if name == "custom_linear_solve" and (solved := self.solved(step, given)):
            return solved
        # Indices, predicates and counters that depend on a variable make a function jump.
        choices = [
            d for d, k in zip(given, kinds, strict=True) if not _is_float(k) and d is not None
        ]
        if choices or not all(_is_float(self.types[i]) for i in step.outputs if not step.bodies):
            self.may_jump(choices or given)
            if name == "select_n" and _overall(choices)[1:].max() == NONE:
                return [_times(_most(full[1:]), _opaque(choices))]
            if name in MIXTURES and choices and _overall(choices)[1:].max() == NONE:
                moved = [d for d, kind in zip(given, kinds, strict=True) if _is_float(kind)]
                return [_times(_overall(moved), _opaque(choices))]
            return [_opaque(given)]
        if name in SUMS or name == "select_n":
            return [_most(full)]
        if name == "convert_element_type" and _bits(params["new_dtype"]) >= _bits(kinds[0].dtype):
            return full
        if name in MIXTURES:
            return [_overall(full)]
        if name in _MOVES:
            return _MOVES[name](full, params)
        if name == "mul":
            return [_times(*full)]
        if name == "div" and _overall(full[1:])[1:].max() == NONE:
            return [_times(full[0], _opaque(given[1:]))]
        if name == "dot_general":
            self.couples(step, given)
            return [_contracted(full[0], full[1], params["dimension_numbers"])]
        if (power := _power(step)) in (0, 1, 2):
            return [(CONSTANT, full[0], _times(full[0], full[0]))[int(power)]]
        if step.bodies and name != "while":
            return self.nested(step, full, given)
        if name not in NEVER_LINEAR and (degree := _multilinear(step, kinds, given)) is not None:
            self.couples(step, given)
            return [degree]
        self.kinked |= name in KINKS | {"clamp"} and _overall(given)[1:].max() > NONE
        own_rule = self.custom and name == "custom_jvp_call"
        if own_rule or name not in SMOOTH | KINKS | {"square", "clamp"}:
            self.may_jump(given)
        return [_opaque(given)]

    def may_jump(self, causes: list[Any]) -> None:
        self.continuous = False
        self.switches |= bool(_overall(causes)[1:].max() == NONE)

    def couples(self, step: Step, given: list[Any]) -> None:
        many = any(self.types[slot].size > 1 for slot in step.outputs)
        self.coupled |= bool(many and _overall(given)[1] > NONE)

    def solved(self, step: Step, given: list[Any]) -> list[Any] | None:
        """By the solver's own steps, as an iteration that stops early is not linear."""
        tape, counts = record(step.params["jaxprs"].solve)[0], step.params["const_lengths"]
        start, reader = counts.matvec + counts.vecmat, _Reader(tape.types, tape.custom, False)
        found = reader.body(tape.body, given[start : start + counts.solve] + given[sum(counts) :])
        if _overall(found)[3] > NONE or _overall(given[: sum(counts)])[1:].max() > NONE:
            return None
        self.couples(step, given)
        self.continuous &= reader.continuous
        self.kinked |= reader.kinked
        self.switches |= reader.switches
        return [_overall([*found, _opaque(given[: sum(counts)])])]

    def nested(self, step: Step, full: list[Any], given: list[Any]) -> list[Any]:
        if step.primitive.name == "scan":
            fixed, carried = step.params["num_consts"], step.params["num_carry"]
            rows = [None if d is None else d.max(0, initial=NONE) for d in given[fixed + carried :]]
            carry = given[fixed : fixed + carried]
            if carried:
                self.couples(step, given)
            while True:  # degrees only rise, and they are capped
                found = self.body(step.bodies[0], [*given[:fixed], *carry, *rows])
                new = [_wider(a, b) for a, b in zip(carry, found[:carried], strict=True)]
                if all(np.array_equal(a, b) for a, b in zip(new, carry, strict=True)):
                    return [CONSTANT if d is None else d for d in [*carry, *found[carried:]]]
                carry = new
        skipped = step.primitive.name == "cond"
        outcomes = [self.body(body, given[skipped:]) for body in step.bodies]
        return [
            _most([CONSTANT if d is None else d for d in ds]) for ds in zip(*outcomes, strict=True)
        ]


def _multilinear(step: Step, kinds: list[Any], given: list[Any]) -> np.ndarray | None:
    """The degree of an operation that is linear in its inputs together, in each, or in those that
    hold `xl`."""
    varied = {i: _overall([degree]) for i, degree in enumerate(given) if degree is not None}
    if is_affine(step, kinds, varied):
        return _overall(given)
    if len(varied) > 1 and all(is_affine(step, kinds, [i]) for i in varied):
        return reduce(_times, varied.values())
    own = [i for i, degree in varied.items() if degree[1:].max() > NONE]
    if 0 < len(own) < len(varied) and is_affine(step, kinds, own):
        rest = [degree for i, degree in varied.items() if i not in own]
        return _times(_overall([varied[i] for i in own]), _opaque(rest))
    return None


def _bits(dtype: Any) -> int:
    return jnp.finfo(dtype).bits


def _each(found: list[Any], step: Step) -> list[Any]:
    return found * len(step.outputs) if len(found) == 1 else found


def _is_float(kind: Any) -> bool:
    return getattr(kind.dtype, "kind", "") in ("f", "c")


def _power(step: Step) -> Any:
    if step.primitive.name == "pow":
        return None if isinstance(step.inputs[1], int) else float(step.inputs[1].val)
    return {"square": 2, "integer_pow": step.params.get("y")}.get(step.primitive.name)


def _most(degrees: list[Any]) -> np.ndarray:
    return np.max(np.broadcast_arrays(*degrees), axis=0)


def _wider(old: Any, new: Any) -> Any:
    return old if new is None else _most([new, CONSTANT if old is None else old])


def _overall(degrees: list[Any]) -> np.ndarray:
    """One degree that covers every entry."""
    return _most(
        [CONSTANT, *(d.reshape(-1, 4).max(0, initial=NONE) for d in degrees if d is not None)]
    )


def _opaque(degrees: list[Any]) -> np.ndarray:
    """Of an unknown function of all these."""
    overall = _overall(degrees)
    in_xu = ANY if overall.max() > 0 else 0.0
    return np.full(4, in_xu) if overall[1:].max() > NONE else np.array([in_xu, NONE, NONE, NONE])


def _times(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    product = np.full(np.broadcast_shapes(a.shape, b.shape), NONE)
    for i, j in np.ndindex(4, 4):
        k = min(i + j, 3)
        product[..., k] = np.maximum(product[..., k], a[..., i] + b[..., j])
    return np.minimum(product, ANY)


def _contracted(a: np.ndarray, b: np.ndarray, dimensions: Any) -> np.ndarray:
    """A matrix product, whose axes are the batch's, the free ones of `a`, then those of `b`."""
    sides = []
    for degree, summed, batch in zip((a, b), *dimensions, strict=True):
        free = [i for i in range(degree.ndim - 1) if i not in (*summed, *batch)]
        ordered = degree.transpose(*summed, *batch, *free, -1)
        sides.append((ordered.max(tuple(range(len(summed))), initial=NONE), len(batch), len(free)))
    (a, start, left), (b, _, right) = sides
    a = np.expand_dims(a, tuple(range(start + left, start + left + right)))
    return _times(a, np.expand_dims(b, tuple(range(start, start + left))))


def _broadcast(full: list[Any], params: Any) -> list[Any]:
    new = set(range(len(params["shape"]))) - set(params["broadcast_dimensions"])
    return [np.expand_dims(full[0], tuple(new))]


def _reshape(full: list[Any], params: Any) -> list[Any]:
    ordered = full[0].transpose(*params["dimensions"], -1) if params["dimensions"] else full[0]
    return [ordered.reshape(*params["new_sizes"], 4)]


def _slice(full: list[Any], params: Any) -> list[Any]:
    starts, limits = params["start_indices"], params["limit_indices"]
    return [full[0][tuple(map(slice, starts, limits, params["strides"] or [1] * len(starts)))]]


_MOVES: dict[str, Callable[[list[Any], Any], list[Any]]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "squeeze": lambda full, p: [full[0].squeeze(tuple(p["dimensions"]))],
    "transpose": lambda full, p: [full[0].transpose(*p["permutation"], -1)],
    "rev": lambda full, p: [np.flip(full[0], tuple(p["dimensions"]))],
    "concatenate": lambda full, p: [np.concatenate(full, p["dimension"])],
    "stack": lambda full, p: [np.stack(full, p["axis"])],
    "unstack": lambda full, p: list(np.moveaxis(full[0], p["axis"], 0)),
    "split": lambda full, p: np.split(full[0], np.cumsum(p["sizes"])[:-1], p["axis"]),
    "reduce_sum": lambda full, p: [full[0].max(tuple(p["axes"]), initial=NONE)],
}
