"""A bound on F where both levels are linear: a tree that takes turns with the evolution.

The evolution's best prunes the tree, and its answers tighten it. The tree's points go back as
members and as starts. Turns are shared out by counts of work, so the seed decides a run.
"""

from typing import NamedTuple

import numpy as np

from bleaq_jax.follower.host import branching, primal_dual
from bleaq_jax.follower.host.alternation import Bilinear, alternated
from bleaq_jax.follower.host.exact import Exact
from bleaq_jax.follower.host.interface import row
from bleaq_jax.follower.host.linear import is_linear, linear_of
from bleaq_jax.follower.host.system import System
from bleaq_jax.follower.host.value_function import ValueFunction
from bleaq_jax.follower.host.whole import Whole
from bleaq_jax.leader.host import covering
from bleaq_jax.leader.host.descents import Context
from bleaq_jax.leader.host.reduced import NO_ANSWER, Member, ReducedProblem
from bleaq_jax.leader.host.state import State
from bleaq_jax.numerics.host import gomory
from bleaq_jax.numerics.host.mixed import NEAR, Limits, Program, Search

TURN = 1000  # units of work, at least. A larger tree takes longer turns, as each must unpack it
ANSWER = 30  # units of work: an answer with whole numbers is a tree of its own
MOST_CHANGES = 4_000_000  # in the open nodes, of 24 bytes each; then the tree rests
PROMISE = 1 / 8  # the least share of its first gap that a tree is taken to have left
SEEDS = 4  # descents or alternations after a turn
CUTS = 3  # that are added at a time
IDLE = 3  # questions in a turn that bring nothing, after which only a whole point prompts one


class Pace(NamedTuple):
    lead: float  # the tree's work before the evolution begins
    share: float  # and after that, for each unit of the evolution's


# Over whole numbers a tree often ends, and the evolution pays dearly for each answer. Over pairs it
# ends soon or never.
OVER_ANSWERS, OVER_FLOWS, OVER_PAIRS = Pace(50_000, 10), Pace(5000, 0.5), Pace(1000, 0.1)


class Relaxation(NamedTuple):
    system: System  # whose units it has
    program: Program
    pace: Pace
    exact: bool  # a tree that is searched to its end surely leaves no gap
    values: ValueFunction | None = None  # for a follower with whole numbers
    bilinear: Bilinear | None = None  # for a leader that sets prices


def relaxation_of(reduced: ReducedProblem) -> Relaxation | None:
    follower, whole = reduced.core, isinstance(reduced.core, Whole)
    if not (isinstance(follower, Whole | Exact) and (whole or reduced.certified)):
        return None
    if not is_linear(oracle := follower.oracle):
        return None
    if reduced.exact and not (reduced.exact.pieces.flat or _is_small_qp(reduced.exact)):
        return None
    if oracle.counter.left < 10 * (oracle.layout.size + oracle.layout.n * reduced.constraints):
        return None  # reading the matrices would take too much of the budget
    system = reduced.exact.system if reduced.exact else System(oracle)
    if (linear := linear_of(system)) is None:
        return None
    priced = bool(linear.products.any())
    if not whole:
        if (found := primal_dual.program_of(linear)) is None:
            return None
        pace = OVER_FLOWS if priced and found[0].steps.any() else OVER_PAIRS
        return Relaxation(system, found[0], pace, not priced, bilinear=found[1])
    if priced or linear.gradient[:, : linear.low.size].nnz:
        return None
    values = ValueFunction(linear)
    exact = bool(linear.whole[: linear.n][values.links.any(axis=0)].all())
    program = values.program
    if isinstance(program.matrix, np.ndarray) and not values.bars.nnz:
        program = gomory.tightened(program)
    return Relaxation(system, program, OVER_ANSWERS if exact else OVER_PAIRS, exact, values)


def _is_small_qp(follower: Exact) -> bool:
    """Descents over a QP end so soon that a tree pays only where it ends too."""
    return follower.pieces.linear and branching.is_small(follower.pieces)


def is_due(relaxation: Relaxation, state: State) -> bool:
    """A tree that has closed most of its gap gets more than its share."""
    tree, (lead, share) = state.tree, relaxation.pace
    if not len(tree.nodes) or len(tree.changes) > MOST_CHANGES:
        return False
    best = state.elite.value / relaxation.system.leader_scales[0]
    first = best - tree.root
    left = max((best - tree.bound) / first, PROMISE) if 0 < first < np.inf else 1
    return bool(tree.work * left < lead + share * state.work)


def turn(
    reduced: ReducedProblem,
    relaxation: Relaxation,
    state: State,
    context: Context,
    found: list[Member],
) -> tuple[State, np.ndarray]:
    """Also returns rows of `xu` from which a descent is worth its cost."""
    system, program, tree = relaxation.system, relaxation.program, state.tree
    if not tree.work and len(state.guesses):
        found += reduced.solve(state.guesses, None, context.rng)
    rules = ByPairs(reduced, system, context.rng, found)
    if relaxation.values:
        rules = ByAnswers(rules, relaxation.values, state)
    for member in (state.elite, *state.population, *found):
        rules.heed(member)
    search = Search(program, rules, tree, context.halted)
    tree = search.run(max(TURN, len(tree.nodes), min(tree.work, program.low.size)))
    floor = max(search.rounded(tree.bound) * system.leader_scales[0], state.coverage.floor)
    state = state._replace(tree=tree, coverage=state.coverage._replace(floor=floor))
    if isinstance(rules, ByAnswers):
        tree = tree._replace(work=tree.work + ANSWER * len(rules.asked))
        return state._replace(tree=tree, answers=rules.known), state.guesses[:0]
    if not search.points or tree.bound >= rules.cutoff or context.halted():
        return state, state.guesses[:0]
    count = SEEDS if relaxation.bilinear else min(SEEDS, len(search.points))
    points = np.array(search.points)[np.arange(count) * len(search.points) // count]
    if not relaxation.bilinear:
        return state, rules.xu_at(points)
    for point in alternated(program, relaxation.bilinear, points, context.rng, context.halted):
        rules.examine(point, program.low, program.high)
    return state, state.guesses[:0]


class ByPairs:
    """The rules of a program that says it all, so that each of its points is a pair."""

    def __init__(
        self, reduced: ReducedProblem, system: System, rng: np.random.Generator, found: list[Member]
    ) -> None:
        self.reduced, self.system, self.rng, self.found = reduced, system, rng, found
        self.cutoff = np.inf

    def heed(self, member: Member) -> None:
        if np.isfinite(member.value):
            wanted = member.value - self.reduced.margin(member.value) / 2
            self.cutoff = min(self.cutoff, wanted / self.system.leader_scales[0])

    def xu_at(self, points: np.ndarray) -> np.ndarray:
        x = self.system.layout.x
        xu = self.reduced.clip(points[..., x] * self.system.units[x])
        return np.where(self.reduced.whole, np.round(xu) + 0.0, xu)

    def narrow(self, low: np.ndarray, high: np.ndarray) -> None:
        pass

    def cuts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        return None

    def examine(self, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[Limits]:
        self.found.append(covering.member_at(self.reduced, x[: self.system.layout.size], self.rng))
        self.heed(self.found[-1])
        return []


class ByAnswers(ByPairs):
    """Those of the high-point relaxation: the follower is asked where no known answer will do."""

    def __init__(self, plain: ByPairs, values: ValueFunction, state: State) -> None:
        super().__init__(plain.reduced, plain.system, plain.rng, plain.found)
        none = np.zeros((0, self.system.layout.m))
        self.values, self.known = (
            values,
            state.answers if len(state.answers.y) else values.known(none),
        )
        self.added: set[bytes] = set()  # the answers whose cuts the LP has
        self.asked: set[bytes] = set()  # the `xu` that the follower has answered
        self.idle = 0

    def heed(self, member: Member) -> None:
        super().heed(member)
        if member.violation < NO_ANSWER:
            y = member.answer.xl / self.system.units[self.system.y]
            self.known = self.values.with_answer(self.known, y)

    def narrow(self, low: np.ndarray, high: np.ndarray) -> None:
        self.values.narrow(self.known, low, high)

    def cuts(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
        broken = self.values.broken(self.known, x)
        if not broken.size and (y := self.values.greedy(x)) is not None:
            self.known = self.values.with_answer(self.known, y)
            broken = self.values.broken(self.known, x)
        new = [k for k in broken[:CUTS] if self.known.y[k].tobytes() not in self.added]
        self.added.update(self.known.y[k].tobytes() for k in new)
        return self.values.rows(self.known, np.array(new)) if new else None

    def examine(self, x: np.ndarray, low: np.ndarray, high: np.ndarray) -> list[Limits]:
        k, xu, cutoff = self.values.refutation(self.known, x), self.xu_at(x), self.cutoff
        counts = x[:-1][self.values.linear.whole]
        wanted = self.idle < IDLE or (np.abs(counts - np.round(counts)) <= NEAR).all()
        if k is None and wanted and xu.tobytes() not in self.asked:
            self.asked.add(xu.tobytes())
            answer = row(self.reduced.follower.respond(xu[None], None, self.rng), 0)
            self.found.append(self.reduced.member(answer, vouched=True))
            self.heed(self.found[-1])
            k = self.values.refutation(self.known, x)
            self.idle += k is None and self.cutoff == cutoff
        return [] if k is None else self.values.split(self.known, k, x, (low, high))
