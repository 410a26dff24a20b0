"""A run on the host, as `init`, `step` and `result`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.follower.choice import follower_for
from bleaq_jax.follower.host.interface import answers, row
from bleaq_jax.functions.oracle import Oracle, OutOfEvaluations
from bleaq_jax.leader import closing as rules
from bleaq_jax.leader import stopping
from bleaq_jax.leader.books import Knowledge, Limits
from bleaq_jax.leader.host import closing, generation
from bleaq_jax.leader.host.descents import Context
from bleaq_jax.leader.host.optima import Coverage, Record
from bleaq_jax.leader.host.reduced import NO_ANSWER, Member, ReducedProblem
from bleaq_jax.leader.host.state import MEMBERS, Books, State
from bleaq_jax.numerics import psi
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Check, Result, Status

ROUTES, ARCHIVE = 4096, 256  # remembered
RESERVE = 0.3  # of a budget of evaluations, for the check of a follower that has no certificate


class Hosted:
    """`halted` returns the status with which to end a generation early, if it is time to."""

    def __init__(
        self, oracle: Oracle, population: int | None, halted: Callable[[], Any], trusting: bool
    ) -> None:
        self.oracle, self.halted = oracle, halted
        self.reduced = ReducedProblem(oracle, follower_for(oracle, halted, trusting))
        self.plan = generation.plan_for(self.reduced, population)
        self.certified = self.reduced.exact is not None and self.reduced.exact.examiner is None
        _ = oracle.scales  # what every run pays, before any begins
        self.reduced.follower.forget()
        self.opening = oracle.counter.counts.copy()

    def init(self, words: np.ndarray, x0: Any, limits: Limits) -> State:
        reduced, rows = self.reduced, (limits.history, 2)
        blank, outline = reduced.blank(), self.oracle.model.lower.formula.outline
        running = np.array(int(Status.RUNNING))
        books = np.full(rows, np.nan), np.zeros(rows, np.int64)
        guesses = (
            np.zeros((0, outline.n)) if x0 is None else reduced.decode(reduced.encode(x0[None]))
        )
        pairs = blank.answer.xu, blank.answer.xl, blank.answer.multipliers, blank.upper
        return State(
            run=Books(words, limits, self.opening, 0, 0, *books, running, running, False),
            guesses=guesses[np.isfinite(guesses).all(axis=1)],
            population=(blank,) * MEMBERS,
            elite=blank,
            champion=blank,
            previous=blank,
            lower=np.full(outline.rows, np.nan),
            gap=np.nan,
            check=Check.NONE,
            setbacks=0,
            seen=np.zeros(len(Outcome), bool),
            optima=Record(np.zeros(0), np.zeros(0, int)),
            coverage=Coverage(),
            restarts=stopping.Restarts(),
            stale=0,
            work=0.0,
            gained_at=0.0,
            finished=False,
            routes=(np.zeros(0, np.int64), np.zeros((0, 2))),
            archive=tuple(np.zeros((0, part.size)) for part in pairs),
            psi=psi.blank("linear", np.zeros((1, outline.n)), np.zeros((1, outline.m))),
            radius=0.0,
        )

    def step(self, state: State) -> State:
        """One generation, or the close of the run."""
        run, counter = state.run, self.oracle.counter
        if run.generation >= run.limits.generations and not state.finished:
            run = _cut(run, Status.BUDGET_SPENT)
        state = state._replace(run=run._replace(rounds=run.rounds + 1))
        rng = np.random.default_rng([*run.words.tolist(), int(run.rounds)])
        counter.counts, counter.limit = run.counts.copy(), int(run.limits.evaluations)
        counter.work = float(state.work)
        self.reduced.follower.forget()
        with np.errstate(all="ignore"):
            closes = state.finished or run.cut != Status.RUNNING
            state = self._close(state, rng) if closes else self._search(state, rng)
        return state._replace(run=self._recorded(state))

    def result(self, state: State) -> Result:
        return closing.report(self.reduced, state)

    def knowledge(self, state: State) -> Knowledge:
        members = [m for m in (state.elite, *state.population) if not np.isnan(m.upper[0])] or [
            state.elite
        ]
        xu, xl = (np.array([member.answer[i] for member in members]) for i in (0, 1))
        run, rows = state.run, slice(int(state.run.generation))
        return Knowledge(xu, xl, run.generation, run.history[rows], run.spending[rows], run.counts)

    def resume(self, state: State, known: Knowledge) -> State:
        """The known members become the first starts."""
        run, rows = state.run, min(len(known.history), state.run.limits.history)
        history, spending = run.history.copy(), run.spending.copy()
        history[:rows], spending[:rows] = known.history[:rows], known.spending[:rows]
        run = run._replace(history=history, spending=spending, counts=run.counts + known.counts)
        run = run._replace(rounds=known.generations, generation=known.generations)
        return state._replace(
            run=run, guesses=np.clip(known.xu, self.reduced.box.low, self.reduced.box.high)
        )

    def _search(self, state: State, rng: np.random.Generator) -> State:
        reduced, context, before = self.reduced, self._context(state, rng), state
        found: list[Member] = []
        state = self._generation(state, context, found)
        solved = [m for m in found if not np.isnan(m.upper).all() or m.violation > 0]
        seen = state.seen | np.isin(list(Outcome), [member.answer.outcome for member in solved])
        state, work = (
            self._with_elite(state._replace(seen=seen), solved, rng),
            self.oracle.counter.work,
        )
        gained_at = work if reduced.beats(state.elite, before.elite) else state.gained_at
        state = state._replace(work=work, gained_at=gained_at)
        rule = stopping.is_covered if self.plan.enumerated else stopping.has_seen_enough
        enough = rule(state.progress) and state.run.cut == Status.RUNNING
        lost = state.elite.value == -np.inf or state.setbacks >= rules.MOST_SETBACKS
        # Restarts are independent, and a route to a refuted optimum would go on being counted.
        if (state.restarts.number, state.setbacks) != (before.restarts.number, before.setbacks):
            context.routes.clear()
        return _remembering(state._replace(finished=bool(enough or lost)), context)

    def _context(self, state: State, rng: np.random.Generator) -> Context:
        names, scores = (part.tolist() for part in state.routes)
        return Context(
            rng=rng,
            halted=self.halted,
            best=state.elite,
            routes=dict(zip(names, map(tuple, scores), strict=True)),
            archive=self._archived(state),
            optima=[member for member in state.population if member.violation == 0],
            usual=state.optima.usual,
            edges=[],
        )

    def _generation(self, state: State, context: Context, found: list[Member]) -> State:
        """One, within the budget that the check leaves."""
        counter, limit = self.oracle.counter, self.oracle.counter.limit
        counter.limit -= 4 * self.oracle.layout.size + 8 if self.certified else RESERVE * limit
        try:
            state = generation.generation(self.reduced, self.plan, state, context, found)
            cut = self.halted()
        except OutOfEvaluations:
            cut = Status.BUDGET_SPENT
        counter.limit = limit
        run = state.run._replace(generation=state.run.generation + 1)
        return state._replace(run=_cut(run, cut) if cut else run)

    def _with_elite(self, state: State, members: list[Member], rng: np.random.Generator) -> State:
        """A certificate is cheap, so no member becomes the elite without one."""
        try:
            for member in sorted(members, key=lambda member: member.score):
                if not member.score < state.elite.score and not np.isnan(state.elite.upper[0]):
                    break
                if self.certified and np.isfinite(member.value):
                    state, kept = closing.checked(self.reduced, state, member, rng)
                    if state.champion is not kept or self.reduced.beats(member, kept):
                        state = self._forgotten(state)
                        continue
                    member = kept
                return self._with_answer(state._replace(elite=member))
        except OutOfEvaluations:
            return state._replace(run=_cut(state.run, Status.BUDGET_SPENT))
        return state

    def _forgotten(self, state: State) -> State:
        """Drop the optima that are better than the champion. An enumeration has none to add."""
        champion = state.champion
        real = state.optima.values >= champion.value - abs(champion.value) * 1e-7 - 1e-7
        complete = state.coverage.complete and self.plan.enumerated
        state = state._replace(
            optima=Record(*(part[real] for part in state.optima)),
            coverage=state.coverage._replace(agreed=False, complete=complete),
            restarts=state.restarts._replace(confirmed=0, fruitless=0),
        )
        if champion.score < state.elite.score:
            return self._with_answer(state._replace(elite=champion))
        return state

    def _with_answer(self, state: State) -> State:
        """Evaluate the follower at the pair that a result would show."""
        answer = (state.champion if state.champion.violation == 0 else state.elite).answer
        return state._replace(lower=self.oracle.values(1, answer.xu, answer.xl[None])[0])

    def _close(self, state: State, rng: np.random.Generator) -> State:
        status = Status.BUDGET_SPENT
        try:
            state, status = self._checked(state, rng)
            if status == Status.RUNNING:
                return state
            if rules.has_converged(status) and self.certified:
                inside = closing.off_the_edge(self.reduced, state, rng)
                state = state if inside is state else self._with_answer(inside)
            if rules.has_converged(status):
                state = closing.with_psi(self.reduced, state, rng)
        except OutOfEvaluations:
            pass
        return state._replace(run=state.run._replace(status=np.array(int(status)), done=True))

    def _checked(self, state: State, rng: np.random.Generator) -> tuple[State, Status]:
        """Check the elite, unless that has been done. If it is refuted, the search begins again."""
        elite, refuted = state.elite, False
        own = "solver" in self.oracle.model.features
        if np.isfinite(elite.value) and state.champion.score > elite.score:
            after, kept = closing.checked(self.reduced, state, elite, rng)
            refuted, state = after.setbacks > state.setbacks, after
            state = state._replace(champion=self.reduced.blank()) if refuted and own else state
            state = self._with_answer(state._replace(elite=elite if own else kept))
        elif own and elite.violation >= NO_ANSWER and not np.isnan(elite.upper).all():
            rival, _ = self.reduced.follower.examine(elite.answer.xu, elite.answer, rng)
            refuted = rival.outcome == Outcome.OPTIMAL
        if refuted and own:
            return state, Status.SOLVER_BEATEN
        settled = np.bool_(not refuted and state.setbacks < rules.MOST_SETBACKS)
        status = rules.after_check(
            closing.ending(state), settled, state.setbacks, state.run.cut, True
        )
        if status == Status.RUNNING:
            fresh = self.init(state.run.words, state.elite.answer.xu, state.run.limits)
            state = self._with_answer(_begun_again(fresh, state))
        return state, Status(int(status))

    def _archived(self, state: State) -> list[Member]:
        xu, xl, multipliers, upper = state.archive
        batch = answers(
            self.oracle, xu, xl, np.zeros(len(xu)), multipliers=multipliers, worst=upper
        )
        rated = zip(*self.reduced.rate(batch), strict=True) if len(xu) else ()
        return [Member(row(batch, i), *rest) for i, rest in enumerate(rated)]

    def _recorded(self, state: State) -> Books:
        run, counts = state.run, self.oracle.counter.counts.copy()
        history, spending = run.history.copy(), run.spending.copy()
        last = int(np.clip(run.generation - 1, 0, len(history) - 1))
        history[last], spending[last] = (state.elite.upper[0], state.lower[0]), counts[:2]
        return run._replace(counts=counts, history=history, spending=spending)


def _cut(run: Books, status: Status) -> Books:
    return run if run.cut != Status.RUNNING else run._replace(cut=np.array(int(status)))


def _remembering(state: State, context: Context) -> State:
    """With the latest of a generation's routes and solved pairs."""
    routes = list(context.routes.items())[-ROUTES:]
    names = np.array([name for name, _ in routes], np.int64)
    kept = [member for member in context.archive if member.violation < NO_ANSWER][-ARCHIVE:]
    columns = zip(*((*member.answer[:3], member.upper) for member in kept), strict=True)
    return state._replace(
        routes=(names, np.array([score for _, score in routes]).reshape(-1, 2)),
        archive=tuple(map(np.array, columns)) if kept else state.archive,
    )


def _begun_again(fresh: State, state: State) -> State:
    """After a check has refuted the elite, nothing that was bred beside it can be trusted."""
    kept = {
        name: getattr(state, name)
        for name in ("run", "champion", "gap", "check", "setbacks", "seen")
    }
    return fresh._replace(elite=state.champion, **kept)
