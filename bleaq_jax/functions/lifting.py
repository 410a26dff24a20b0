"""A formula with a variable of its own in place of each kink, which the user never sees.

`t = max(a, b)` becomes `a - t <= 0` and `b - t <= 0`; these rows are the kink's gaps. That is a
relaxation, so an optimum at which the formula has the same value is an optimum of the formula.
So is `t = floor(a)` as `t - a <= 0` and `a - 1 - t <= 0`, which is exact if `t` is a whole number.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.functions import tapes
from bleaq_jax.functions.model import Formula

OPEN = 1e-8  # a step's open end is closed this far inside
# How far a rounded number may lie above its term, and how far below.
REACH = {"floor": (0, 1 - OPEN), "ceil": (1 - OPEN, 0), "round": (0.5 - OPEN, 0.5 - OPEN)}


class Lifted(NamedTuple):
    outputs: Array  # the formula's own rows
    gaps: Array  # at most 0; for a true value, one of each variable's is 0
    slacks: Array  # the new variables


def owners_of(formula: Formula, kinks: tuple[int, ...]) -> np.ndarray:
    """For each gap, the new variable that it belongs to."""
    tape, owners, start = formula.tape, [np.zeros(0, int)], 0
    for step in (tape.body.steps[number] for number in kinks):
        shape = tape.types[step.outputs[0]].shape
        own = start + np.arange(math.prod(shape)).reshape(shape)
        if step.primitive.name.startswith("reduce"):
            spread = np.expand_dims(own, step.params["axes"])
            spread = np.broadcast_to(spread, tape.types[step.inputs[0]].shape)
            owners += [spread.ravel()] * (1 if _signed_term(tape, kinks, step) is None else 2)
        else:
            owners += [own.ravel()] * 2
        start += own.size
    return np.concatenate(owners)


def whole_slacks(formula: Formula, kinks: tuple[int, ...]) -> np.ndarray:
    """Which of the new variables stand for rounded numbers."""
    steps = [formula.tape.body.steps[number] for number in kinks]
    sizes = np.array([formula.tape.types[step.outputs[0]].size for step in steps], int)
    return np.repeat(np.array([step.primitive.name in REACH for step in steps], bool), sizes)


def _signed_term(tape: tapes.Tape, kinks: tuple[int, ...], step: tapes.Step) -> int | None:
    """The slot that a kink takes with both signs: that of an `abs`, or of a `max` of one that has
    no slack of its own."""
    if step.primitive.name != "reduce_max":
        return step.inputs[0] if step.primitive.name == "abs" else None
    for number, maker in enumerate(tape.body.steps):
        if maker.outputs == step.inputs and maker.primitive.name == "abs" and number not in kinks:
            return maker.inputs[0] if tape.types[maker.inputs[0]].dtype.kind == "f" else None
    return None


def lifted(
    formula: Formula,
    kinks: tuple[int, ...],
    data: Any,
    xu: Array,
    xl: Array,
    slacks: Array | None,
    omitted: tuple[tuple[int, int], ...] = (),
) -> Lifted:
    """Without `slacks`, each takes its kink's true value. Steps take `omitted` slots as 0."""
    tape, (params, constants) = formula.tape, data
    slots = tapes.slots_of(tape, constants) | dict(
        zip(tape.body.inputs, [xu, xl, *params], strict=True)
    )
    gaps, used, start = [jnp.zeros(0)], [jnp.zeros(0)], 0
    for number, step in enumerate(tape.body.steps):
        if number not in kinks:
            zeros = {slot: jnp.zeros_like(slots[slot]) for at, slot in omitted if at == number}
            slots.update(
                zip(step.outputs, tapes.apply(step, slots | zeros if zeros else slots), strict=True)
            )
            continue
        name, terms = step.primitive.name, tapes.fetch(step.inputs, slots)
        kind = tape.types[step.outputs[0]]
        if slacks is None:
            (value,) = tapes.apply(step, slots)
        else:
            value = slacks[start : start + kind.size].reshape(kind.shape).astype(kind.dtype)
        spread = jnp.expand_dims(value, step.params.get("axes", ()))
        if (signed := _signed_term(tape, kinks, step)) is not None:
            terms = [slots[signed], -slots[signed]]
        if name in REACH:
            (above, below), (term,), terms = REACH[name], terms, []
            gaps += [jnp.ravel(value - term - above), jnp.ravel(term - value - below)]
        for term in terms:
            gaps.append(jnp.ravel(spread - term if name.endswith("min") else term - spread))
        slots[step.outputs[0]], start = value, start + kind.size
        used.append(value.ravel())
    (outputs,) = tapes.fetch(tape.body.outputs, slots)
    return Lifted(jnp.asarray(outputs), jnp.concatenate(gaps), jnp.concatenate(used))


def limits_of(gradient: np.ndarray, rows: np.ndarray, owners: np.ndarray, count: int) -> np.ndarray:
    """Which of the first `count` rows may be held as equalities, as `abs(y) - 1 <= 0` may.

    Such a row is all that keeps some slack from moving off its kink. Left free, that slack would
    make ties and pieces that mean nothing. `rows` has the constant slopes of the rows and the gaps
    in the slacks, and `gradient` says of each slack whether it is in the objective.
    """
    gaps, loosening = np.arange(-owners.size, 0), np.zeros(gradient.size)
    loosening[owners] = -np.sign(rows[gaps, owners])
    others = rows * loosening
    others[gaps, owners] = 0
    private = ~gradient & (np.count_nonzero(others, axis=0) == 1)
    alone = np.count_nonzero(others[:count], axis=1) == 1
    return (others[:count, private] > 0).any(axis=1) & alone
