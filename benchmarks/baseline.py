"""The nested solver to beat: CMA-ES for the leader, around SciPy's SLSQP for the follower.

It takes a minimising `Problem` of plain NumPy functions, such as a case's `numpy_problem`.
"""

import time
import warnings
from typing import NamedTuple

import numpy as np
from scipy.optimize import differential_evolution, minimize

from bleaq_jax.problem import Level, Problem

with warnings.catch_warnings(action="ignore"):  # it warns where matplotlib is missing
    import cma

FEASIBLE = 1e-8  # the largest violation that counts as none
PENALTY = 1e9  # puts every infeasible pair behind every feasible one


class Answer(NamedTuple):
    """The best pair seen. Nothing checks that its `xl` is the follower's true optimum."""

    xu: np.ndarray
    xl: np.ndarray
    upper_value: float
    lower_value: float
    feasible: bool
    upper_evaluations: int
    lower_evaluations: int
    seconds: float


def solve(problem: Problem, seed: int = 0, leader: str = "cma", restarts: int = 1) -> Answer:
    """Run the nested search.

    Args:
        problem: Both levels minimise, over finite boxes.
        seed: Seeds both levels.
        leader: "cma", or "de" for differential evolution, which also serves a leader with one
            variable, where CMA-ES does not apply.
        restarts: Random starts of each follower solve, beside one from the previous answer.
    """
    if leader not in ("cma", "de"):
        raise ValueError(f"leader must be 'cma' or 'de', not {leader!r}")
    if problem.upper.maximize or problem.lower.maximize:
        raise ValueError("the baseline only minimises")
    rng = np.random.default_rng(seed)
    search = _Search(problem, rng, restarts)
    low, high = problem.upper.bounds
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        if leader == "cma" and low.size > 1:
            cma.fmin2(
                lambda unit: search.score(low + unit * (high - low)),
                rng.uniform(size=low.size),
                0.3,
                # pycma takes a seed of 0 to mean the clock.
                {
                    "bounds": [0, 1],
                    "seed": seed + 1,
                    "verbose": -9,
                    "tolfun": 1e-7,
                    "maxfevals": 6000,
                },
            )
        else:
            box = np.transpose([low, high])
            differential_evolution(
                search.score, box, rng=seed, tol=0, atol=1e-7, maxiter=150, polish=False
            )
    return search.answer(time.perf_counter() - start)


class _Search:
    """The leader's objective with a follower solve inside; remembers the best pair."""

    def __init__(self, problem: Problem, rng: np.random.Generator, restarts: int) -> None:
        self.upper, self.lower, self.rng, self.restarts = (
            problem.upper,
            problem.lower,
            rng,
            restarts,
        )
        self.params = () if problem.params is None else (problem.params,)
        self.lower_box = list(zip(*self.lower.bounds, strict=True))
        self.previous = np.mean(self.lower.bounds, axis=0)
        self.best_score = np.inf
        self.best_pair = (np.mean(self.upper.bounds, axis=0), self.previous)
        self.upper_evaluations = self.lower_evaluations = 0

    def score(self, xu: np.ndarray) -> float:
        xl = self.previous = self.respond(xu)
        self.upper_evaluations += 1
        violation = max(self.violation(level, xu, xl) for level in (self.lower, self.upper))
        if violation < FEASIBLE:
            score = self.upper.objective(xu, xl, *self.params)
        else:
            score = PENALTY * (1 + violation)
        if score < self.best_score:
            self.best_score, self.best_pair = score, (np.array(xu), xl)
        return score

    def respond(self, xu: np.ndarray) -> np.ndarray:
        lower, params = self.lower, self.params
        constraints = []
        if lower.ineq:  # SciPy's inequalities are >= 0
            constraints.append({"type": "ineq", "fun": lambda xl: -lower.ineq(xu, xl, *params)})
        if lower.eq:
            constraints.append({"type": "eq", "fun": lambda xl: lower.eq(xu, xl, *params)})
        fresh = self.rng.uniform(*lower.bounds, (self.restarts, self.previous.size))
        runs = [
            minimize(
                lambda xl: lower.objective(xu, xl, *params),
                start,
                method="SLSQP",
                bounds=self.lower_box,
                constraints=constraints,
                options={"ftol": 1e-12},
            )
            for start in (self.previous, *fresh)
        ]
        self.lower_evaluations += sum(run.nfev for run in runs)
        return min(runs, key=lambda run: (self.violation(lower, xu, run.x) > FEASIBLE, run.fun)).x

    def violation(self, level: Level, xu: np.ndarray, xl: np.ndarray) -> float:
        ineq = np.max(level.ineq(xu, xl, *self.params)) if level.ineq else 0.0
        eq = np.max(np.abs(level.eq(xu, xl, *self.params))) if level.eq else 0.0
        return max(ineq, eq)

    def answer(self, seconds: float) -> Answer:
        xu, xl = self.best_pair
        return Answer(
            xu=xu,
            xl=xl,
            upper_value=float(self.upper.objective(xu, xl, *self.params)),
            lower_value=float(self.lower.objective(xu, xl, *self.params)),
            feasible=bool(self.best_score < PENALTY),
            upper_evaluations=self.upper_evaluations,
            lower_evaluations=self.lower_evaluations,
            seconds=seconds,
        )
