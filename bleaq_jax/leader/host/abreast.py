"""Descents that take their steps together, so that workers can share the calls of a solver."""

from typing import Any

import numpy as np

from bleaq_jax.follower.host.own import Own
from bleaq_jax.leader.host.descents import Context
from bleaq_jax.leader.host.modelling import better_nearby, steps_from
from bleaq_jax.leader.host.reduced import Member, ReducedProblem


def suits(reduced: ReducedProblem) -> bool:
    """It never looks at the workers, on which no answer may depend."""
    return isinstance(reduced.follower, Own) and reduced.oracle.solver_gathers


def descend(
    reduced: ReducedProblem, context: Context, starts: list[tuple], found: list[Member]
) -> None:
    """Add each descent's end to `found`, or where it has got to if the evaluations run out."""
    follower: Any = reduced.follower
    descents = [steps_from(reduced, context, *start) for start in starts]
    asked = dict(enumerate(map(next, descents)))  # by those that have not ended
    reached: dict[int, Member] = {}
    try:
        while asked:
            going = _going(reduced, context, asked, reached)
            if not going:
                return
            xu, near = zip(*(asked[i] for i in going), strict=True)
            batch = follower.respond_each(np.array(xu), [m and m.answer for m in near])
            members = reduced.members(batch)
            context.archive.extend(members)
            for i, member in zip(going, members, strict=True):
                try:
                    asked[i] = descents[i].send(member)
                    reached[i] = asked[i][1]
                except StopIteration as end:
                    reached[i] = end.value
                    del asked[i]
    finally:
        found.extend(reached[i] for i in sorted(reached))


def _going(
    reduced: ReducedProblem, context: Context, asked: dict[int, Any], reached: dict[int, Member]
) -> list[int]:
    """Those that step now. One in the basin of a better one waits to see where that ends."""
    if not reached:
        return list(asked)
    going: list[int] = []
    for i in sorted(asked, key=lambda i: reached[i].score):
        if optimum := better_nearby(reduced, reached[i], context.optima):
            reached[i] = optimum
            del asked[i]
        elif not better_nearby(reduced, reached[i], [reached[k] for k in going]):
            going.append(i)
    return going
