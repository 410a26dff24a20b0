"""A batch of points whose black boxes get all their calls at once, so that workers can share them.

The tape is cut at each box. What lies between runs lane by lane, and only in the busy lanes. The
program is the same with any workers and with none, and so are its bits.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from bleaq_jax import internals
from bleaq_jax.functions import tapes
from bleaq_jax.functions.black_boxes import Call, Gathered


def boxes_in(tape: tapes.Tape) -> list[Any]:
    return [call.box for call in map(internals.python_of, tape.callbacks) if type(call) is Call]


def can_gather(tape: tapes.Tape) -> bool:
    """Not a box in a loop or a branch, whose calls only running it can tell."""
    calls = list(filter(None, map(_call_of, tape.body.steps)))
    return 0 < len(calls) == len(tape.callbacks) and not tape.batched


def gathered(tape: tapes.Tape, data: Any, xu: Array, xl: Array, busy: Array) -> Array:
    """The tape's outputs in each lane, and NaN in those that are not `busy`."""
    params, constants = data
    shared = tapes.slots_of(tape, constants) | dict(zip(tape.body.inputs[2:], params, strict=True))
    own = dict(zip(tape.body.inputs[:2], (xu, xl), strict=True))  # slots with a value for each lane
    steps: list[tapes.Step] = []

    def in_lanes(outputs: Sequence[Any]) -> list[Array]:
        body = tapes.Body(tuple(own), tuple(steps), tuple(outputs))
        return _where_busy(partial(tapes.replay, body, shared), list(own.values()), busy)

    for step in tape.body.steps:
        if (call := _call_of(step)) is None:
            steps.append(step)
            continue
        # `params` may be large, and need no copy for each lane.
        varies = tuple(not (isinstance(i, int) and i in shared) for i in step.inputs)
        found = iter(in_lanes([i for i, v in zip(step.inputs, varies, strict=True) if v]))
        given = [next(found) if v else shared[i] for i, v in zip(step.inputs, varies, strict=True)]
        result = jax.ShapeDtypeStruct((busy.size, *call.box.shape), call.dtype)
        own[step.outputs[0]] = internals.call_python(
            Gathered(call, varies), result, [busy, *given], "sequential"
        )
    return in_lanes(tape.body.outputs)[0]


def _call_of(step: tapes.Step) -> Call | None:
    call = internals.python_of(step.params.get("callback"))
    return call if type(call) is Call else None


def _where_busy(function: Callable[..., Any], rows: list[Array], busy: Array) -> list[Array]:
    types = jax.eval_shape(function, [row[0] for row in rows])

    def blank(_: Any) -> list[Array]:
        return [jnp.full(t.shape, jnp.nan if t.dtype.kind == "f" else 0, t.dtype) for t in types]

    return lax.map(lambda lane: lax.cond(lane[0], function, blank, lane[1]), (busy, rows))
