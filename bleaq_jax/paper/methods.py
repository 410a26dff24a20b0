"""`BLEAQ.paper()` and `Nested()`, which differ only in whether they approximate."""

from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from bleaq_jax.budget import Budget
from bleaq_jax.functions.scaling import Task, task_of
from bleaq_jax.leader.books import Knowledge, Limits, limits_of
from bleaq_jax.leader.traced.bookkeeping import (
    Run,
    blank_pair,
    knowledge_of,
    reopened,
    report,
    start_run,
    with_guess,
)
from bleaq_jax.numerics import psi, variation
from bleaq_jax.numerics.arrays import choose, strongly_typed, take
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.paper import closing, leader
from bleaq_jax.paper.state import Member, State
from bleaq_jax.paper.steady_state import SIZE
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result, Status
from bleaq_jax.settings import unguarded

LARGEST_MODEL = 100  # follower variables: a full quadratic in these takes 5,251 points


@dataclass(frozen=True)
class _SteadyState:
    approximates: ClassVar[bool]
    derivatives: ClassVar[bool] = False

    @unguarded
    def init(
        self,
        problem: Problem,
        key: Array,
        *,
        x0: Any = None,
        budget: Budget | Limits | None = None,
    ) -> State:
        """The state before any follower is solved. `x0` is a guess at `xu`."""
        task = task_of(problem, derivatives=False)
        if self.approximates and task.lower.dim > LARGEST_MODEL:
            raise ValueError(
                f"BLEAQ.paper() fits a full quadratic to the follower, which is out of reach in "
                f"{task.lower.dim} variables (at most {LARGEST_MODEL}); use BLEAQ()"
            )
        with jax.default_matmul_precision("highest"):
            run = start_run(task, key, limits_of(budget))
        n, stream = task.upper.dim, randomness.fork(run.stream, "population")
        draw = randomness.uniform(stream, (SIZE, n + task.lower.dim))
        xu = with_guess(problem, task, task.upper.box.clip(draw[:, :n]), x0)
        pairs = blank_pair(task, xu, task.lower.box.clip(draw[:, n:]))
        state = State(
            run=run,
            population=Member(pairs, jnp.zeros(SIZE, bool)),
            elite=take(pairs, 0),
            founded=jnp.zeros((), int),
            initial_spread=variation.spread(xu),
            converged=jnp.zeros((), bool),
        )
        return strongly_typed(state)

    @unguarded
    def step(self, problem: Problem, state: State) -> State:
        """Two initial members, or one generation, or the closing check. Stop at `state.done`."""
        run, task = state.run, _task(problem, state.run)
        spent = (state.founded == SIZE) & (run.generation >= run.limits.generations)
        cut = jnp.where(spent & (run.cut == Status.RUNNING), Status.BUDGET_SPENT.value, run.cut)
        cut = jnp.where(state.converged, Status.RUNNING.value, cut)
        ending = state.converged | (cut != Status.RUNNING)
        limit = run.limits.evaluations - ~ending * closing.reserve(task, run.limits.evaluations)
        meter = run.meter._replace(limit=limit, refused=jnp.zeros((), bool))
        ready = state._replace(run=run._replace(cut=cut, rounds=run.rounds + 1, meter=meter))
        stream = randomness.fork(run.stream, run.rounds)
        branches = (
            lambda: strongly_typed(self._search(task, ready, stream)),
            lambda: strongly_typed(closing.close(task, ready, stream)),
            lambda: state,
        )
        with jax.default_matmul_precision("highest"):
            return lax.switch(jnp.where(run.done, 2, ending), branches)

    @unguarded
    def result(self, problem: Problem, state: State) -> Result:
        """The verified pair or, if the check did not give one, the elite as the search left it."""
        run, (members, tagged) = state.run, state.population
        answer = choose(jnp.isfinite(run.champion.score), run.champion, state.elite)
        with jax.default_matmul_precision("highest"):
            fit = psi.fit("quadratic", members.xu, members.xl, tagged, answer.xu, answer.xl)
        return report(problem, _task(problem, run), run, answer, fit, jnp.zeros(()))

    def knowledge(self, state: State) -> Knowledge:
        members, order = state.population.pair, np.argsort(state.population.pair.score)
        xu, xl = (np.vstack([state.elite[i], members[i][order]]) for i in (0, 1))
        return knowledge_of(state.run, xu, xl)

    def resume(self, state: State, known: Knowledge) -> State:
        """Go on from a fresh `state` with a known population, whose followers are solved again."""
        run, members = reopened(state.run, state.population.pair, known)
        return state._replace(run=run, population=state.population._replace(pair=members))

    def _search(self, task: Task, state: State, stream: Array) -> State:
        """A generation that the budget cuts off is paid for, but dropped."""
        after = leader.generation(task, self.approximates, state, stream)
        meter = after.run.meter
        cut = jnp.full_like(state.run.cut, Status.BUDGET_SPENT.value)
        return choose(
            meter.refused, state._replace(run=state.run._replace(meter=meter, cut=cut)), after
        )


@dataclass(frozen=True, repr=False)
class PaperBLEAQ(_SteadyState):
    """What `BLEAQ.paper()` returns."""

    approximates = True

    def __repr__(self) -> str:
        return "BLEAQ.paper()"


@dataclass(frozen=True)
class Nested(_SteadyState):
    """The baseline of arXiv:1303.3901: evolution at both levels, and a solve for every member.

    It has the operators and parameters of `BLEAQ.paper()`, and neither of its approximations. It
    is here for comparison: its answers are seldom accurate enough to pass the closing check.
    """

    approximates = False


def _task(problem: Problem, run: Run) -> Task:
    return task_of(problem, derivatives=False).in_frame(run.frame)
