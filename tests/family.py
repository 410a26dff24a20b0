"""Many small problems behind one compiled program: `params` picks the problem and its units."""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import bleaq_jax as bq


class Member(NamedTuple):
    """Functions take `(x, y)`; constraints return lists. A box is a (low, high) per variable."""

    F: Callable
    f: Callable
    xbox: list
    ybox: list
    best: float | bq.Status  # the optimal F, or the status that the run must end with
    G: Callable | None = None  # the leader's inequalities
    g: Callable | None = None
    H: Callable | None = None  # the leader's equalities
    h: Callable | None = None


ROLES = ("F", "G", "H", "f", "g", "h")


def smooth_switch(branches):
    """`lax.switch`, differentiated inside each branch: JAX's own rule grows with their square."""
    slopes = cache(lambda: smooth_switch([jax.jacrev(branch) for branch in branches]))

    @jax.custom_jvp
    def switch(index, z):
        return lax.switch(index, branches, z)

    @switch.defjvp
    def _(primals, tangents):
        return switch(*primals), jnp.sum(slopes()(*primals) * tangents[1], axis=-1)

    return switch


class Family:
    """Smaller members are padded with fixed variables and with constraints that always hold."""

    def __init__(self, members):
        self.members = members
        self.dims = [max(len(m[side]) for m in members.values()) for side in (2, 3)]
        self.functions = {role: self._switch(role) for role in ROLES}

    def problem(self, name, *, scale=None, shift=None, stretch=(1.0, 1.0)):
        """`scale` and `shift` change functions by role; `stretch` the variables of each level."""
        member = self.members[name]
        stretch = [np.broadcast_to(s, d) * 1.0 for s, d in zip(stretch, self.dims, strict=True)]
        params = {
            "index": list(self.members).index(name),
            "scale": dict.fromkeys(ROLES, 1.0) | (scale or {}),
            "shift": dict.fromkeys(ROLES, 0.0) | (shift or {}),
            "stretch": stretch,
        }
        levels = []
        for box, factor, roles in zip(member[2:4], stretch, (ROLES[:3], ROLES[3:]), strict=True):
            bounds = np.array(box + [(0, 0)] * (factor.size - len(box)), float).T * factor
            objective, ineq, eq = (self.functions[role] for role in roles)
            levels.append(bq.Level(objective, tuple(bounds), ineq, eq))
        return bq.Problem(*levels, params)

    def _switch(self, role):
        def values(member, x, y):
            function = getattr(member, role)
            returned = function(x[: len(member.xbox)], y[: len(member.ybox)]) if function else []
            return returned if isinstance(returned, list) else [returned]

        ones = [np.ones(dim) for dim in self.dims]
        with np.errstate(all="ignore"):
            size = max(len(values(member, *ones)) for member in self.members.values())
        filler = [-1.0 if role in "Gg" else 0.0] * size

        def branch(member):
            n = self.dims[0]
            return lambda z: jnp.array((values(member, z[:n], z[n:]) + filler)[:size], float)

        distinct = {getattr(member, role): branch(member) for member in self.members.values()}
        table = [list(distinct).index(getattr(member, role)) for member in self.members.values()]
        switch = smooth_switch(list(distinct.values()))

        @jax.jit  # so that Python runs it once, and not at every solve
        def function(xu, xl, params):
            point = jnp.concatenate([xu / params["stretch"][0], xl / params["stretch"][1]])
            value = switch(jnp.array(table)[params["index"]], point)
            return value * params["scale"][role] + params["shift"][role]

        return function if size else None
