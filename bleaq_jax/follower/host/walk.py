"""From piece to piece: to the best point of one, then into the neighbour that its rates point to.

Where a slack and its multiplier are both 0, pieces meet. A rate tells whether the leader would
gain by letting the one that is held rise; if none would, the point is a local optimum.
"""

import zlib
from collections import deque
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.pieces import Goal, Pieces
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.numerics.host.sqp import Linear, Reached

FRUITLESS = 6  # pieces in a row without a gain. More meet only at a very degenerate vertex
PENALTIES = -0.4, 0.7  # decades, between which a leap's penalty lies
MOST_PIECES = 2000


class Known(NamedTuple):
    """Where a walk may end early."""

    pieces: Any = ()  # names of those from which one has been made
    values: Any = np.zeros(0)  # scaled values of F at which several have ended


class Walked(NamedTuple):
    z: np.ndarray
    outcome: Outcome  # INFEASIBLE if the leader's constraints were not met on the way
    # The pieces whose best point is the same from any start. A known one ends the walk early.
    route: list[int]


def walk(pieces: Pieces, z: np.ndarray, frozen: Any = False, known: Known = Known()) -> Walked:
    """Descend from an optimal answer, with the `frozen` entries of `xu` as they are."""
    return _in_two_phases(pieces, z, base_limits(pieces, z, frozen), known, None)


def break_ties(pieces: Pieces, z: np.ndarray, tolerance: float, way: Any = None) -> Walked:
    """The leader's best among the optimal answers to one `xu`. A `way` is a direction in `xl` and a
    share: then the descent starts that far towards the furthest answer in that direction.

    Multipliers below `tolerance` count as 0.
    """
    point, (low, high), held = optimal_face(pieces, z, tolerance)
    if way is not None:
        direction = np.zeros(z.size)
        direction[pieces.system.y] = way[0]
        far = furthest(pieces, point.z, (low, high), held, direction)
        if far.outcome == Outcome.OPTIMAL:
            z = z + way[1] * (far.point.z[: z.size] - z)
    return _in_two_phases(pieces, z, (low, high), Known(), held)


def furthest(
    pieces: Pieces, u: np.ndarray, base: Any, held: np.ndarray, direction: np.ndarray
) -> Reached:
    """The point of an `optimal_face` that lies furthest in a direction, whatever the leader's
    constraints say."""
    (low, high), leaders = (side.copy() for side in base), slice(pieces.size, pieces.gaps.stop)
    low[leaders], high[leaders] = -np.inf, np.inf
    goal = Goal(0, -np.pad(direction, (0, pieces.size - direction.size)))
    return pieces.solve(pieces.at(u, goal), goal, *pieces.limits((low, high), held, held))


def optimal_face(pieces: Pieces, z: np.ndarray, tolerance: float) -> tuple[Linear, Any, np.ndarray]:
    """The point, the limits that fix its `xu`, and the pairs that every optimal answer holds."""
    low, high = base_limits(pieces, z, True)
    point = pieces.at(np.append(z, np.zeros(pieces.size - z.size)), Goal(0, np.zeros(pieces.size)))
    _, idle, _ = pieces.zeros(point, tolerance)
    # What a multiplier that counts as 0 leaves unbalanced stays as it is.
    dual = pieces.pairs.dual
    kept = np.setdiff1d(dual[idle], dual[~idle])
    low[kept] = high[kept] = point.levels[kept]
    return point, (low, high), ~idle


def nearest_feasible(
    pieces: Pieces, z: np.ndarray, frozen: Any, room: float = 0.0
) -> np.ndarray | None:
    """The nearest `xu` at which some `xl` meets the constraints of both levels, and the follower's
    inequalities with `room` to spare."""
    system, none = pieces.system, np.zeros(pieces.pairs.sign.size, bool)
    low, high = base_limits(pieces, z, frozen)
    low[pieces.gradient], high[pieces.gradient] = -np.inf, np.inf
    high[pieces.gradient.stop :] -= room * ~system.is_equality
    if system.oracle.model.traits.multipliers:
        low, high = pieces.limits((low, high), none, ~none)
    else:
        low[system.layout.multipliers] = high[system.layout.multipliers] = 0
    goal = Goal(0, anchor=z[system.layout.x])
    reached = pieces.solve(pieces.at(_padded(pieces, z), goal), goal, low, high)
    return reached.point.z[: z.size] if reached.outcome == Outcome.OPTIMAL else None


def best_whole(
    pieces: Pieces, z: np.ndarray, whole: np.ndarray, frozen: Any = False
) -> np.ndarray | None:
    """The best point of a polyhedral piece at which the entries `whole` of `xu` are integers."""
    point = pieces.at(_padded(pieces, z), Goal())
    tight, *_ = pieces.zeros(point)
    limits = pieces.limits(base_limits(pieces, z, frozen), tight, tight)
    found = pieces.vertex(point.gradient, *limits, whole)
    return found.x[: z.size] if found.outcome == Outcome.OPTIMAL else None


def far_side(pieces: Pieces, z: np.ndarray, direction: np.ndarray) -> np.ndarray | None:
    """Where a polyhedral piece ends, as far as `xu` can go in this direction."""
    point, cost = pieces.at(_padded(pieces, z), Goal()), np.zeros(pieces.size)
    tight, *_ = pieces.zeros(point)
    cost[pieces.system.layout.x] = -direction
    found = pieces.vertex(
        cost, *pieces.limits(base_limits(pieces, z, direction == 0), tight, tight)
    )
    return found.x[: z.size] if found.outcome == Outcome.OPTIMAL else None


def leap(pieces: Pieces, z: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
    """A distant `xu` for polyhedral pieces: the best if complementarity is only penalised.

    This is a step of the penalty alternating direction method (Kleinert and Schmidt, 2021), with
    a random penalty on each pair.
    """
    point, pairs = pieces.at(_padded(pieces, z), Goal()), pieces.pairs
    levels, (tight, idle, _) = point.levels, pieces.zeros(point)
    slack = pairs.sign * (levels[pairs.primal] - pairs.limit)
    multiplier = np.maximum(pairs.dual_sign * levels[pairs.dual], 0)
    noise = rng.exponential(size=slack.size) * 10 ** rng.uniform(*PENALTIES)
    weights = np.zeros(levels.size)
    np.add.at(weights, pairs.primal, pairs.sign * multiplier * noise)
    # A variable with two bounds may change sides, so its gradient has no sign to penalise.
    single = np.bincount(pairs.dual, minlength=levels.size)[pairs.dual] == 1
    np.add.at(weights, pairs.dual, pairs.dual_sign * slack * noise * single)
    cost = point.gradient + weights[: pieces.size] + weights[pieces.size :] @ pieces.constant[0]
    found = pieces.vertex(
        cost, *pieces.limits(base_limits(pieces, z), tight & ~tight, single | tight | idle)
    )
    return found.x[: z.size] if found.outcome == Outcome.OPTIMAL else None


def _padded(pieces: Pieces, z: np.ndarray) -> np.ndarray:
    if pieces.system.layout.slacks:
        z = pieces.system.leader(z, tighten=True)[0]
    return np.append(z, np.zeros(pieces.size - z.size))


def base_limits(
    pieces: Pieces, z: np.ndarray, frozen: Any = False
) -> tuple[np.ndarray, np.ndarray]:
    """Those that every piece has, with the `frozen` entries of `xu` as they are."""
    low, high, x = pieces.low.copy(), pieces.high.copy(), pieces.system.layout.x
    low[x], high[x] = np.where(frozen, z[x], low[x]), np.where(frozen, z[x], high[x])
    return low, high


def _in_two_phases(pieces: Pieces, z: np.ndarray, base: Any, known: Known, face: Any) -> Walked:
    """Down F. If the first piece misses the leader's feasible set, first towards that."""
    point, rows = pieces.at(_padded(pieces, z), Goal()), pieces.constraints
    route: list[int] = []
    if not (np.isfinite(point.value) and np.isfinite(point.rows).all()):
        return Walked(z, Outcome.UNDEFINED, route)
    first = _descend(pieces, point, Goal(), base, face, known, route)
    if first[1] != Outcome.INFEASIBLE:
        return Walked(first[0].z[: z.size], first[1], route)
    levels, route = point.levels[rows], []
    excess = levels - np.clip(levels, base[0][rows], base[1][rows])
    if (np.abs(excess) > tolerances.ACTIVE * pieces.spans(point)[rows]).any():
        (low, high), cost, u = (side.copy() for side in base), np.zeros(pieces.size), point.z.copy()
        low[pieces.excess], high[pieces.excess] = np.minimum(excess, 0), np.maximum(excess, 0)
        cost[pieces.excess], u[pieces.excess] = np.sign(excess), excess
        goal = Goal(0, cost)
        point, _ = _descend(pieces, pieces.at(u, goal), goal, (low, high), face, Known(), [])
        if point.value > tolerances.ACTIVE:
            return Walked(point.z[: z.size], Outcome.INFEASIBLE, route)
        point = pieces.at(_padded(pieces, point.z[: z.size]), Goal())
        point, outcome = _descend(pieces, point, Goal(), base, face, known, route)
        if outcome != Outcome.INFEASIBLE:
            return Walked(point.z[: z.size], outcome, route)
    return Walked(point.z[: z.size], Outcome.OPTIMAL, [])  # feasible, but no piece could be solved


def _descend(
    pieces: Pieces, point: Linear, goal: Goal, base: Any, face: Any, known: Known, route: list[int]
) -> tuple[Linear, Outcome]:
    """With a `face`, only the leader's kinks change sides, unless it takes the multipliers."""
    tight, _idle, closed = pieces.zeros(point)
    roaming = face is None or pieces.system.oracle.model.traits.multipliers
    queue = deque([(tight if face is None else face, one_of_each(pieces, closed))])
    tried: set[Any] = set()
    fruitless, outcome = 0, Outcome.INFEASIBLE
    while queue and fruitless < FRUITLESS and len(tried) < MOST_PIECES and not pieces.halted():
        active, sides = queue.popleft()
        start = point
        if active.dtype != bool:
            start, active = _exchange(pieces, point, goal, base, active)
        marks = active.tobytes() + sides.tobytes()
        name = zlib.crc32(marks) << 31 | zlib.adler32(marks) >> 1
        if name in tried:
            continue
        tried.add(name)
        leading = not fruitless
        if leading and name in known.pieces:
            route.append(name)
            return point, Outcome.OPTIMAL
        low, high = pieces.limits(base, active, active)
        low[pieces.gaps] = np.where(sides, 0, -np.inf)
        reached, fruitless = pieces.solve(start, goal, low, high), fruitless + 1
        if reached.outcome == Outcome.UNBOUNDED:
            return reached.point, reached.outcome
        if reached.outcome != Outcome.OPTIMAL:
            continue
        gain = point.value - reached.point.value if outcome == Outcome.OPTIMAL else np.inf
        if gain < -tolerances.ACTIVE * (1 + abs(point.value)):  # other multipliers are other prices
            continue
        route += [name] * (leading and reached.convex)
        if gain > 1e2 * tolerances.GAIN * (1 + abs(point.value)):
            queue, fruitless = deque(), 0
        point, outcome = reached.point, Outcome.OPTIMAL
        ended = np.abs(known.values - point.value) <= tolerances.EXACT * (1 + abs(point.value))
        if ended.any() or (not goal.weight and point.value <= tolerances.EXACT):
            break
        queue += _neighbours(pieces, reached, active, sides, roaming)
    return point, outcome


def _neighbours(
    pieces: Pieces, reached: Reached, active: Any, sides: Any, roaming: bool
) -> list[tuple[np.ndarray, np.ndarray]]:
    point, rates, pairs = reached.point, reached.rates, pieces.pairs
    tight, idle, closed = pieces.zeros(point)
    least = tolerances.ACTIVE * np.abs(point.gradient).max()
    gain = -np.where(active, pairs.sign * rates[pairs.primal], pairs.dual_sign * rates[pairs.dual])
    wanted = (gain > least) & roaming
    # A kink changes sides where the leader would leave the gap that holds it, and another is shut.
    leaving = sides & (rates[pieces.gaps] > least)
    turned = one_of_each(pieces, closed * np.where(leaving, 1, 2 + sides))
    found = []
    if (wanted & tight & idle).any() or (turned != sides).any():
        found.append((active ^ (wanted & tight & idle), turned))
    if (wanted & tight & idle).any():
        # Ties of an LP may need many pairs to change at once: all one way, or all the other.
        found += [(~idle, turned), (tight, turned)]
    if pieces.polyhedral and (wanted & ~idle).any() and (tight & idle & ~active).any():
        found.append((np.where(wanted & active, gain, 0), turned))
    if pieces.flat and not pieces.polyhedral and (held_back := wanted & active & ~idle).any():
        # The leader may get what it wants only at a tie that lies elsewhere, and has no volume.
        found.append((active & (np.arange(gain.size) != np.argmax(gain * held_back)), turned))
    return found


def _exchange(
    pieces: Pieces, point: Linear, goal: Goal, base: Any, gains: Any
) -> tuple[Linear, Any]:
    """Multipliers are not unique where more constraints are tight than need be. Find those that
    spare the constraints which the leader `gains` by leaving, and their piece."""
    pairs, (tight, *_), weights = pieces.pairs, pieces.zeros(point), np.zeros(point.levels.size)
    np.add.at(weights, pairs.dual, pairs.dual_sign * gains)
    low, high = pieces.limits(base, tight & ~tight, tight)
    held = slice(pieces.system.layout.v.stop)
    low[held] = high[held] = point.z[held]
    low[pieces.size : pieces.gaps.stop], high[pieces.size : pieces.gaps.stop] = -np.inf, np.inf
    found = pieces.vertex(
        weights[: pieces.size] + weights[pieces.size :] @ pieces.constant[0], low, high
    )
    if found.outcome == Outcome.OPTIMAL:
        point = pieces.at(
            np.append(
                found.x[: pieces.system.layout.s.start], point.z[pieces.system.layout.s.start :]
            ),
            goal,
        )
    return point, ~pieces.zeros(point)[1]


def one_of_each(pieces: Pieces, merit: np.ndarray) -> np.ndarray:
    """For each of the leader's kinks, its gap of the greatest merit."""
    owners, chosen = pieces.system.owners, np.zeros(merit.size, bool)
    if merit.size:
        order = np.lexsort((-merit.astype(int), owners))
        chosen[order[np.unique(owners[order], return_index=True)[1]]] = True
    return chosen
