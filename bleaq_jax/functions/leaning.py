"""A formula whose slope at each kink is a mixture of both sides' slopes, in given shares.

Values stay as they are. A share is 1 where its kink's gap is positive and 0 where that is negative,
and on the kink it may be anything between. So a point at which some such shares make the slope
vanish is stationary in the sense of Clarke (1983), whichever way the kinks bend.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from bleaq_jax.functions import tapes
from bleaq_jax.functions.model import Formula
from bleaq_jax.functions.structure import kinks_in_xl


def count_of(formula: Formula) -> int:
    """Of its shares. The largest of k numbers takes k - 1."""
    types, count = formula.tape.types, 0
    for step in (formula.tape.body.steps[number] for number in kinks_in_xl(formula)):
        size = types[step.outputs[0]].size
        count += types[step.inputs[0]].size - size if "axes" in step.params else size
    return count


def leaning(
    formula: Formula, constants: tapes.Constants, arguments: Sequence[Array], shares: Array
) -> Array:
    """The formula's rows, then a gap for each share. `arguments` are `xu`, `xl` and `params`."""
    tape, kinks, gaps = formula.tape, kinks_in_xl(formula), list[Array]()
    slots = tapes.slots_of(tape, constants) | dict(zip(tape.body.inputs, arguments, strict=True))

    def larger(a: Array, b: Array) -> Array:
        (a, b), start = jnp.broadcast_arrays(a, b), sum(gap.size for gap in gaps)
        gaps.append(jnp.ravel(a - b))
        return _larger(a, b, shares[start : start + a.size].reshape(a.shape).astype(a.dtype))

    for number, step in enumerate(tape.body.steps):
        if number not in kinks:
            slots.update(zip(step.outputs, tapes.apply(step, slots), strict=True))
            continue
        sign = -1 if step.primitive.name.endswith("min") else 1
        terms = [sign * jnp.asarray(term) for term in tapes.fetch(step.inputs, slots)]
        if axes := step.params.get("axes"):
            shape = tape.types[step.outputs[0]].shape
            rivals = jnp.moveaxis(terms[0], axes, range(len(axes))).reshape(-1, *shape)
            while half := len(rivals) // 2:  # a knockout, so that the steps are few
                winners = larger(rivals[:half], rivals[half : 2 * half])
                rivals = jnp.concatenate([winners, rivals[2 * half :]])
            slots[step.outputs[0]] = sign * rivals[0]
        else:
            slots[step.outputs[0]] = sign * larger(*[*terms, -terms[0]][:2])  # `abs` has one term
    return jnp.concatenate([*tapes.fetch(tape.body.outputs, slots), *gaps])


@jax.custom_jvp
def _larger(a: Array, b: Array, share: Array) -> Array:
    return jnp.maximum(a, b)


@_larger.defjvp
def _mixed(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    share = primals[2]
    return _larger(*primals), share * tangents[0] + (1 - share) * tangents[1]
