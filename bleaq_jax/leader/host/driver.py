"""A run on the host, as `init`, `step` and `result`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bleaq_jax.follower.choice import follower_for
from bleaq_jax.functions.oracle import Oracle, OutOfEvaluations
from bleaq_jax.judge.claims import meets
from bleaq_jax.leader import closing as rules
from bleaq_jax.leader import stopping
from bleaq_jax.leader.books import Knowledge, Limits
from bleaq_jax.leader.host import closing, estimates, generation
from bleaq_jax.leader.host.books import Books
from bleaq_jax.leader.host.descents import Context
from bleaq_jax.leader.host.elite import with_elite
from bleaq_jax.leader.host.memory import Archive, Routes
from bleaq_jax.leader.host.reduced import Member, ReducedProblem
from bleaq_jax.leader.host.report import report
from bleaq_jax.leader.host.state import State, first_state
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Result, Status

RESERVE = 0.3  # of a budget of evaluations, for the check of a follower that has no certificate


class Hosted:
    """`halted` returns the status with which to end a generation early, if it is time to."""

    def __init__(
        self, oracle: Oracle, population: int | None, halted: Callable[[], Any], trusting: bool
    ) -> None:
        self.oracle, self.halted = oracle, halted
        oracle.expect_values()
        self.reduced = ReducedProblem(oracle, follower_for(oracle, halted, trusting))
        self.plan = generation.plan_for(self.reduced, population, trusting)
        self.certified = self.reduced.certified
        _ = oracle.scales  # what every run pays, before any begins
        self.reduced.follower.forget()
        self.opening = oracle.counter.counts.copy()

    def init(self, words: np.ndarray, x0: np.ndarray | None, limits: Limits) -> State:
        return first_state(self.reduced, Books.opened(words, limits, self.opening), x0)

    def step(self, state: State) -> State:
        """One generation, or the close of the run."""
        run, counter = state.run._replace(rounds=state.run.rounds + 1), self.oracle.counter
        if run.generation >= run.limits.generations and not state.finished:
            run = run.cut_by(Status.BUDGET_SPENT)
        state = state._replace(run=run)
        rng = np.random.default_rng([*run.words.tolist(), int(run.rounds)])
        counter.counts, counter.limit = run.counts.copy(), int(run.limits.evaluations)
        counter.work = float(state.work)
        self.reduced.follower.forget()
        with np.errstate(all="ignore"):
            if not (state.finished or run.is_cut):
                state = self._search(state, rng)
            elif self.oracle.model.noisy:
                state = estimates.close(self.reduced, state, rng)
            else:
                state = closing.close(self.reduced, state, rng, self.halted)
        values = state.elite.upper[0], state.lower[0]
        return state._replace(run=state.run.recorded(values, counter.counts))

    def result(self, state: State) -> Result:
        return report(self.reduced, state)

    def knowledge(self, state: State) -> Knowledge:
        solved = [m for m in (state.elite, *state.population) if not np.isnan(m.upper[0])]
        xu, xl = (np.array([m.answer[i] for m in solved or [state.elite]]) for i in (0, 1))
        run, rows = state.run, slice(int(state.run.generation))
        return Knowledge(xu, xl, run.generation, run.history[rows], run.spending[rows], run.counts)

    def resume(self, state: State, known: Knowledge) -> State:
        """The known members become the first starts."""
        return state._replace(run=state.run.reopened(known), guesses=self.reduced.clip(known.xu))

    def _search(self, before: State, rng: np.random.Generator) -> State:
        context = Context(
            rng=rng,
            halted=self.halted,
            best=before.elite,
            routes=before.routes.by_name(),
            archive=before.archive.members(self.reduced),
            optima=[member for member in before.population if member.violation == 0],
            usual=before.optima.usual,
            edges=[],
            refuter=before.refuter,
        )
        state, solved = self._generation(before, context)
        state = with_elite(self.reduced, state, solved, rng, self.plan.enumerated)
        if self.plan.relaxation and np.isfinite(best := state.elite.value):
            met = meets(best - state.coverage.floor, self.reduced.margin(best))
            tried = self.plan.enumerated and state.coverage.complete
            state = state._replace(coverage=state.coverage._replace(complete=bool(met or tried)))
        work, gained = self.oracle.counter.work, self.reduced.beats(state.elite, before.elite)
        state = state._replace(work=work, gained_at=work if gained else state.gained_at)
        # Restarts are independent, and a route to a refuted optimum would go on being counted.
        if (state.restarts.number, state.setbacks) != (before.restarts.number, before.setbacks):
            context.routes.clear()
        return state._replace(
            finished=self._has_finished(state),
            routes=Routes.of(context.routes),
            archive=Archive.of(context.archive),
        )

    def _generation(self, state: State, context: Context) -> tuple[State, list[Member]]:
        """One, within the budget that the check leaves. Also returns the pairs that it found."""
        counter, limit, found = self.oracle.counter, self.oracle.counter.limit, list[Member]()
        counter.limit -= 4 * self.oracle.layout.size + 8 if self.certified else RESERVE * limit
        try:
            state = generation.generation(self.reduced, self.plan, state, context, found)
            cut = self.halted()
        except OutOfEvaluations as out:
            cut = Status.BUDGET_SPENT
            found += out.args
        counter.limit = limit
        run = state.run._replace(generation=state.run.generation + 1)
        solved = [m for m in found if not np.isnan(m.upper).all() or m.violation > 0]
        seen = state.seen | np.isin(list(Outcome), [member.answer.outcome for member in solved])
        return state._replace(run=run.cut_by(cut) if cut else run, seen=seen), solved

    def _has_finished(self, state: State) -> bool:
        rule = stopping.is_covered if self.plan.enumerated else stopping.has_seen_enough
        lost = state.elite.value == -np.inf or state.setbacks >= rules.MOST_SETBACKS
        # Where a game has no equilibrium, nothing leads the search to one: more starts only guess.
        lost |= (
            state.gaps.size > 0 and state.elite.violation == np.inf and state.restarts.number > 2
        )
        return bool(lost or (rule(state.progress) and not state.run.is_cut))
