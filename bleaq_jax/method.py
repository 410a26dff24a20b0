"""The default method."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from bleaq_jax.budget import Budget, require_number
from bleaq_jax.functions.noise import with_noise
from bleaq_jax.functions.scaling import Frame, task_of
from bleaq_jax.leader.books import Knowledge, Limits, limits_of
from bleaq_jax.leader.traced import rounds
from bleaq_jax.leader.traced.bookkeeping import (
    knowledge_of,
    reopened,
    report,
    start_run,
    with_guess,
)
from bleaq_jax.leader.traced.breeding import explore
from bleaq_jax.leader.traced.layout import layout_of
from bleaq_jax.leader.traced.state import Parts, State
from bleaq_jax.numerics.arrays import choose, join, take
from bleaq_jax.numerics.box import ArrayTree
from bleaq_jax.numerics.psi import FORMS
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.paper.methods import PaperBLEAQ
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result
from bleaq_jax.settings import unguarded


@dataclass(frozen=True, kw_only=True)
class BLEAQ:
    """Bilevel evolution with quadratic approximations (Sinha, Malo and Deb, arXiv:1303.3901).

    It needs no tuning: its sizes follow from the problem's dimensions.

    Args:
        derivatives: Differentiate each level's functions if JAX can. If false, never do, and
            spend as few evaluations as possible.
        population: The leader's members, and so the follower solves in one batch; at least 8.
            More search more widely, check harder, and fill a GPU better.
        model: The form of Ψ: "quadratic", "diagonal", "linear", or "auto" to go by size.
        psi: Predict responses, to discard poor offspring unsolved and to start the other solves.
        surrogates: Solve followers on quadratic models. If false, only by evolution.
        refinement: Descend on F(xu, Ψ(xu)) from good members. If false, only breed.
        warm_starts: Start each follower solve from what is known, rather than at random.
        structure: Solve a follower exactly if it is proved linear or convex quadratic. That runs on
            the host; if false, every run is one compiled program.

    The four before the last are there to measure what each part is worth; none changes the check.
    """

    derivatives: bool = True
    population: int | None = None
    model: str = "auto"
    psi: bool = True
    surrogates: bool = True
    refinement: bool = True
    warm_starts: bool = True
    structure: bool = True

    def __post_init__(self) -> None:
        for name in ("derivatives", "psi", "surrogates", "refinement", "warm_starts", "structure"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"BLEAQ: {name} must be True or False, not {getattr(self, name)!r}")
        if self.population is not None:
            require_number("BLEAQ: population", self.population, least=8)
            object.__setattr__(self, "population", int(self.population))
        if self.model not in ("auto", *FORMS):
            raise ValueError(f"BLEAQ: model must be one of {('auto', *FORMS)}, not {self.model!r}")

    @staticmethod
    def paper() -> PaperBLEAQ:
        """The algorithm as published, with its parameters and without derivatives.

        It is here for comparison: its answers are seldom accurate enough to pass the closing check.
        """
        return PaperBLEAQ()

    @property
    def reads_structure(self) -> bool:
        """Switching a part off measures the compiled search, which alone has those parts."""
        parts = self.psi, self.surrogates, self.refinement, self.warm_starts
        return self.structure and self.derivatives and all(parts)

    @unguarded
    def init(
        self,
        problem: Problem,
        key: Array,
        *,
        x0: ArrayTree | None = None,
        budget: Budget | Limits | None = None,
    ) -> State:
        """The state before the first generation. `x0` is a guess at `xu`."""
        limits = limits_of(budget)
        parts = self._parts(problem, limits, None)
        with jax.default_matmul_precision("highest"):
            run = start_run(parts.task, key, limits)
            stream = randomness.fork(run.stream, "noise")
            frame, meter = with_noise(parts.task.in_frame(run.frame), stream, run.meter)
            run = run._replace(frame=frame, meter=meter)
            task, lanes = parts.task.in_frame(run.frame), parts.layout.lanes
            stream = randomness.fork(run.stream, "population")
            # Random points all lie far from "nothing at all" and "as much as possible".
            corners = jnp.stack(task.upper.box.region(jnp.zeros(())))
            xu = join(explore(task, jnp.zeros(()), lanes - 2, stream), corners)
            xu = with_guess(problem, task, xu, x0)
            xl = randomness.uniform(randomness.fork(stream, "starts"), (lanes, task.lower.dim))
            return rounds.first_state(parts._replace(task=task), run, xu, task.lower.box.clip(xl))

    @unguarded
    def step(self, problem: Problem, state: State) -> State:
        """One generation, or one of the checks and fits that close a run. Stop at `state.done`."""
        with jax.default_matmul_precision("highest"):
            return rounds.step(self._parts(problem, state.run.limits, state.run.frame), state)

    @unguarded
    def result(self, problem: Problem, state: State) -> Result:
        """The best verified pair so far or, if there is none, the elite."""
        run = state.run
        task = self._parts(problem, run.limits, run.frame).task
        answer = choose(jnp.isfinite(run.champion.score), run.champion, take(state.population, 0))
        hits = state.basins.hits
        if state.restarts is not None:
            hits = jnp.where(state.restarts.books.number > 0, state.restarts.books.confirmed, hits)
        if state.blur is not None:
            hits = jnp.maximum(hits, state.blur.hits(answer.xu))
        hits = jnp.maximum(hits, state.basins.found > 0)  # breeding may have found it alone
        radius = run.done * state.radius  # a test of Ψ that was abandoned shows nothing
        return report(problem, task, run, answer, state.psi, radius, (state.basins.found, hits))

    def knowledge(self, state: State) -> Knowledge:
        return knowledge_of(state.run, *state.population[:2])

    def resume(self, state: State, known: Knowledge) -> State:
        """Go on from a fresh `state` with a known population, whose followers are solved again."""
        run, population = reopened(state.run, state.population, known)
        first = known.spending[:1].sum() * known.counts[:4].sum() / max(known.counts[:2].sum(), 1)
        reserve = min(int(state.reserve), int(rounds.RESERVE * first) or int(state.reserve))
        return state._replace(run=run, population=population, reserve=reserve)  # type: ignore[arg-type]

    def _parts(self, problem: Problem, limits: Limits, frame: Frame | None) -> Parts:
        task = task_of(problem, self.derivatives, limits.tight, limits.lockstep)
        task = task if frame is None else task.in_frame(frame)
        layout = layout_of(task, self.model, self.population)
        return Parts(task, layout, self.psi, self.surrogates, self.refinement, self.warm_starts)
