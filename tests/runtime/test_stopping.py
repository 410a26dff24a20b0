"""A request to stop is heard inside a step. The clocks here count calls, not seconds."""

import itertools
import signal
import time
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stand_in import Sampler, bowl

import bleaq_jax as bq
from bleaq_jax.follower.traced.convex import program_of
from bleaq_jax.functions import black_boxes
from bleaq_jax.functions.evaluation import evaluate, new_meter
from bleaq_jax.functions.reading import read
from bleaq_jax.functions.scaling import task_of
from bleaq_jax.numerics.traced import interior
from bleaq_jax.runtime import interrupts, programs


def with_clock(monkeypatch, read):
    monkeypatch.setattr(programs, "time", SimpleNamespace(perf_counter=read))


@pytest.mark.slow
def test_a_long_check_after_the_callbacks_request_is_given_up(monkeypatch):
    def stop(_):
        ticks, now = itertools.count(), time.perf_counter()
        with_clock(monkeypatch, lambda: now + 0.05 * next(ticks))
        return True

    result = bq.solve(bq.suites.smd(1, 2, 2).problem, callback=stop)
    assert (result.status, result.generations, result.verified) == (bq.Status.STOPPED, 1, False)
    assert np.isfinite(result.upper_value)


def evaluations(_, model):
    lower, xu, yes = task_of(model, True).lower, jnp.zeros(2), jnp.ones((), bool)

    def once(_, meter):
        return evaluate(lower, xu, jnp.zeros(1), yes, meter)[1]

    return jax.lax.fori_loop(0, 100, once, new_meter()).counts


def interior_points(_, model):
    def solve(xu):
        program = program_of(task_of(model, True).lower, xu)
        return interior.minimise(program, jnp.zeros(1), jnp.zeros(0)).x

    return jax.vmap(solve)(jnp.eye(2))


@pytest.mark.parametrize("loop", [evaluations, interior_points])
def test_a_program_that_holds_the_formulas_ends_when_a_guard_says_so(monkeypatch, loop):
    left = [1, 2]  # calls, before the guard raises
    monkeypatch.setattr(programs, "_can_split", lambda _: False)
    monkeypatch.setattr(programs, "GUARD_EVERY", -1)
    with black_boxes.guarded(left.pop), pytest.raises(IndexError):
        programs.run(loop, None, read(bowl(), True))


class Measuring(Sampler):
    def init(self, problem, key, *, x0=None, budget=None):
        state = super().init(problem, key, x0=x0, budget=budget)
        points, yes = jnp.linspace(0, 1, 80).reshape(40, 2), jnp.ones((), bool)
        upper = task_of(problem, False).upper
        values, _ = evaluate(upper, points, points[:, :1], yes, state.run.meter)
        return state._replace(run=state.run._replace(gap=values.sum()))


def test_the_clock_is_heard_while_a_black_box_is_measured(monkeypatch):
    calls = []
    problem = bowl(upper=bq.black_box(lambda xu, xl, _: calls.append(xu) or 0.0))
    with_clock(monkeypatch, lambda: len(calls))
    result = bq.solve(problem, Measuring(), budget=bq.Budget(seconds=3))
    assert (result.status, result.verified, len(calls)) == (bq.Status.BUDGET_SPENT, False, 4)


def test_an_interrupt_that_is_lost_comes_again(monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE", 0.01)
    monkeypatch.setattr(interrupts, "AGAIN", 0.2)
    previous, caught = signal.signal(signal.SIGINT, signal.default_int_handler), 0
    with interrupts.CtrlC(polled=False):
        for first in (True, False):
            try:
                if first:
                    signal.raise_signal(signal.SIGINT)
                time.sleep(30)
            except KeyboardInterrupt:  # as the garbage collector would
                caught += 1
    signal.signal(signal.SIGINT, previous)
    assert caught == 2
