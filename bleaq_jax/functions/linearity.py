"""Whether an operation is linear, asked of JAX's own rules so that it needs no list of them."""

from collections.abc import Collection, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from bleaq_jax import internals
from bleaq_jax.functions.tapes import Step

# JAX transposes these as if they did not round, or takes the user's word for what they do.
PRETENDERS = {"convert_element_type", "reduce_precision", "linear_call", "custom_lin", "ffi_call"}


def is_affine(step: Step, kinds: Sequence[Any], varied: Collection[int]) -> bool:
    """In the inputs at the places `varied`, together.

    JAX must be able to transpose it, which rules out a step function. That alone would pass a
    `max` that is told where its maxima are, so its derivative must not depend on them either.
    """
    name = step.primitive.name
    inner = step.bodies or internals.inner_jaxprs(step)
    if name in PRETENDERS or "callback" in name or (inner and not name.startswith("scatter")):
        return False
    places = sorted(varied)
    fixed = [i for i in range(len(kinds)) if i not in varied]

    def operation(others: Sequence[Any]) -> Any:
        def of(*moving: Any) -> list[Any]:
            given = dict(zip(fixed + places, [*others, *moving], strict=True))
            return internals.bind(step.primitive, [given[i] for i in sorted(given)], step.params)

        return of

    def derivative(point: Any, move: Any, others: Any) -> Any:
        outputs, moves = jax.jvp(operation(others), point, move)
        jax.linear_transpose(operation(others), *point)(list(map(jnp.zeros_like, outputs)))
        return moves

    point, others = (
        [jax.ShapeDtypeStruct(kinds[i].shape, kinds[i].dtype) for i in group]
        for group in (places, fixed)
    )
    try:
        jaxpr = jax.make_jaxpr(derivative)(point, point, others).jaxpr
    except Exception:  # a rule refuses in any way that it likes
        return False
    reached = set(map(id, jaxpr.invars[: len(point)]))
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    return reached.isdisjoint(map(id, jaxpr.outvars))
