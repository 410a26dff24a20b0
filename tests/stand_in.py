"""A method that compiles in a moment, for testing what surrounds the solver.

It samples pairs at random and keeps the best, but closes a run as the real methods do.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import numpy as np

import bleaq_jax as bq
from bleaq_jax.functions.evaluation import evaluate, new_meter
from bleaq_jax.functions.scaling import task_of
from bleaq_jax.leader.books import limits_of
from bleaq_jax.leader.traced.bookkeeping import Pair, Run, blank_pair, record, report, with_guess
from bleaq_jax.numerics import psi
from bleaq_jax.numerics.arrays import choose
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.result import Status


class State(NamedTuple):
    run: Run
    best: Pair


@dataclass(frozen=True)
class Sampler:
    generations: int = 12  # it converges after these, and up to three more, by its seed

    def init(self, problem, key, *, x0=None, budget=None):
        task, limits, zero = task_of(problem, False), limits_of(budget), jnp.zeros((), int)
        xu = with_guess(problem, task, jnp.full((1, task.upper.dim), 0.5), x0)[0]
        blank, rows = blank_pair(task, xu, jnp.zeros(task.lower.dim)), (limits.history, 2)
        known = {
            "frame": task.frame,
            "stream": randomness.stream_from(key),
            "meter": new_meter(limits.evaluations),
            "limits": limits,
            "history": jnp.full(rows, jnp.nan),
            "spending": jnp.zeros(rows, int),
            "cut": zero + Status.RUNNING.value,
            "status": zero + Status.RUNNING.value,
            "done": zero > 0,
            "champion": blank,
            "gap": jnp.nan,
            "multipliers": jnp.zeros(task.lower.constraints),
        }
        return State(Run(**dict.fromkeys(Run._fields, zero) | known), blank)

    def step(self, problem, state):
        task, (run, best) = task_of(problem, False), state
        spent = (run.generation >= run.limits.generations) | run.meter.refused
        cut = jnp.where(spent & (run.cut == Status.RUNNING), Status.BUDGET_SPENT.value, run.cut)
        converged = run.generation >= self.generations + (run.stream % 4).astype(int)
        done = converged | (cut != Status.RUNNING)

        n = task.upper.dim
        draw = randomness.uniform(randomness.fork(run.stream, run.rounds), (n + task.lower.dim,))
        xu, xl = jnp.where(run.rounds == 0, best.xu, draw[:n]), draw[n:]
        upper, meter = evaluate(task.upper, xu, xl, ~done, run.meter)
        lower, meter = evaluate(task.lower, xu, xl, ~done, meter)
        best = choose(upper[0] < best.score, Pair(xu, xl, upper, lower, lower[0], upper[0]), best)
        run = run._replace(
            meter=meter,
            rounds=run.rounds + 1,
            generation=run.generation + ~done,
            cut=cut,
            done=done,
            status=jnp.where(done & (cut == Status.RUNNING), Status.CONVERGED.value, cut),
            champion=choose(done, best, run.champion),
        )
        return State(record(run, best), best)

    def result(self, problem, state):
        xu, xl = state.best.xu, state.best.xl
        fit = psi.blank("linear", xu[None], xl[None])
        fit = fit._replace(inputs=xu[None], coefficients=xl[None], error=0 * xl)
        return report(problem, task_of(problem, False), state.run, state.best, fit, 0.01)


def leader(xu, xl, target):
    return ((xu - target) ** 2).sum() + (xl**2).sum()


def follower(xu, xl, target):
    return ((xl - xu[0]) ** 2).sum()


def bowl(target: Any = 0.5, high=2.0, upper=leader, lower=follower):
    return bq.Problem(bq.Level(upper, ([-1, -1], high)), bq.Level(lower, (-1, 1)), target)


class Simulator:
    """`problem` has a black box that counts its calls, and runs `hook` on each."""

    def __init__(self):
        self.calls, self.hook = [], None
        self.problem = bowl(upper=bq.black_box(self.simulate))

    def simulate(self, xu, xl, target):
        self.calls.append(xu)
        if self.hook:
            self.hook(xu)
        return leader(xu, xl, target)


def assert_same(a, b, rtol=0.0):
    """Two results agree in every field."""
    a, b = jax.tree.map(np.asarray, a), jax.tree.map(np.asarray, b)
    chex.assert_trees_all_equal_shapes_and_dtypes(a, b)
    chex.assert_trees_all_close(*(jax.tree.map(np.float64, tree) for tree in (a, b)), rtol=rtol)
