"""Which loops and branches hide an LP or a QP, and are better recorded in another form."""

from collections.abc import Iterator, Sequence
from typing import Any

from bleaq_jax.functions.cases import TRUTH, is_total

UNROLLED_UP_TO = 600  # steps in all, as each is compiled on its own
COUNTED_UP_TO = 1000  # rounds, as a derivative keeps the values of each
CURVES = {"cos", "exp", "logistic", "sin", "tanh"}
SWITCHES = {"abs", "max", "min", "reduce_max", "reduce_min", *TRUTH}


def steps_in(bodies: Sequence[Any]) -> Iterator[Any]:
    for step in (step for body in bodies for step in body.steps):
        yield step
        yield from steps_in(step.bodies)


def hides_kinks(step: Any, types: Sequence[Any]) -> bool:
    """Whether it is short, and made of polynomials and kinks. Only those outside get slacks."""
    inner = list(steps_in(step.bodies))
    if not 0 < len(inner) * step.params.get("length", 1) <= UNROLLED_UP_TO:
        return False
    plain = all(
        (is_total(s) or s.primitive.name == "div") and s.primitive.name not in CURVES for s in inner
    )
    switched = (i for s in inner if s.primitive.name in SWITCHES for i in s.inputs)
    return plain and any(isinstance(i, int) and types[i].dtype.kind == "f" for i in switched)


def rounds_of(step: Any) -> int | None:
    """Of a `while_loop` that only counts up from one literal whole number to another."""
    (test, body), params = step.bodies, step.params
    if len(test.steps) != 1 or test.outputs != test.steps[0].outputs:
        return None
    (compare,), carry = test.steps, test.inputs[params["cond_nconsts"] :]
    counter = compare.inputs[0] if compare.primitive.name in ("lt", "le") else None
    if not (isinstance(counter, int) and counter in carry):
        return None
    place = carry.index(counter) - len(carry)
    for count in body.steps:
        if count.primitive.name == "add" and count.outputs[0] == body.outputs[place]:
            numbers = map(_whole, (step.inputs[place], compare.inputs[1], count.inputs[1]))
            start, stop, stride = numbers
            if count.inputs[0] != body.inputs[place] or start is None or stop is None or not stride:
                return None
            rounds = len(range(start, stop + (compare.primitive.name == "le"), stride))
            return rounds if stride > 0 and rounds <= COUNTED_UP_TO else None
    return None


def _whole(source: Any) -> int | None:
    """Narrower types are left out, as they may wrap around."""
    if isinstance(source, int) or source.aval.dtype.name not in ("int32", "int64"):
        return None
    return int(source.val) if abs(int(source.val)) < 2**30 else None
