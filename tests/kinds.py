"""One small problem for each way in which a bilevel solver goes wrong, with its exact optimum."""

from math import inf

import jax.numpy as jnp
from family import Member as M

from bleaq_jax import Status

UNIT, SIGNED, WIDE, FREE = [(0, 1)], [(-1, 1)], [(-5, 5)], [(-inf, inf)]


def well(y, centre, width):
    return -jnp.exp(-(((y - centre) / width) ** 2))


def near(x, y):
    """With `follow`, the optimum is 2 at x = y = 2."""
    return (x[0] - 1) ** 2 + (y[0] - 3) ** 2


def follow(x, y):
    return (y[0] - x[0]) ** 2


# fmt: off
LINES = {
    "smooth": M(near, follow, WIDE, WIDE, 2),
    "linear follower": M(
        lambda x, y: x[0] - 3 * y[0], lambda x, y: y[0], [(0, 10)], [(0, 10)], -14,
        g=lambda x, y: [2 * x[0] - 2 - y[0], y[0] - x[0] - 2],  # y = 2x - 2, up to x = 4
    ),
    "redundant constraints": M(
        near, follow, WIDE, WIDE, 4, g=lambda x, y: [y[0] - 1, 3 * y[0] - 3, y[0] ** 3 - 1]
    ),
    "feasible set shrinks to a point": M(
        lambda x, y: y[0] - x[0], lambda x, y: -y[0], WIDE, WIDE, -1,
        g=lambda x, y: [y[0] + x[0] - 1, x[0] - 1 - y[0]],
    ),
    "feasible set closes like a root": M(
        lambda x, y: -x[0], lambda x, y: y[0], WIDE, WIDE, -1,
        g=lambda x, y: [x[0] ** 2 + y[0] ** 2 - 1],
    ),
    "follower is rarely feasible": M(
        near, follow, WIDE, WIDE, 2.99**2 + 0.99**2, g=lambda x, y: [jnp.abs(x[0] - 4) - 0.01]
    ),
    "two basins, and the leader likes the worse": M(
        lambda x, y: (x[0] - 0.3) ** 2 + y[0],
        lambda x, y: jnp.minimum((y[0] - 2) ** 2, (y[0] + 2) ** 2 + 1e-3), SIGNED, WIDE, 2,
    ),
    "narrow basin": M(
        lambda x, y: (x[0] - 0.3) ** 2 + y[0],
        lambda x, y: jnp.minimum((y[0] + 2) ** 2, 1e4 * (y[0] - 3) ** 2 - 1), SIGNED, WIDE, 3,
    ),
    "narrow basin that moves": M(
        lambda x, y: x[0] ** 2 + y[0],
        lambda x, y: 0.01 * y[0] ** 2 * (y[0] < 1.5) + 0.0225 * (y[0] >= 1.5)
        + well(y[0], 3 + x[0], 0.01), SIGNED, WIDE, 2.75,
    ),
    "ripples": M(
        lambda x, y: (x[0] - 1) ** 2 - (y[0] - x[0]) ** 2,
        lambda x, y: (y[0] - x[0]) ** 2 - 10 * jnp.cos(6 * (y[0] - x[0])), WIDE, [(-9, 9)], 0,
    ),
    "kink": M(near, lambda x, y: jnp.abs(y[0] - x[0]), WIDE, WIDE, 2),
    "cusp": M(near, lambda x, y: jnp.sqrt(jnp.abs(y[0] - x[0])), WIDE, WIDE, 2),
    "no curvature": M(near, lambda x, y: (y[0] - x[0]) ** 4, WIDE, WIDE, 2),
    "even less curvature": M(near, lambda x, y: (y[0] - x[0]) ** 6, WIDE, WIDE, 2),
    "flat set": M(
        near, lambda x, y: jnp.maximum(jnp.abs(y[0] - x[0]) - 1, 0), WIDE, WIDE, 0.5
    ),
    "flat set with smooth edges": M(
        near, lambda x, y: jnp.maximum(jnp.abs(y[0] - x[0]) - 1, 0) ** 2, WIDE, WIDE, 0.5
    ),
    "indifferent follower": M(near, lambda x, y: x[0], WIDE, WIDE, 0),
    "separate ties": M(near, lambda x, y: (y[0] ** 2 - x[0] ** 2) ** 2, [(-5, -0.5)], WIDE, 8),
    "only one tie suits the leader": M(
        near, lambda x, y: (y[0] ** 2 - 4) ** 2, WIDE, WIDE, 25, G=lambda x, y: [y[0]]
    ),
    "only part of a flat set suits the leader": M(
        near, lambda x, y: x[0], WIDE, WIDE, 4, G=lambda x, y: [y[0] - 1, 0.999 - y[0]]
    ),
    "flat at one xu only": M(
        lambda x, y: x[0] + 4 * (y[0] - 0.3) ** 2, lambda x, y: (x[0] - 0.37) * y[0],
        UNIT, SIGNED, 0.37,
    ),
    "separate ties at one xu only": M(
        lambda x, y: y[0] + x[0],
        lambda x, y: jnp.minimum((y[0] - 0.5) ** 2, (y[0] + 0.5) ** 2 + (x[0] - 0.37) ** 2),
        UNIT, SIGNED, -0.13,
    ),
    "follower jumps at the optimum": M(
        lambda x, y: x[0] ** 2 + y[0], lambda x, y: (x[0] - 0.4) * y[0], SIGNED, SIGNED, -0.84
    ),
    "leader constrains the follower's variable": M(
        near, follow, WIDE, WIDE, 4, G=lambda x, y: [y[0] - 1]
    ),
    "leader's feasible set is thin": M(
        near, follow, WIDE, WIDE, 2.999**2 + 0.999**2, G=lambda x, y: [(y[0] - 4) ** 2 - 1e-6]
    ),
    "leader has many basins": M(
        lambda x, y: (x[0] - 1) ** 2 + 10 - 10 * jnp.cos(7 * (y[0] - 1)), follow, WIDE, WIDE, 0
    ),
    "leader has a narrow basin": M(
        lambda x, y: jnp.minimum((x[0] + 2) ** 2, 100 * (y[0] - 3) ** 2 - 1), follow, WIDE, WIDE, -1
    ),
    "leader jumps": M(
        lambda x, y: near(x, y) + 5 * (x[0] > 1.5), follow, WIDE, WIDE, 2.5
    ),
    "leader has steps": M(
        lambda x, y: jnp.floor(jnp.abs(3 * x[0] - 4)) + 0 * y[0], follow, WIDE, WIDE, 0
    ),
    "fixed leader": M(near, follow, [(1, 1)], WIDE, 4),
    "fixed follower": M(near, follow, WIDE, [(1, 1)], 4),
    "far outside the start region": M(
        lambda x, y: (x[0] - 300) ** 2 + (y[0] + 604) ** 2, lambda x, y: (y[0] + 2 * x[0]) ** 2,
        FREE, FREE, 3.2,
    ),
    "far along a line": M(
        lambda x, y: -x[0] - y[0], lambda x, y: -y[0], [(0, inf)], [(0, inf)], -1200,
        G=lambda x, y: [x[0] - 400], g=lambda x, y: [y[0] - 2 * x[0]],
    ),
    "follower is NaN in places": M(
        lambda x, y: (x[0] - 1) ** 2 + (y[0] - 3) ** 2,
        lambda x, y: y[0] - x[0] * jnp.log(y[0]), [(0.1, 5)], WIDE, 2,
    ),
    "leader is NaN in places": M(
        lambda x, y: near(x, y) + 0 * jnp.sqrt(1.5 - x[0]), follow, WIDE, WIDE, 2.5
    ),
    "follower is infinite in places": M(
        near, lambda x, y: jnp.where(y[0] > 1, inf, follow(x, y)), WIDE, WIDE, 4
    ),
    "gradient is NaN in places": M(
        near, lambda x, y: follow(x, y) + jnp.where(y[0] > 4, 0 * jnp.sqrt(y[0] - 4), 0),
        WIDE, WIDE, 2,
    ),
    "follower is unbounded for some xu": M(
        lambda x, y: (x[0] + 1) ** 2 + y[0], lambda x, y: x[0] * y[0], WIDE, [(0, inf)], 1
    ),
    "follower is unbounded": M(near, lambda x, y: y[0], WIDE, FREE, Status.LOWER_UNBOUNDED),
    "follower only approaches its floor": M(
        near, lambda x, y: -jnp.tanh(y[0]), WIDE, [(0, inf)], Status.LOWER_UNBOUNDED
    ),
    "follower reaches its floor for some xu": M(  # from x = 1 on, at y = 1 - log(x - 1) or later
        lambda x, y: jnp.abs(x[0] - 2) + y[0],
        lambda x, y: jnp.maximum(jnp.exp(1 - y[0]) - jnp.maximum(x[0] - 1, 0), 0),
        [(0, 2)], [(0, inf)], 1,
    ),
    "far optimum": M(lambda x, y: (x[0] / 1e10 - 1) ** 2, lambda x, y: y[0] ** 2, FREE, WIDE, 0),
    "far end of a finite box": M(
        lambda x, y: -x[0] / 1e13, lambda x, y: y[0] ** 2, [(0, 1e13)], WIDE, -1
    ),
    "endless tie": M(lambda x, y: y[0], lambda x, y: x[0], WIDE, FREE, Status.UPPER_UNBOUNDED),
    "leader is unbounded": M(lambda x, y: y[0], follow, FREE, FREE, Status.UPPER_UNBOUNDED),
    "follower is infeasible": M(
        near, follow, WIDE, WIDE, Status.LOWER_INFEASIBLE, g=lambda x, y: [y[0] ** 2 + 1]
    ),
    "leader is infeasible": M(
        near, follow, WIDE, WIDE, Status.UPPER_INFEASIBLE, G=lambda x, y: [x[0] + 1 - y[0]]
    ),
    "follower is never finite": M(near, lambda x, y: jnp.nan * y[0], WIDE, WIDE, Status.NOT_FINITE),
    "leader is never finite": M(lambda x, y: jnp.nan * y[0], follow, WIDE, WIDE, Status.NOT_FINITE),
}


def apart(x, y):
    """With `copy`, the optimum is 4 at x = y = (2, 0)."""
    return jnp.sum((x - jnp.array([1, 1])) ** 2 + (y - jnp.array([3, -1])) ** 2)


def copy(x, y):
    return jnp.sum((y - x) ** 2)


PLANES = {
    "smooth": M(apart, copy, WIDE * 2, WIDE * 2, 4),
    "follower's equality": M(  # y = (t, -t) for t = (x0 - x1) / 2
        apart, copy, WIDE * 2, WIDE * 2, 6, h=lambda x, y: [y[0] + y[1]]
    ),
    "redundant equalities": M(
        apart, copy, WIDE * 2, WIDE * 2, 6, h=lambda x, y: [y[0] + y[1], 2 * y[0] + 2 * y[1]]
    ),
    "follower on a circle": M(
        lambda x, y: jnp.sum((x - jnp.array([3, 4])) ** 2 + (y - jnp.array([1.8, 2.4])) ** 2),
        lambda x, y: -x @ y, [(0.5, 5)] * 2, WIDE * 2, 4, h=lambda x, y: [y @ y - 1],
    ),
    "leader's equality on the follower's variables": M(
        apart, copy, WIDE * 2, WIDE * 2, 8, H=lambda x, y: [y[0] + y[1]]
    ),
    "leader's equality picks from a flat set": M(
        apart, lambda x, y: (y[0] - x[0]) ** 2, WIDE * 2, WIDE * 2, 4,
        H=lambda x, y: [y[1] - x[1]],
    ),
    "flat valley": M(apart, lambda x, y: (y[0] + y[1] - x[0]) ** 2, WIDE * 2, WIDE * 2, 1 / 3),
    "ring of ties": M(
        lambda x, y: jnp.sum((x - 1) ** 2) + (y[0] - 3) ** 2 + (y[1] - 4) ** 2,
        lambda x, y: (y @ y - x[0] ** 2) ** 2, [(0.5, 5)] * 2, WIDE * 2, 8,
    ),
    "face of a linear program": M(
        apart, lambda x, y: -y[0] - y[1], WIDE * 2, WIDE * 2, 1 / 3,
        g=lambda x, y: [y[0] + y[1] - x[0]],
    ),
    "kinks across the axes": M(
        apart,
        lambda x, y: jnp.abs(y[0] + y[1] - x[0] - x[1]) + 3 * jnp.abs(y[0] - y[1] - x[0] + x[1]),
        WIDE * 2, WIDE * 2, 4,
    ),
    "largest of several": M(apart, lambda x, y: jnp.max(jnp.abs(y - x)), WIDE * 2, WIDE * 2, 4),
    "lasso": M(  # y is x shrunk by 1
        apart, lambda x, y: copy(x, y) / 2 + jnp.sum(jnp.abs(y)), WIDE * 2, WIDE * 2, 5.5
    ),
    "a cone written as a difference of squares": M(  # y = max(x - 1, 0) twice
        lambda x, y: (x[0] - 1.5) ** 2 + 2 * y[0], lambda x, y: y[0] ** 2 / 2 + y[0] - x[0] * y[1],
        [(0, 5)], [(0, 10), (-10, 10)], 0.25, g=lambda x, y: [y[1] ** 2 - y[0] ** 2],
    ),
    "a cone written as a norm": M(
        lambda x, y: (x[0] - 1.5) ** 2 + 2 * y[0], lambda x, y: y[0] ** 2 / 2 + y[0] - x[0] * y[1],
        WIDE, [(0, 10), (-10, 10)], 0.25, g=lambda x, y: [jnp.sqrt(y[1] ** 2) - y[0]],
    ),
    "one or the other": M(
        lambda x, y: x[0] + 4 * y[1], lambda x, y: (y[0] - x[0]) ** 2 + (y[1] - 1.5) ** 2,
        [(0, 3)], [(0, 5)] * 2, 1.5, h=lambda x, y: [y[0] * y[1]],
    ),
    "curved valley": M(
        lambda x, y: (x[0] - 1) ** 2 + (x[1] - 2) ** 2 + (y[1] - 1) ** 2,
        lambda x, y: 100 * (y[1] - y[0] ** 2) ** 2 + (y[0] - x[0]) ** 2, WIDE * 2, WIDE * 2, 0,
    ),
    "narrow basin": M(
        lambda x, y: jnp.sum((x - 1) ** 2 + y),
        lambda x, y: jnp.minimum(jnp.sum((y + 2) ** 2), 100 * jnp.sum((y - 3) ** 2) - 1),
        WIDE * 2, WIDE * 2, 6,
    ),
    "leader has many basins": M(
        lambda x, y: jnp.sum((x - 1) ** 2 + 10 - 10 * jnp.cos(6 * (y - 1))), copy,
        WIDE * 2, WIDE * 2, 0,
    ),
    "leader jumps along a slope": M(
        lambda x, y: apart(x, y) + 9 * (y[0] + y[1] > 1), copy, WIDE * 2, WIDE * 2, 5
    ),
    "follower's feasible set ends on a circle": M(
        lambda x, y: -3 * x[0] - 4 * x[1] + y[0], lambda x, y: y[1] ** 2 - y[0], WIDE * 2, WIDE * 2,
        -5, g=lambda x, y: [y[0] + x @ x - 1, -y[0]],
    ),
    "tolls": M(  # a unit of flow takes a toll road (1 + x0, 2 + x1) or a free one (6)
        lambda x, y: -x @ y, lambda x, y: (x[0] - 5) * y[0] + (x[1] - 4) * y[1],
        [(0, 10)] * 2, [(0, 0.6)] * 2, -4.6, g=lambda x, y: [y[0] + y[1] - 1],
    ),
    "mixed ranges": M(
        lambda x, y: apart(x * jnp.array([1e3, 1e-3]), y * jnp.array([1e-3, 1e3])),
        lambda x, y: copy(x * jnp.array([1e3, 1e-3]), y * jnp.array([1e-3, 1e3])),
        [(-5e-3, 5e-3), (-5e3, 5e3)], [(-5e3, 5e3), (-5e-3, 5e-3)], 4,
    ),
}
# fmt: on
