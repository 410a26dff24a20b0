"""One search for a front, from its start to its result. It always runs on the host."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from bleaq_jax.follower.choice import account_of
from bleaq_jax.follower.host.interface import NotConvex
from bleaq_jax.functions.black_boxes import original_exceptions
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.oracle import EvaluationCounter, Oracle, OutOfEvaluations
from bleaq_jax.judge.claims import despite_failures
from bleaq_jax.leader.books import Limits
from bleaq_jax.leader.host.front.aims import Aimed
from bleaq_jax.leader.host.front.driver import FrontSearch, State
from bleaq_jax.numerics.host.simplex import never
from bleaq_jax.problem import Problem
from bleaq_jax.result import Result, shaped, with_lower_solve
from bleaq_jax.runtime import environment
from bleaq_jax.runtime.driving import Host, drive
from bleaq_jax.runtime.engines import hosting, in_users_precision
from bleaq_jax.runtime.programs import Binder, Clock
from bleaq_jax.runtime.running import NOT_CONVEX
from bleaq_jax.runtime.supervised import supervised


class _Engine:
    """What `drive` needs of an engine."""

    halts, guarded, steady, steps, check_share = True, False, False, 1, 0.3

    def __init__(self, plain: Oracle, model: Model, points: int, doubt: str, bar: Any) -> None:
        self.halted: Callable[[], Any] = never
        self.bar = bar
        with hosting():
            aimed = Aimed(plain, model, lambda: self.halted(), not doubt)
            self.search = FrontSearch(aimed, points)
            unread = aimed.reduced.oracle.unread
            self.account = account_of(model, doubt, hosted=True, unread=unread)

    def advance(self, state: State, rounds: Any, halted: Callable[[], Any]) -> State:
        self.halted = halted
        with hosting():
            state = self.search.step(state)
        if self.bar is not None:
            pairs, spent = len(state.archive.pairs), state.run.counts[:4].sum()
            self.bar.set_description_str("Solving", refresh=False)
            self.bar.set_postfix_str(f"{pairs} undominated, {spent:,} evaluations", refresh=False)
            self.bar.update(state.run.generation - self.bar.n)
        return state


def run_front(
    problem: Problem,
    models: tuple[Model, Model],
    points: int,
    words: Any,
    limits: Limits,
    seconds: float,
    bar: Any,
) -> tuple[Result, bool]:
    """The front, and whether Ctrl-C was pressed. The `models` are the plain and the aimed one.

    A follower that was wrongly taken for convex gets the general search, from the start and on the
    same budget.
    """
    plain, clock, doubt = Oracle(models[0], Binder(), EvaluationCounter()), Clock(), ""
    with supervised(models[0]) as supervisor, original_exceptions():
        while True:
            plain.counter.limit = int(limits.evaluations)
            try:
                engine: Any = _Engine(plain, models[1], points, doubt, bar)
                host = Host(engine, problem, seconds, clock=clock)
                state, interrupted = drive(host, engine.search.init(words, limits))
                break
            except OutOfEvaluations:
                raise ValueError(
                    "budget: evaluations are too few even to read this problem"
                ) from None
            except NotConvex as error:
                if doubt:
                    raise
                doubt = str(error) or NOT_CONVEX
        with hosting():
            rows = engine.search.rows(state)
    rows = [despite_failures(row, supervisor.failures, supervisor.first_error) for row in rows]
    result = _without_aims(
        jax.tree.map(lambda *leaves: np.array(leaves), *rows), engine.search.aimed.n
    )
    result = with_lower_solve(
        in_users_precision(result, not environment.settings()[0]), engine.account
    )
    return jax.tree.map(np.asarray, shaped(result, problem)), interrupted


def _without_aims(result: Result, n: int) -> Result:
    def own(leaf: np.ndarray) -> np.ndarray:
        return leaf[..., :n]

    psi = result.psi
    fit = psi._fit._replace(centre=own(psi._fit.centre), inputs=own(psi._fit.inputs))
    boxes = jax.tree.map(own, psi._boxes[0]), psi._boxes[1]
    psi = replace(psi, low=own(psi.low), high=own(psi.high), _fit=fit, _boxes=boxes)
    return replace(result, xu=own(result.xu), psi=psi)
