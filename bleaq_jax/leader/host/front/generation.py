"""One generation of the search for a front: a batch of offspring, then a few descents.

The archive is kept much denser than the front that is returned, since only a dense one shows
where the front breaks. Its holes are filled by points between neighbours, which cost one lane of a
batch each. A hole that those leave open gets a descent, and if that fails too it is a break.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.leader import breeding
from bleaq_jax.leader.host import variation
from bleaq_jax.leader.host.front.aims import Aimed, Pair
from bleaq_jax.leader.host.front.archive import Archive
from bleaq_jax.leader.host.generation import ENUMERATED
from bleaq_jax.leader.host.state import MEMBERS
from bleaq_jax.numerics.host import lattice, spread

# Each has two values: for a follower that is cheap, and for one that is expensive.
BROODS = 8, 2  # aims that breed in a generation, each one cycle of children
FILLS = 192, 32  # points between neighbours in a generation
LEAPS = 256, 8  # points in a generation that look for other parts of the front
FINE = 0.08, 0.2  # spacings: a place that is further from every pair gets such a point

WIDE = 0.4  # spacings: a place that stays further from every pair gets a descent
PROBES = 2  # descents in a generation that owe nothing to the archive's best
HOLES = 8  # descents in a generation into holes
FINEST_PROBE = 1e-4  # of the box


class Hole(NamedTuple):
    """A ball in which a descent has found no part of the front."""

    values: np.ndarray
    radius: float


class Scene(NamedTuple):
    """What a generation goes by."""

    aimed: Aimed
    archive: Archive
    others: list[Pair]  # the last offspring, dominated or not, and the least infeasible pair
    spacing: float  # of the front that is wanted
    rng: np.random.Generator


def can_enumerate(aimed: Aimed) -> bool:
    low, high = (side[: aimed.n] for side in aimed.reduced.box[:2])
    return not aimed.moving.any() and lattice.count(low, high) <= ENUMERATED


def survey(aimed: Aimed, rng: np.random.Generator) -> Iterator[list[Pair]]:
    """The first batches: every point of a leader that has few, or else random ones."""
    reduced, size, whole = aimed.reduced, FILLS[True], can_enumerate(aimed)
    if whole:
        low, high = (side[: aimed.n] for side in reduced.box[:2])
        xu = lattice.points(low, high, np.arange(lattice.count(low, high)))
    else:
        drawn = variation.random_points(reduced, FILLS[False], rng)
        xu = np.vstack([variation.landmarks(reduced), drawn])[: len(drawn)]
    for first in range(0, len(xu), size):
        some = xu[first : first + size]
        yield aimed.solve(some, np.zeros((len(some), aimed.count)), None, rng)
        if aimed.halted() or (aimed.expensive and not whole):
            return


def offspring(scene: Scene) -> list[Pair]:
    """Children for a few aims and points between neighbours, all in one batch."""
    aimed, archive, _, spacing, rng = scene
    expensive = aimed.expensive
    aims = _random_aims(scene, BROODS[expensive])
    xu = [_brood(scene, aim) for aim in aims]
    aims = np.repeat(aims, breeding.CYCLE, axis=0)
    if archive.pairs:
        xu.append(_leaps(scene, LEAPS[expensive]))
        aims = np.vstack([aims, _random_aims(scene, LEAPS[expensive])])
    if len(archive.pairs) > 1:
        places, starts, _ = _open_places(scene, FINE[expensive] * spacing)
        xu.append(starts[: FILLS[expensive]])
        aims = np.vstack([aims, aimed.frame.aim_at(archive.values_at(places[: len(xu[-1])]))])
    near = archive.best_for(aimed, aims[0]) if archive.pairs else None
    return aimed.solve(np.vstack(xu), aims, near, rng)


def probes(scene: Scene, number: int) -> Iterator[Pair]:
    """Descents from independent starts and from children, which find other basins. The first
    are for the ends."""
    aimed, archive, _, _, rng = scene
    aims = aimed.ends if number == 1 else _random_aims(scene, PROBES)
    starts = variation.random_points(aimed.reduced, 2 * len(aims), rng)[number % 2 :: 2]
    if number > 1:
        starts[-1] = _brood(scene, aims[-1])[rng.integers(breeding.CYCLE)]
    for aim, xu in zip(aims, starts, strict=True):
        yield aimed.descend(xu, aim, None, archive.pairs, rng)


def to_the_ends(scene: Scene) -> Iterator[Pair]:
    aimed, archive = scene[:2]
    for aim in aimed.ends if archive.pairs else ():
        best = archive.best_for(aimed, aim)
        if best.aim is None or (best.aim != aim).any():
            yield improved(scene, best, aim)


def into_holes(scene: Scene, holes: list[Hole]) -> Iterator[Pair]:
    """The widest first. Each that stays empty joins the `holes`, and is not tried again."""
    aimed, archive, _, spacing, rng = scene
    if len(archive.pairs) < 2:
        return
    places, starts, room = _open_places(scene, WIDE * spacing)
    flat = spread.flattened(places)

    def seen_from(values: np.ndarray) -> np.ndarray:
        return np.linalg.norm(flat - spread.flattened(archive.frame.scaled(values)), axis=1)

    for hole in holes:
        room[seen_from(hole.values) < hole.radius] = 0
    for _ in range(HOLES):
        if not room.max(initial=0) > WIDE * spacing:
            return
        i = room.argmax()
        hole = Hole(archive.values_at(places[i]), room[i] + WIDE * spacing / 2)
        aim = aimed.frame.aim_at(hole.values)
        best = archive.best_for(aimed, aim)
        for xu in (starts[i], best.answer.xu):  # the best may be a saddle, as the ends often are
            yield (pair := aimed.descend(xu, aim, best, archive.pairs, rng))
            stands = pair.violation == 0 and not (archive.values < pair.values).all(axis=1).any()
            if stands and seen_from(pair.values)[i] < room[i] / 2:
                room = np.minimum(room, seen_from(pair.values))
                break
        else:
            holes.append(hole)
            room[seen_from(hole.values) < hole.radius] = 0


def improved(scene: Scene, start: Pair, aim: np.ndarray) -> Pair:
    """By a descent for this aim, or else as it was."""
    aimed = scene.aimed
    end = aimed.descend(start.answer.xu, aim, start, scene.archive.pairs, scene.rng)
    before, after = aimed.frame.achievement(np.array([start.values, end.values]), aim)
    if end.violation == 0 and after <= before + aimed.reduced.margin(before):
        return end
    return start._replace(aim=aim)


def _random_aims(scene: Scene, count: int) -> np.ndarray:
    """At pairs of the archive, and now and then at an end."""
    aimed, archive, _, _, rng = scene
    ends = aimed.ends[rng.integers(len(aimed.ends), size=count)]
    if len(archive.pairs) < 2:
        return ends
    aims = aimed.frame.aim_at(archive.values[rng.integers(len(archive.pairs), size=count)])
    return np.where(rng.uniform(size=(count, 1)) < 1 / 3, ends, aims)


def _brood(scene: Scene, aim: np.ndarray) -> np.ndarray:
    """The children of a population that is ranked for one aim."""
    aimed, archive, others, _, rng = scene
    parents = [archive.best_for(aimed, aim)] if archive.pairs else others[-1:]
    for group in (archive.pairs or others, others):
        parents += [group[i] for i in rng.integers(len(group), size=MEMBERS // 2)]
    scores = aimed.frame.achievement(np.array([pair.values for pair in parents]), aim)
    order = np.lexsort((scores, np.array([pair.violation for pair in parents])))
    units = aimed.reduced.encode(np.array([parents[i].answer.xu for i in order]))
    draw = rng.uniform(size=(breeding.DRAWS + aimed.n, breeding.CYCLE))
    kinds, ranks = np.arange(breeding.CYCLE), np.arange(len(order))
    children, _ = breeding.children(units[:, : aimed.n], ranks, kinds, draw, FINEST_PROBE)
    return aimed.reduced.decode(np.hstack([children, units[: len(children), aimed.n :]]))


def _leaps(scene: Scene, count: int) -> np.ndarray:
    """The parts of a broken front often differ in one variable, or continue each other's line. So
    half of these are optima with one variable drawn anew, and half lie on a line through two."""
    aimed, archive, _, _, rng = scene
    optima = [pair for pair in archive.pairs if pair.settled]
    units = aimed.reduced.encode(np.array([pair.answer.xu for pair in optima or archive.pairs]))
    first, second = units[rng.integers(len(units), size=(2, count))]
    drawn = np.arange(units.shape[1]) == rng.integers(aimed.n, size=(count, 1))
    redrawn = np.where(drawn, rng.uniform(size=(count, 1)), first)
    apart = np.where(aimed.frozen, 0, second - first)
    length = np.abs(apart).max(axis=1, keepdims=True)
    along = first + rng.uniform(-1, 1, (count, 1)) * apart / np.where(length > 0, length, 1)
    return aimed.reduced.decode(np.where(np.arange(count)[:, None] % 2 * length, along, redrawn))


def _open_places(scene: Scene, least: float) -> tuple[Any, Any, Any]:
    """Places between neighbours with more than the `least` room around them; the `xu` that lies
    as far between the neighbours' own; and that room."""
    aimed, archive, _, _, rng = scene
    points, reduced = archive.points, aimed.reduced
    first, second, share = spread.between(points, 2 * FILLS[0], 2 * least, rng)
    places = points[first] + share * (points[second] - points[first])
    room = spread.nearest(spread.flattened(places), spread.flattened(points))[0]
    units, free = reduced.encode(np.array([p.answer.xu for p in archive.pairs])), room > least
    xu = reduced.decode(units[first] + share * (units[second] - units[first]))
    return places[free], xu[free], room[free]
