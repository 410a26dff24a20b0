"""A random change of variables for SMD1-8 that keeps the boxes, and keeps Ψ exact and inside them.

Plain SMD rewards any bias towards zero or towards the axes, and its l1 ignores the leader.
"""

from typing import NamedTuple

import numpy as np

from bleaq_jax.suites.case import Namespace, Vector
from bleaq_jax.suites.smd_formulas import WIDE, Blocks, Link

_FREQUENCY = 0.3  # l1's optimum swings through about one period of a sine across the leader's box


class Transform(NamedTuple):
    """The problem's `params`, so that another seed compiles nothing."""

    centre: Vector  # (n,), the optimal xu
    u1_rotation: Vector  # (n - r, n - r)
    u2_mixing: Vector  # (r, r), applied to u2 inside the link
    link_offset: Vector  # (r,), added to d
    l1_rotation: Vector  # (m - r, m - r)
    l1_centre: Vector  # (m - r,)
    l1_coupling: Vector  # (m - r, n)
    l2_shift: Vector  # (r,)


class _Room(NamedTuple):
    """How far a problem's link can be moved before Ψ leaves the box of l2."""

    u2_centre: tuple[float, float]
    reach: float | None  # the largest rotated u2 that l2 can answer; None: no room to rotate
    link_offset: tuple[float, float] = (0.0, 0.0)
    l2_shift: tuple[float, float] = (0.0, 0.0)


# Shifting l2 would leave the domain of tan and log, so those links are offset instead. An offset
# would remove the zero curvature at the optimum of SMD5 and SMD8, so polynomial links are shifted.
_LOG_ROOM = _Room((0.2, 0.6), None, link_offset=(-0.6, -0.2))
_ROOM = {
    1: _Room((0.5, 2.0), 1e4, link_offset=(0.2, 0.8)),
    2: _LOG_ROOM,
    3: _Room((0.5, 2.0), 300.0, link_offset=(0.2, 0.8)),
    4: _Room((0.1, 0.2), None, link_offset=(0.05, 0.1)),
    5: _Room((0.5, 2.0), 6.0**2, l2_shift=(1.0, 2.0)),
    6: _Room((0.5, 2.0), 6.0, l2_shift=(1.0, 2.0)),
    7: _LOG_ROOM,
    8: _Room((0.5, 2.0), 6.0**3, l2_shift=(1.0, 2.0)),
}


def draw(number: int, n: int, m: int, seed: int) -> Transform:
    """The transform of SMD `number` at n+m variables for one seed."""
    rng, room, r = np.random.default_rng(seed), _ROOM[number], n // 2
    u2_centre = rng.uniform(*room.u2_centre, r)
    mixing = np.eye(r)
    if room.reach is not None:
        mixing = _rotation(rng, r)
        corners = [mixing * (side - u2_centre) for side in WIDE]
        farthest = max(np.maximum(*corners).sum(1).max(), -np.minimum(*corners).sum(1).min())
        mixing *= min(1.0, room.reach / farthest)
    return Transform(
        centre=np.concatenate([_off_zero(rng, n - r), u2_centre]),
        u1_rotation=_rotation(rng, n - r),
        u2_mixing=mixing,
        link_offset=rng.uniform(*room.link_offset, r),
        l1_rotation=_rotation(rng, m - r),
        l1_centre=_off_zero(rng, m - r),
        l1_coupling=rng.normal(0.0, _FREQUENCY / np.sqrt(n), (m - r, n)),
        l2_shift=rng.uniform(*room.l2_shift, r),
    )


def blocks(
    xp: Namespace, link: Link, l1_best: float, xu: Vector, xl: Vector, t: Transform
) -> Blocks:
    """The plain problem's point that (xu, xl) stands for; its follower wants l1 = `l1_best`."""
    r, moved = xu.size // 2, xu - t.centre
    u2, l2 = moved[-r:], xl[-r:] - t.l2_shift
    l1 = t.l1_rotation @ (xl[:-r] - _l1_response(xp, xu, t)) + l1_best
    d = _link_target(xp, link, u2, t) - link.follower(xp, l2)
    return Blocks(t.u1_rotation @ moved[:-r], u2, l1, l2, d)


def response(xp: Namespace, link: Link, t: Transform, xu: Vector) -> Vector:
    """Ψ of the transformed problem."""
    xu = xp.asarray(xu)
    target = _link_target(xp, link, (xu - t.centre)[-(xu.size // 2) :], t)
    return xp.concatenate([_l1_response(xp, xu, t), link.inverse(xp, target) + t.l2_shift])


def _l1_response(xp: Namespace, xu: Vector, t: Transform) -> Vector:
    return t.l1_centre + xp.sin(t.l1_coupling @ xu)


def _link_target(xp: Namespace, link: Link, u2: Vector, t: Transform) -> Vector:
    return link.leader(xp, t.u2_mixing @ u2) + t.link_offset


def _off_zero(rng: np.random.Generator, size: int) -> np.ndarray:
    """Clear of zero and of the box's ends, even after a sine is added."""
    return rng.choice([-1.0, 1.0], size) * rng.uniform(1.5, 3.5, size)


def _rotation(rng: np.random.Generator, size: int) -> np.ndarray:
    """An orthogonal matrix; the signs make it uniform, and the same under every LAPACK."""
    orthogonal, triangle = np.linalg.qr(rng.normal(size=(size, size)))
    return orthogonal * np.sign(np.diag(triangle))
