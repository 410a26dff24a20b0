"""When the leader has seen enough: as soon as one of `RULES` holds.

Both drivers ask after each generation. A rule is a function of `Progress`, written with `&` and
`|` so that it can be traced. A new fact is filled in by `host/state.py` and `traced/schedule.py`.
An enumeration is not put to the rules: it ends when every point has been tried.
"""

from typing import Any, NamedTuple

from bleaq_jax.numerics.arrays import namespace

CONFIRMATIONS = 3  # restarts that must end at the best optimum
FRUITLESS = 8  # or restarts in a row that find no better one
LONG_SEARCH = 6000  # units of work, after which a search settles for less evidence
LONE = 3  # times as much of either, for a best optimum that nothing has confirmed
SAMPLE = 24  # distinct optima. Fewer come mostly from random starts, which breeding soon beats
LITTLE = 0.02  # of |F|: what may then be left to gain


class Restarts(NamedTuple):
    number: Any = 0  # of those begun
    confirmed: Any = 0  # those that ended at the best optimum, since it was found
    fruitless: Any = 0  # those that have ended since then


class Progress(NamedTuple):
    """What a driver tells the rules. Each field is a scalar; values of F are minimised."""

    best: Any  # F of the best feasible pair, in the user's units; else infinite
    hits: Any  # descents from different starts that ended there
    gain_left: Any  # an estimate of how far below it the optimum lies; infinite if there is none
    covered: Any  # a bound, or a visit to every point, has left nothing to look at
    agreed: Any  # descents have stopped finding new optima, so no restart is needed
    restarts: Restarts
    work: Any  # LPs and QPs solved, weighted by their size; 0 on the device
    gained_at: Any  # the work when the best pair last moved to a better basin
    distinct: Any = 0  # optima that descents have ended at; 0 on the device


def is_covered(progress: Progress) -> Any:
    return progress.covered


def descents_agree(progress: Progress) -> Any:
    return progress.agreed


def restarts_agree(progress: Progress) -> Any:
    return progress.restarts.confirmed >= CONFIRMATIONS


def restarts_are_fruitless(progress: Progress) -> Any:
    fruitless = progress.restarts.fruitless
    return (fruitless >= FRUITLESS) & is_confirmed(progress) | (fruitless >= LONE * FRUITLESS)


def long_search_has_stalled(progress: Progress) -> Any:
    """A long search may end if most of its work has brought nothing, or its last part and little
    is left to gain."""
    late, idle = (progress.work > share * progress.gained_at for share in (1.2, 3))
    estimated = progress.gain_left < float("inf")
    backed = _is_repeated(progress) | _has_little_left(progress) & (progress.distinct >= SAMPLE)
    long = (progress.work >= LONG_SEARCH) & backed | (progress.work >= LONE * LONG_SEARCH)
    return long & estimated & (idle | late & _has_little_left(progress))


RULES = is_covered, descents_agree, restarts_agree, restarts_are_fruitless, long_search_has_stalled


def has_seen_enough(progress: Progress) -> Any:
    enough = False
    for rule in RULES:
        enough = enough | rule(progress)
    return enough


def is_confirmed(progress: Progress) -> Any:
    """Whether more speaks for the best optimum than that nothing better has turned up. Without
    that, a search that ends is no success."""
    return progress.covered | progress.agreed | _is_repeated(progress) | _has_little_left(progress)


def after_restart(restarts: Restarts, gained: Any, at_best: Any) -> Restarts:
    """Book one that has ended: whether the best optimum is new, and whether it ended there."""
    xp = namespace(gained)
    confirmed = xp.where(gained, 0, restarts.confirmed) + at_best
    return Restarts(restarts.number, confirmed, xp.where(gained, 0, restarts.fruitless + 1))


def _is_repeated(progress: Progress) -> Any:
    return (progress.hits >= 2) | (progress.restarts.confirmed >= 2)


def _has_little_left(progress: Progress) -> Any:
    return (progress.gain_left <= LITTLE * abs(progress.best)) & (abs(progress.best) < float("inf"))
