"""A traced function as a tape of operations, with its numbers lifted out as data.

Two functions that differ only in their numbers and arrays have the same tape, and so share every
compiled program. No number is part of a program, so none can go stale in one.
"""

import hashlib
from collections.abc import Sequence
from enum import Enum
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.ad_checkpoint import checkpoint_name
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, jaxpr_as_fun

from bleaq_jax import internals
from bleaq_jax.functions.cases import Expansion, is_total
from bleaq_jax.functions.fallback import attempt
from bleaq_jax.functions.loops import hides_kinks, rounds_of, steps_in
from bleaq_jax.functions.roots import Roots
from bleaq_jax.functions.rules import jaxs_own
from bleaq_jax.functions.samples import Params, Samples
from bleaq_jax.functions.switches import Switches

INLINED = ("jit", "pjit", "closed_call", "core_call", "eval_jaxpr")
SEEN_THROUGH = ("relu", "relu6", "_logsumexp_impl")  # JAX's own rule hides a form that can be read
CHECKPOINTS = ("checkpoint", "remat", "remat2")
BODIES = {"scan": ("jaxpr",), "while": ("cond_jaxpr", "body_jaxpr")} | dict.fromkeys(
    CHECKPOINTS, ("jaxpr",)
)
MODES = lax.GatherScatterMode
CUSTOM_RULES = ("custom_jvp_call", "custom_vjp_call")
NOISY = "bleaq_jax_noisy"


class Step(NamedTuple):
    """One operation. An input is the number of a slot, or a `Literal` that shapes the program."""

    primitive: Any
    params: dict[str, Any]
    inputs: tuple[Any, ...]
    outputs: tuple[int, ...]
    bodies: tuple["Body", ...]  # of a loop or of the branches of a `cond`


class Body(NamedTuple):
    inputs: tuple[int, ...]
    steps: tuple[Step, ...]
    outputs: tuple[Any, ...]


class Constants(NamedTuple):
    """What was lifted out of a tape."""

    numbers: Any  # (count,)
    arrays: tuple[Any, ...]


class Tape(NamedTuple):
    body: Body
    numbers: tuple[int, ...]  # the slots that `Constants` fill
    arrays: tuple[int, ...]
    types: tuple[Any, ...]  # of every slot
    digest: str  # of everything but the constants, the callbacks and custom derivatives
    callbacks: tuple[Any, ...]  # Python objects that it calls while it runs
    custom: bool  # it has derivative rules that are not JAX's own
    batched: bool  # it has a black box that wants whole batches
    noisy: bool  # it has one whose values are samples
    unread: str  # why its operations are only as JAX traced them; empty as a rule


def marked_noisy(value: Any) -> Any:
    """The mark is an operation, so it outlasts any `jit` or loop around a black box."""
    return checkpoint_name(value, NOISY)


def record(closed: ClosedJaxpr, params: Params | None = None) -> tuple[Tape, Constants]:
    def by(recorder: type[_Copier], unread: str = "") -> tuple[Tape, Constants]:
        return _tape_of(closed, recorder(params or Params()), unread)

    return attempt("the formulas", partial(by, _Recorder), partial(by, _Copier))


def _tape_of(closed: ClosedJaxpr, recorder: "_Copier", unread: str) -> tuple[Tape, Constants]:
    recorder.printer.value(bool(unread))
    body = recorder.body(closed)
    tape = Tape(
        body,
        tuple(recorder.numbers),
        tuple(recorder.arrays),
        tuple(recorder.types),
        recorder.printer.digest(),
        tuple(recorder.printer.callbacks),
        recorder.printer.custom,
        recorder.printer.batched,
        recorder.printer.noisy,
        unread,
    )
    numbers = np.array(list(recorder.numbers.values()), recorder.float)
    return tape, Constants(numbers, tuple(recorder.arrays.values()))


def digest_of(closed: ClosedJaxpr) -> str:
    """A hash of a jaxpr with all its numbers."""
    printer = Printer()
    printer.value(closed)
    return printer.digest()


def slots_of(tape: Tape, constants: Constants) -> dict[int, Any]:
    numbers = [constants.numbers[i] for i in range(len(tape.numbers))]
    return dict(zip(tape.numbers + tape.arrays, [*numbers, *constants.arrays], strict=True))


def replay(body: Body, slots: dict[int, Any], arguments: Sequence[Any]) -> list[Any]:
    """Compute a body's outputs. `slots` holds the constants."""
    slots = slots | dict(zip(body.inputs, arguments, strict=True))
    for step in body.steps:
        slots.update(zip(step.outputs, apply(step, slots), strict=True))
    return fetch(body.outputs, slots)


def fetch(inputs: Sequence[Any], slots: dict[int, Any]) -> list[Any]:
    return [slots[i] if isinstance(i, int) else i.val for i in inputs]


def apply(step: Step, slots: dict[int, Any]) -> list[Any]:
    """The outputs of one step."""
    values, params = fetch(step.inputs, slots), step.params
    if step.primitive.name == "gather" and params.get("mode") == MODES.PROMISE_IN_BOUNDS:
        # An index that cannot be checked is clamped in the value, and so must be in the gradient.
        params = params | {"mode": MODES.CLIP}
    if not step.bodies:
        return internals.bind(step.primitive, values, params)
    bodies = [lambda *given, body=body: replay(body, slots, given) for body in step.bodies]
    if step.primitive.name == "cond":
        return lax.switch(values[0], bodies, *values[1:])
    if step.primitive.name == "while":
        tested, fixed = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        return lax.while_loop(
            lambda carry: bodies[0](*values[:tested], *carry)[0],
            lambda carry: bodies[1](*values[tested:fixed], *carry),
            values[fixed:],
        )
    if step.primitive.name == "scan":
        fixed, carried = params["num_consts"], params["num_carry"]

        def once(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
            outputs = bodies[0](*values[:fixed], *carry, *row)
            return outputs[:carried], outputs[carried:]

        options = {name: params[name] for name in ("length", "reverse", "unroll")}
        first, rows = values[fixed : fixed + carried], values[fixed + carried :]
        last, stacked = lax.scan(once, first, rows, **options)
        return last + stacked
    # `prevent_cse` adds a barrier, on which XLA aborts inside a small loop; see `arrays.once`.
    return jax.checkpoint(bodies[0], prevent_cse=False, policy=params["policy"])(*values)


@lru_cache(maxsize=1024)
def _name(dtype: Any, shape: tuple[int, ...]) -> str:
    return f"{dtype}{shape}"  # NumPy is slow to print a type


class _Copier:
    """Takes each operation as it is, so it needs to know none of them."""

    def __init__(self, params: Params) -> None:
        self.printer, self.params = Printer(), params
        self.float = jnp.result_type(float)
        self.types: list[Any] = []
        self.numbers: dict[int, Any] = {}
        self.arrays: dict[int, Any] = {}
        self.roots = Roots()
        self.switches: list[Switches | None] = []  # for each open body; only the outermost has any
        self.respelt = False

    def slot(self, kind: Any) -> int:
        self.types.append(kind)
        self.printer.text.append(_name(kind.dtype, kind.shape))
        return len(self.types) - 1

    def lift(self, value: Any, kind: Any) -> int:
        slot = self.slot(kind)
        if isinstance(value, jax.Array):
            self.arrays[slot] = value
        elif not kind.shape and kind.dtype == self.float:
            self.numbers[slot] = value
        else:  # a copy, as the user may change the array while the run goes on
            self.arrays[slot] = np.array(value, kind.dtype)
        self.printer.text.append("array" if slot in self.arrays else "number")
        return slot

    def used(self, source: Any, exponent: bool = False) -> Any:
        """A step's input. Indices and the usual exponents stay, as they choose the algorithm."""
        if isinstance(source, Literal):
            kind: Any = source.aval
            if kind.shape or (
                kind.dtype.kind == "f" and not (exponent and 2 * source.val % 1 == 0)
            ):
                source = self.lift(source.val, kind)
        self.printer.value(source)
        return source

    def body(self, jaxpr: Any) -> Body:
        steps: list[Step] = []
        inputs = tuple(self.slot(v.aval) for v in getattr(jaxpr, "jaxpr", jaxpr).invars)
        expansion = Expansion(inputs, self.types, self.constant, self.float)
        samples = Samples(inputs, steps, self.params, apply)

        def sample(slot: int) -> np.ndarray | None:
            return samples.of(slot, self.types, self.numbers | self.arrays)

        self.switches.append(None if self.switches else Switches(expansion, sample))
        outputs = tuple(map(self.used, self.inline(jaxpr, inputs, steps)))
        self.switches.pop()
        self.printer.text.append("end")
        return Body(inputs, _pruned(steps, outputs) if self.respelt else tuple(steps), outputs)

    def constant(self, slot: int) -> Any:
        return self.numbers.get(slot, self.arrays.get(slot))

    def instead(self, function: Any, inputs: Sequence[Any], steps: list[Step]) -> list[Any]:
        """Record a function that gives the same values in a form that can be read."""
        self.respelt = True
        kinds = (self.types[i] if isinstance(i, int) else i.aval for i in inputs)
        shapes = [jax.ShapeDtypeStruct(kind.shape, kind.dtype) for kind in kinds]
        with jax.numpy_rank_promotion("allow"):
            closed = jax.make_jaxpr(function)(*shapes)
        return self.inline(closed, inputs, steps)

    def inline(self, closed: Any, arguments: Sequence[Any], steps: list[Step]) -> list[Any]:
        jaxpr, constants = getattr(closed, "jaxpr", closed), getattr(closed, "consts", ())
        known = dict(zip(jaxpr.invars, arguments, strict=True))
        known |= {v: self.lift(c, v.aval) for v, c in zip(jaxpr.constvars, constants, strict=True)}
        for equation in jaxpr.eqns:
            inputs = [v if isinstance(v, Literal) else known[v] for v in equation.invars]
            known.update(zip(equation.outvars, self.step(equation, inputs, steps), strict=True))
        return [v if isinstance(v, Literal) else known[v] for v in jaxpr.outvars]

    def step(self, equation: Any, inputs: list[Any], steps: list[Step]) -> Sequence[Any]:
        used = tuple(map(self.used, inputs))
        self.printer.operation(equation.primitive.name, equation.params)
        outputs = tuple(self.slot(v.aval) for v in equation.outvars)
        steps.append(Step(equation.primitive, equation.params, used, outputs, ()))
        return outputs


class _Recorder(_Copier):
    """Looks into calls and loops, and respells what hides a structure."""

    def step(self, equation: Any, inputs: list[Any], steps: list[Step]) -> Sequence[Any]:
        name, params = equation.primitive.name, internals.parameters(equation)
        if name in INLINED:
            return self.inline(params.get("jaxpr") or params["call_jaxpr"], inputs, steps)
        if name == "custom_jvp_call" and jaxs_own(params) in SEEN_THROUGH:
            return self.inline(params["call_jaxpr"], inputs, steps)
        if name == "polynomial":
            return self.instead(_horner, inputs, steps)
        if name == "optimization_barrier":
            return inputs
        if name == "convert_element_type" and isinstance(inputs[0], Literal):
            kind = equation.outvars[0].aval  # so that 3 is lifted like 3.0
            return [Literal(np.asarray(inputs[0].val, kind.dtype), kind)]
        if plainer := self.roots.respelt(name, inputs, params):
            return self.instead(*plainer, steps)
        if name == "clamp" and equation.outvars[0].aval.dtype == self.float:
            return self.instead(lambda low, x, high: jnp.clip(x, low, high), inputs, steps)
        outermost = self.switches[-1]
        if outermost and _is_inner_product(equation) and any(map(outermost.compares, inputs)):
            return self.instead(lambda a, b: jnp.sum(a * b), inputs, steps)  # as `sign(y) @ y`
        inputs = [self.used(v, name == "pow" and i == 1) for i, v in enumerate(inputs)]
        keys = ("branches",) if name == "cond" else BODIES.get(name, ())
        inner = params["branches"] if name == "cond" else [params[key] for key in keys]
        params = {key: value for key, value in params.items() if key not in keys}
        self.printer.operation(name, params)
        bodies = tuple(map(self.body, inner))
        outputs = tuple(self.slot(v.aval) for v in equation.outvars)
        step = Step(equation.primitive, params, tuple(inputs), outputs, bodies)
        if bodies and (opened := self.opened(step, inner, steps)) is not None:
            return opened
        steps.append(step)
        if all(getattr(v.aval.dtype, "kind", "") == "f" for v in equation.outvars):
            self.roots.note(step, _is_inner_product(equation))
        if (switches := self.switches[-1]) and (kinked := switches.respelt(step)):
            return self.instead(*kinked, steps)
        return outputs

    def opened(self, step: Step, jaxprs: Sequence[Any], steps: list[Step]) -> list[Any] | None:
        """The outputs of a loop or a branch, if it is recorded in a form that can be read."""
        name, params, inputs = step.primitive.name, step.params, list(step.inputs)
        if name == "while":
            if (rounds := rounds_of(step)) is None:
                return None
            counted = partial(_counted, jaxprs[1], params["body_nconsts"], rounds)
            return self.instead(counted, inputs[params["cond_nconsts"] :], steps)
        if (switches := self.switches[-1]) is None:
            return None
        if name == "cond":
            if not (switches.compares(inputs[0]) and all(map(is_total, steps_in(step.bodies)))):
                return None
            cases = zip(*(self.inline(jaxpr, inputs[1:], steps) for jaxpr in jaxprs), strict=True)
            return [self.instead(lax.select_n, [inputs[0], *case], steps)[0] for case in cases]
        if not hides_kinks(step, self.types):
            return None
        if name != "scan":
            return self.inline(jaxprs[0], inputs, steps)
        fixed, carried = params["num_consts"], params["num_carry"]
        carry, order, rows = inputs[fixed : fixed + carried], -1 if params["reverse"] else 1, []
        columns = [self.instead(jnp.unstack, [i], steps) for i in inputs[fixed + carried :]]
        for i in range(params["length"])[::order]:
            found = self.inline(jaxprs[0], inputs[:fixed] + carry + [c[i] for c in columns], steps)
            carry = found[:carried]
            rows.append(found[carried:])
        stacks = zip(*rows[::order], strict=True)
        return carry + [self.instead(lambda *row: jnp.stack(row), s, steps)[0] for s in stacks]


def _counted(body: Any, fixed: int, rounds: int, *values: Any) -> Any:
    def once(carry: Any, _: None) -> Any:
        return jaxpr_as_fun(body)(*values[:fixed], *carry), None

    return lax.scan(once, list(values[fixed:]), length=rounds)[0]


def _horner(x: jax.Array, *coefficients: jax.Array) -> jax.Array:
    return reduce(lambda total, coefficient: total * x + coefficient, coefficients[::-1])


def _is_inner_product(equation: Any) -> bool:
    """Of two vectors of floats, in their own precision."""
    if equation.primitive.name != "dot_general":
        return False
    a, b, product = (v.aval for v in (*equation.invars, *equation.outvars))
    alike = a.dtype == b.dtype == product.dtype and a.dtype.kind == "f"
    return alike and (a.ndim, b.ndim, product.ndim) == (1, 1, 0)


def _pruned(steps: Sequence[Step], outputs: Sequence[Any]) -> tuple[Step, ...]:
    """Without the steps that a respelling has left idle. Any that may have an effect stays."""
    used, kept = {i for i in outputs if isinstance(i, int)}, []
    for step in reversed(steps):
        pure = is_total(step) or step.primitive.name in ("sqrt", "div")
        if not (pure and used.isdisjoint(step.outputs)):
            used.update(i for i in step.inputs if isinstance(i, int))
            kept.append(step)
    return tuple(reversed(kept))


class Printer:
    """Text that tells any two programs apart. JAX's own leaves out numbers, and is slow."""

    def __init__(self) -> None:
        self.text: list[str] = []
        self.callbacks: list[Any] = []
        self.custom = self.batched = self.noisy = False

    def digest(self) -> str:
        return hashlib.sha256(" ".join(self.text).encode()).hexdigest()

    def operation(self, name: str, params: dict[str, Any]) -> None:
        self.text.append(name)
        self.batched |= params.get("vmap_method") == "broadcast_all"
        self.noisy |= name == "name" and params.get("name") == NOISY
        if name in CUSTOM_RULES:  # the rules are Python; `reading` hashes what they trace to
            self.custom |= attempt("a rule", partial(jaxs_own, params), lambda _: None) is None
            params = {k: v for k, v in params.items() if isinstance(v, ClosedJaxpr | Jaxpr)}
        for key in sorted(params):
            self.text.append(key)
            self.value(params[key])

    def value(self, value: Any) -> None:
        if value is None or isinstance(value, int | float | str | Enum | np.generic):
            self.text.append(repr(value))
        elif isinstance(value, np.dtype):
            self.text.append(_name(value, ()))
        elif isinstance(value, tuple | list):
            self.text.append(f"({len(value)}")
            for part in value:
                self.value(part)
        elif isinstance(value, Literal):
            self.value(np.asarray(value.val, getattr(value.aval, "dtype", None)))
        elif isinstance(value, ClosedJaxpr | Jaxpr):
            self.value(list(getattr(value, "consts", ())))
            self.jaxpr(value.jaxpr if isinstance(value, ClosedJaxpr) else value)
        elif hasattr(value, "__array__") and not isinstance(value, jax.core.Tracer):
            if jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
                value = jax.random.key_data(value)
            array = np.asarray(value)
            content = hashlib.sha256(array.tobytes()).hexdigest()
            self.text.append(_name(array.dtype, array.shape) + content)
        elif isinstance(value, jax.sharding.Mesh | jax.sharding.AbstractMesh):
            self.text.append(repr(value))  # every inner `jit` has one, and it is callable
        elif callable(value) or " at 0x" in repr(value) or isinstance(value, jax.core.Tracer):
            self.callbacks.append(value)
        else:
            self.text.append(repr(value))

    def jaxpr(self, jaxpr: Jaxpr) -> None:
        numbers: dict[Any, int] = {}

        def mention(variables: Sequence[Any]) -> None:
            self.text.append(f"[{len(variables)}")
            for v in variables:
                self.value(v if isinstance(v, Literal) else numbers.setdefault(v, len(numbers)))
                self.text.append(
                    _name(getattr(v.aval, "dtype", None), getattr(v.aval, "shape", ()))
                )

        mention([*jaxpr.constvars, *jaxpr.invars])
        for equation in jaxpr.eqns:
            self.operation(equation.primitive.name, equation.params)
            mention([*equation.invars, *equation.outvars])
        mention(jaxpr.outvars)
