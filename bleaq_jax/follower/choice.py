"""How a follower is solved, and where: the first of `WAYS` that applies to what was read.

A new kind of follower is a module with the methods of `interface.Follower`, and a row there.
"""

from collections.abc import Callable
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host import multistart, whole
from bleaq_jax.follower.host.convex import Convex
from bleaq_jax.follower.host.exact import Exact
from bleaq_jax.follower.host.games.game import Game
from bleaq_jax.follower.host.games.independent import Independent
from bleaq_jax.follower.host.interface import TOO_DENSE, Follower, NotConvex
from bleaq_jax.follower.host.own import Own
from bleaq_jax.follower.host.pessimistic import Pessimistic
from bleaq_jax.follower.host.regressed import Regressed
from bleaq_jax.follower.host.searched import Searched
from bleaq_jax.follower.host.system import System
from bleaq_jax.follower.host.tilted import Tilted
from bleaq_jax.follower.host.tree import Tree
from bleaq_jax.follower.kinds import (
    NEWTON_UP_TO,
    Reading,
    is_exact,
    is_large_and_separable,
    is_lp,
    is_proved,
    is_small_and_jumps,
    obstacle_of,
    reading_of,
    structure_in,
    suits_newton,
    unread_in,
)
from bleaq_jax.functions import players
from bleaq_jax.functions.conditions import LARGEST, layout_of
from bleaq_jax.functions.convexity import proof_of
from bleaq_jax.functions.derived import with_integers_given, with_linear_leader
from bleaq_jax.functions.lifting import owners_of
from bleaq_jax.functions.model import Convexity, Model, Traits
from bleaq_jax.functions.oracle import Oracle
from bleaq_jax.functions.structure import degrees_of
from bleaq_jax.numerics.host import lattice
from bleaq_jax.numerics.host.simplex import never
from bleaq_jax.numerics.traced.interior import MATRIX_UP_TO
from bleaq_jax.result import Check, Structure

SPARSE_ABOVE = 1000  # variables and constraints of a curved follower; an LP is sparse anyway
RESPOND_UP_TO = 3000  # variables and constraints; beyond, dense algebra is slower than a search
# The most assignments to try, where branch and bound is the other way; and where nothing is exact.
TRIED_ALL = {"traced": 2**14, "mixed": 32}
MUST_TRY_ALL = {"traced": 2**20, "black box": 2**12, "mixed": 2**12}
UNPROVED = ", and by a global search at any xu where it is not convex"


class Job(NamedTuple):
    """What a follower is built from."""

    oracle: Oracle
    halted: Callable[[], Any]
    trusting: bool
    wide: bool = False  # near ties count as ties, as a pessimist needs

    def inner(self, oracle: Oracle, wide: bool) -> Follower:
        """The follower that another one puts its questions to."""
        reading = _inner_reading(oracle.model, self.trusting)
        return way_for(reading).build(self._replace(oracle=oracle, wide=wide))


class Where(Enum):
    HOST = "on the host"
    DEVICE = "on the device"


class Way(NamedTuple):
    """Unless `needs_host`, the bounds may be traced, so only then may `applies` look at them."""

    name: str  # as the result prints it; `{obstacle}` is what kept it from an exact way
    applies: Callable[[Reading], Any]
    where: Where  # the leader's search runs
    build: Callable[[Job], Follower]  # for a leader on the host; the compiled search has its own
    inner: Callable[[Model], Model | None] = lambda _: None  # whose way is printed after the name


def _suits_multistart(read: Reading) -> bool:
    smooth = read.trusted and read.outline.differentiable and read.leader_has_slopes
    return smooth and not (read.model.features or read.inner) and multistart.suits(read.model)


def _is_for_interior(read: Reading) -> bool:
    """It has been sent to a device, or is smooth and convex and has no way on the host."""
    return bool(read.model.convex or (not read.kinked and _convexity_in(read)))


def _is_convex_under_jumps(read: Reading) -> bool:
    return is_small_and_jumps(read) and bool((found := _convexity_in(read)) and found.proved)


def _convexity_in(read: Reading) -> Convexity | None:
    """For the interior-point method, which is no match for the simplex method on an LP."""
    smooth = read.trusted and read.outline.differentiable and read.leader_has_slopes
    if not smooth or read.needs_host or is_lp(read):
        return None
    formula = read.model.lower.formula
    kinks = degrees_of(formula).kinks
    large = read.outline.m + owners_of(formula, kinks).max(initial=-1) >= MATRIX_UP_TO
    if large and (kinks or read.outline.rows > 1):
        return None
    if proof_of(read.model, lifted=True).convex:
        return Convexity(read.lp_or_qp, True, kinks)
    if read.lp_or_qp and not large:
        return Convexity(True, False, kinks)
    # It hangs on traced numbers. The rules that each solve then applies know nothing of slacks.
    return Convexity(False, False) if is_proved(read) else None


def _has_few_assignments(read: Reading) -> bool:
    if not read.whole.any():
        return False
    lower = read.model.lower
    pure = "black box" if lower.formula.tape.callbacks else "traced"
    most = (TRIED_ALL if read.lp_or_qp else MUST_TRY_ALL)[pure if read.whole.all() else "mixed"]
    return lattice.count(*(side[read.whole] for side in lower.bounds)) <= most


def _continuous_part(model: Model) -> Model | None:
    return None if all(model.traits.integer[1]) else with_integers_given(model)


def _continuous_follower(job: Job) -> Follower | None:
    part = _continuous_part(job.oracle.model)
    return None if part is None else job.inner(job.oracle.about(part), job.wide)


def _own(job: Job) -> Follower:
    return Own(job.oracle, lambda: job.inner(job.oracle, wide=False))


def _pessimistic(job: Job) -> Follower:
    return Pessimistic(job.oracle, job.halted, lambda oracle: job.inner(oracle, wide=True))


def _enumeration(job: Job) -> Follower:
    model, inner = job.oracle.model, _continuous_follower(job)
    low, high = (side[np.array(model.traits.integer[1])] for side in model.lower.bounds)
    check = Check.ENUMERATION if inner is None or inner.proves else Check.SEARCH
    return whole.Whole(
        job.oracle, job.halted, job.wide, whole.every_assignment(low, high), check, inner
    )


def _branch_and_bound(job: Job) -> Follower:
    inner = _continuous_follower(job)
    tree = Tree(Convex(System(job.oracle), job.halted), job.wide)
    return whole.Whole(job.oracle, job.halted, job.wide, tree, Check.BRANCH_AND_BOUND, inner)


def _local_search(job: Job) -> Follower:
    if not all(job.oracle.model.traits.integer[1]):
        raise ValueError(
            f"lower level: integer gives over {MUST_TRY_ALL['mixed']:,} assignments beside "
            "continuous variables, which is supported only for a linear or convex quadratic "
            "follower"
        )
    propose = whole.local_search(job.oracle, job.halted)
    return whole.Whole(job.oracle, job.halted, job.wide, propose, Check.SEARCH, None)


def _exact(job: Job) -> Exact:
    oracle, found = job.oracle, degrees_of(job.oracle.model.lower.formula).powers
    plain = not (job.wide or oracle.model.traits.multipliers)
    large = oracle.layout.size > (SPARSE_ABOVE if found.max() > 1 else LARGEST)
    sparse = plain and large and oracle.pattern is not None
    if oracle.unread and oracle.layout.size > LARGEST:
        raise NotConvex(oracle.unread)
    if not (
        sparse or oracle.layout.m <= NEWTON_UP_TO or structure_in(oracle.model) != Structure.GENERAL
    ):
        raise NotConvex(oracle.unread or TOO_DENSE)
    return Exact(oracle, job.halted, job.wide, sparse=sparse)


def _newton(job: Job) -> Exact:
    return Exact(job.oracle, job.halted, job.wide, _searched(job))


def _searched(job: Job) -> Follower:
    return Searched(job.oracle, job.halted, job.wide)


def _are_as_one(read: Reading) -> bool:
    """Followers that are not convex are better searched one by one, as a game does."""
    if not read.model.traits.independent:
        return False
    return is_exact(read) or is_proved(read) or bool(players.obstacle_to_game(read.model))


def _independent(job: Job) -> Follower:
    return Independent(job.oracle, lambda one: follower_for(one, job.halted, job.trusting))


def _game(job: Job) -> Game:
    return Game(*job[:3], lambda one, trusts: job._replace(trusting=trusts).inner(one, False))


HOST, DEVICE = Where
# What the problem asks for comes first, then exceptions, then the exact ways, then the general.
# fmt: off
WAYS = (
    Way("as one for {followers}",
        _are_as_one, HOST, _independent,
        lambda model: model._replace(kinds=(), traits=Traits(model.traits.integer))),
    Way("by Newton's method on the joint conditions of {followers}",
        lambda read: read.model.kinds, HOST, _game),
    Way("by regression on noisy samples",
        lambda read: read.model.lower.formula.tape.noisy, HOST,
        lambda job: Regressed(job.oracle, job.halted)),
    Way("once for many samples of F",
        lambda read: read.model.noisy, HOST,
        lambda job: Tilted(job.oracle, job.halted, lambda oracle: job.inner(oracle, wide=False)),
        lambda model: with_linear_leader(model, np.ones(model.lower.formula.outline.m))),
    Way("by your solver",
        lambda read: read.own_solver, HOST, _own),
    Way("once for each worst case",
        lambda read: read.pessimistic, HOST, _pessimistic, lambda model: model),
    Way("by enumeration",
        _has_few_assignments, HOST, _enumeration, _continuous_part),
    Way("by branch and bound",
        lambda read: read.whole.any() and read.lp_or_qp, HOST, _branch_and_bound),
    Way("by a local search over whole numbers; not recognised: {obstacle}",
        lambda read: read.whole.any(), HOST, _local_search),
    Way("by an interior-point method, under a search that follows jumps",
        _is_convex_under_jumps, DEVICE, _searched),
    Way("by a global search, which suits a small problem whose functions may jump",
        is_small_and_jumps, DEVICE, _searched),
    Way("by a global search, which suits a large follower without a matrix or constraints",
        is_large_and_separable, DEVICE, _searched),
    Way("as an LP by the simplex method",
        is_lp, HOST, _exact),
    Way("as a convex QP",
        is_exact, HOST, _exact),
    Way("by Newton's method, as it is proved convex",
        is_proved, HOST, _exact),
    Way("by an interior-point method from many starts; not proved convex: {obstacle}",
        _suits_multistart, HOST, lambda job: multistart.Multistart(job.oracle, job.halted)),
    Way("by Newton's method, checked by a search; not proved convex: {obstacle}",
        suits_newton, HOST, _newton),
    Way("by a global search; not recognised: {obstacle}",
        lambda read: read.needs_host, HOST, _searched),
    Way("by an interior-point method{unless}",
        _is_for_interior, DEVICE, _searched),
    Way("by a global search; not recognised: {obstacle}",
        lambda read: True, DEVICE, _searched),
)
# fmt: on


def way_for(reading: Reading) -> Way:
    may_host = reading.needs_host or (reading.trusted and not reading.model.convex)
    return next(w for w in WAYS if (may_host or w.where == DEVICE) and w.applies(reading))


def solves_on_host(model: Model, trusting: bool) -> bool:
    """This never looks at the bounds, so they may be traced."""
    return bool(model.features) or way_for(reading_of(model, trusting)).where == HOST


def with_convexity(model: Model) -> Model:
    """The model for a compiled search, which then stands in for a way on the host."""
    if model.features:
        return model
    read = reading_of(model, True)
    way = way_for(read)
    suits = way.where == HOST or way.applies in (_is_for_interior, _is_convex_under_jumps)
    return model._replace(convex=_convexity_in(read)) if suits else model


def convexity_in(model: Model) -> Convexity | None:
    return _convexity_in(reading_of(model, True))


def responds_on_host(model: Model, local: bool) -> bool:
    """One answer of a convex follower is exact there. From a `local` start, so is any in a
    polyhedron."""
    read = reading_of(model, trusting=model.upper.bounds[0].dtype.itemsize == 8)
    suits = read.lp_or_qp or (local and read.continuous and read.polyhedral) or is_proved(read)
    return suits and read.leader_has_slopes and layout_of(model).size <= RESPOND_UP_TO


def exact_for(oracle: Oracle, local: bool) -> Exact:
    """The follower of `responds_on_host`, now that `xu` and the data are known."""
    read, job = reading_of(oracle.model, True), Job(oracle, never, True)
    if read.lp_or_qp or is_proved(read):
        return _exact(job)
    if local and read.polyhedral:
        return _newton(job)
    raise NotConvex


def game_for(oracle: Oracle, trusting: bool) -> Game:
    """Of independent followers too, whose joint conditions give their derivatives."""
    return _game(Job(oracle, never, trusting))


def follower_for(oracle: Oracle, halted: Callable[[], Any], trusting: bool) -> Follower:
    """For a leader on the host."""
    if name := missing_bound(oracle.model, trusting):
        raise ValueError(f"{name} needs finite bounds, unless the follower is solved as linear")
    reading = reading_of(oracle.model, trusting)._replace(needs_host=True)
    return way_for(reading).build(Job(oracle, halted, trusting))


def missing_bound(model: Model, trusting: bool = True) -> str:
    """Names a whole variable that lacks one, unless the rows of a linear follower may stand in."""
    for name, side, mask in zip(("upper", "lower"), model.sides, model.traits.integer, strict=True):
        endless = np.isinf(side.bounds[1] - side.bounds[0]) & np.array(mask, bool)
        if endless.any() and not (trusting and structure_in(model) == Structure.LINEAR):
            return f"{name} level: integer: variable {np.argmax(endless)}"
    return ""


def account_of(model: Model, doubt: str = "", hosted: bool = False, unread: str = "") -> str:
    """The result's line on how the follower is solved. A `doubt` says why it is not trusted, and
    `unread` what its oracle failed to read."""

    def named(read: Reading, way: Way) -> str:
        unproved = read.model.convex and not read.model.convex.proved
        name = way.name.replace("{unless}", UNPROVED if unproved else "")
        name = name.replace("{followers}", players.described(read.model))
        if "{obstacle}" in name:
            name = name.format(obstacle=doubt or obstacle_of(read))
        inner = way.inner(read.model)
        if inner is None:
            return name
        read = _inner_reading(inner, not doubt)
        return f"{name}, each {named(read, way_for(read))}"

    reading = reading_of(model, not doubt)._replace(needs_host=hosted or bool(model.features))
    way = way_for(reading)
    line, unread = f"{way.where.value}, {named(reading, way)}", unread or unread_in(reading)
    return line if unread in line else f"{line}; {unread}"


def _inner_reading(model: Model, trusting: bool) -> Reading:
    return reading_of(model, trusting)._replace(
        needs_host=True, own_solver=False, pessimistic=False, inner=True
    )
