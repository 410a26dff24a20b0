"""The loop around a method: seeds, compiling, limits, progress, callbacks and Ctrl-C."""

import importlib
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stand_in import Sampler, Simulator, assert_same, bowl, leader

import bleaq_jax as bq
from bleaq_jax.result import tidy
from bleaq_jax.runtime import driving as driver
from bleaq_jax.runtime import engines, interrupts
from bleaq_jax.runtime.seeds import words_of

SMD1, BOWL, METHOD = bq.suites.smd(1, 2, 2).problem, bowl(), Sampler()
SIMULATOR = Simulator()


@pytest.fixture
def simulator():
    SIMULATOR.calls, SIMULATOR.hook = [], None
    previous = signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # ignored in a background job
    yield SIMULATOR
    signal.signal(signal.SIGINT, previous)


@pytest.mark.parametrize("x64", [True, False])
def test_an_integer_seed_is_jaxs_key(x64):
    with jax.enable_x64(x64):
        for seed in (0, 7, -1, 2**31, 2**40 + 5, -(2**63), np.int32(-3), np.uint8(9), jnp.array(4)):
            assert words_of(seed).tolist() == jax.random.key_data(jax.random.key(seed)).tolist()


def test_every_form_of_a_seed_gives_the_same_run_and_other_seeds_do_not():
    first = bq.solve(BOWL, METHOD, seed=3)
    for seed in (np.int64(3), jax.random.key(3), jax.random.PRNGKey(3)):
        assert_same(bq.solve(BOWL, METHOD, seed=seed), first)
    seeds = (3, 3 + 2**32, 3 + 2**64, 3 + 2**200, -3, jax.random.key(3, impl="rbg"))
    assert len({bq.solve(BOWL, METHOD, seed=seed).lower_value for seed in seeds}) == len(seeds)


def test_jit_and_vmap_give_the_same_runs():
    def run(seed, target):
        return bq.solve(bowl(target), METHOD, seed=seed)

    many = jax.jit(jax.vmap(run))(np.array([1, 2]), np.array([0.0, 1.0]))
    assert_same(many[0], run(1, 0.0), rtol=1e-12)
    assert_same(many[1], run(2, 1.0), rtol=1e-12)
    assert_same(tidy(jax.jit(run)(jax.random.key(2), 1.0)), run(2, 1.0), rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("seconds", {"budget": bq.Budget(seconds=1)}),
        ("progress", {"progress": True}),
        ("callback", {"callback": print}),
        ("checkpoint", {"checkpoint": "run.npz"}),
    ],
)
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_options_of_the_host_are_refused_while_tracing(name, option, transform):
    with pytest.raises(ValueError, match=f"{name} cannot be used under jit or vmap"):
        transform(lambda _: bq.solve(BOWL, METHOD, **option))(np.zeros(1))


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"problem": bq.suites.tp(1)}, "pass its .problem"),
        ({"method": bq.BLEAQ}, r"such as BLEAQ\(\), not the class"),
        ({"method": "paper"}, "method must be a method"),
        ({"seed": 1.5}, "seed must be one integer"),
        ({"seed": None}, "seed must be one integer"),
        ({"seed": True}, "seed must be one integer"),
        ({"seed": np.arange(2)}, "solve_many takes several"),
        ({"budget": 100}, "must be a Budget"),
        ({"callback": []}, "callback must be a function"),
        ({"checkpoint": True}, "checkpoint must be a file name"),
    ],
)
def test_a_wrong_argument_is_named(wrong, message):
    with pytest.raises(TypeError, match=message):
        bq.solve(**{"problem": BOWL, "method": METHOD} | wrong)


def test_three_programs_are_compiled_once_and_nothing_else(compilations, tmp_path):
    method, key = Sampler(5), jax.random.key(1)
    targets = 0.1, np.float64(0.2), jnp.asarray(0.3), jax.device_put(0.4, jax.devices()[0])
    bq.solve(BOWL, METHOD)
    compilations.clear()
    for seed, target in zip((0, key, np.int32(2), 2**70), targets, strict=True):
        bq.solve(bowl(target, high=1 + float(target)), method, seed=seed)
    budget = bq.Budget(generations=99, evaluations=10**7, seconds=99)
    bq.solve(BOWL, method, budget=budget, progress=True, callback=lambda g: g.number == 2)
    assert sorted(compilations) == ["jit(advance)", "jit(begin)", "jit(finish)"]

    for _ in range(2):
        bq.solve(BOWL, method, x0=[0, 1], checkpoint=tmp_path / "run.npz")
    assert compilations.count("jit(advance)") == 1


@pytest.mark.filterwarnings("error")
def test_float32_compiles_once_and_resumes_without_a_warning(compilations, tmp_path):
    with jax.enable_x64(False):
        whole = bq.solve(BOWL, METHOD)
        bq.solve(BOWL, METHOD, checkpoint=tmp_path / "run.npz", callback=lambda _: True)
        assert_same(bq.solve(BOWL, METHOD, checkpoint=tmp_path / "run.npz"), whole)
    assert whole.xu.dtype == np.float32
    assert compilations.count("jit(advance)") == 1


def test_x0_reaches_the_method_and_must_fit_the_bounds():
    result = bq.solve(BOWL, METHOD, x0=[0.5, -1], budget=bq.Budget(generations=1))
    assert result.xu.tolist() == pytest.approx([0.5, -1])
    with pytest.raises(ValueError, match="x0 has shape"):
        bq.solve(BOWL, METHOD, x0=[1, 2, 3])


def test_the_callback_sees_every_generation_and_changes_nothing():
    seen = []
    result = bq.solve(SMD1, callback=lambda generation: seen.append(generation) or 1)
    assert result.success
    assert_same(result, bq.solve(SMD1))
    assert [g.number for g in seen] == list(range(1, result.generations + 1))
    for g in seen:
        assert g.upper_value == pytest.approx(float(SMD1.upper.objective(g.xu, g.xl)), abs=1e-12)


def test_a_run_that_the_callback_stops_is_still_checked():
    result = bq.solve(SMD1, callback=lambda generation: generation.number == 2)
    assert (result.status, result.generations) == (bq.Status.STOPPED, 2)
    assert result.verified
    assert not result.success


def test_seconds_end_a_run_with_a_check_and_a_checkpoint_goes_on(monkeypatch, tmp_path):
    clock, path = SimpleNamespace(now=0), tmp_path / "run.npz"
    monkeypatch.setattr(engines.programs, "time", SimpleNamespace(perf_counter=lambda: clock.now))

    def tick(_):
        clock.now += 1

    result = bq.solve(BOWL, METHOD, budget=bq.Budget(seconds=2.5), callback=tick, checkpoint=path)
    assert (result.status, result.generations, result.verified) == (bq.Status.BUDGET_SPENT, 3, True)
    assert_same(bq.solve(BOWL, METHOD, checkpoint=path), bq.solve(BOWL, METHOD))


@pytest.mark.parametrize(("problem", "first"), [(BOWL, 4), (SIMULATOR.problem, 1)])
def test_slices_follow_the_pace_which_only_a_black_box_forgets(
    monkeypatch, simulator, problem, first
):
    slices, call, clock = [], engines.Program.__call__, SimpleNamespace(now=0.0)

    def slow(program, model, *arguments):
        after = call(program, model, *arguments)
        if program.function is engines.advance:
            before, rounds = int(arguments[0].run.rounds), int(arguments[1])
            slices.append(rounds - before)
            clock.now += (int(after.run.rounds) - before) * driver.SLICE / 4.5
        return after

    bq.solve(problem, METHOD)
    monkeypatch.setattr(engines.programs, "time", SimpleNamespace(perf_counter=lambda: clock.now))
    monkeypatch.setattr(engines.Program, "__call__", slow)
    bq.solve(problem, METHOD, progress=True)
    slices.clear()
    bq.solve(problem, METHOD)
    assert slices[:3] == [first, 4, 4]


def test_progress_says_that_it_compiles_and_ends_on_the_answer(capsys):
    result = bq.solve(BOWL, METHOD, progress=True)
    out, err = capsys.readouterr()
    first, *_, last = err.strip().split("\r")
    assert (out, first[:9]) == ("", "Compiling")
    assert f"{result.generations} gen" in last
    assert f"F = {result.upper_value:.8g}" in last


def test_ctrl_c_gives_a_checked_answer_and_a_checkpoint(simulator, tmp_path, monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE", 600)

    def press(generation):
        if generation.number == 4:
            signal.raise_signal(signal.SIGINT)

    with pytest.warns(UserWarning, match="interrupted"):
        result = bq.solve(BOWL, METHOD, callback=press, checkpoint=tmp_path / "run.npz")
    assert (result.status, result.generations, result.verified) == (bq.Status.STOPPED, 4, True)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert_same(bq.solve(BOWL, METHOD, checkpoint=tmp_path / "run.npz"), bq.solve(BOWL, METHOD))


def test_ctrl_c_gives_up_the_check_after_a_grace_period(simulator, monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE", 0.01)

    def hang(generation):
        if generation.number == 2:
            signal.raise_signal(signal.SIGINT)
            for _ in range(600):
                time.sleep(0.1)

    with pytest.warns(UserWarning, match="interrupted"):
        result = bq.solve(BOWL, METHOD, callback=hang)
    assert (result.status, result.generations, result.verified) == (bq.Status.STOPPED, 2, False)


def test_an_interrupted_black_box_leaves_the_last_whole_step(simulator, caplog):
    def interrupt(_):
        if len(simulator.calls) == 3:
            raise KeyboardInterrupt

    simulator.hook = interrupt
    with pytest.warns(UserWarning, match="interrupted"):
        result = bq.solve(simulator.problem, METHOD, callback=lambda _: None)
    assert (result.status, result.generations, result.verified) == (bq.Status.STOPPED, 2, False)
    assert result.upper_value == pytest.approx(float(leader(result.xu, result.xl, 0.5)))
    assert not caplog.records


def test_a_black_box_notices_ctrl_c_while_the_main_thread_cannot(simulator, monkeypatch):
    monkeypatch.setattr(interrupts, "GRACE", 0)
    monkeypatch.setattr(interrupts.CtrlC, "_handle", lambda *_: None)
    simulator.hook = lambda _: len(simulator.calls) == 3 and signal.raise_signal(signal.SIGINT)
    with pytest.warns(UserWarning, match="interrupted"):
        result = bq.solve(simulator.problem, METHOD, callback=lambda _: None)
    assert (result.status, len(simulator.calls)) == (bq.Status.STOPPED, 3)


def test_ctrl_c_passes_through_a_young_solve(simulator, monkeypatch):
    monkeypatch.setattr(importlib.import_module("bleaq_jax.solve"), "WORTH_KEEPING", 600)
    simulator.hook = lambda _: len(simulator.calls) == 1 and signal.raise_signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        bq.solve(simulator.problem, METHOD)


def test_a_black_boxs_own_exception_comes_out_and_the_checkpoint_is_kept(simulator, tmp_path):
    whole, path = bq.solve(simulator.problem, METHOD), tmp_path / "run.npz"
    assert len(simulator.calls) == whole.evaluations.upper
    simulator.calls, simulator.hook = [], lambda _: 1 / (len(simulator.calls) - 6)
    with pytest.raises(ZeroDivisionError):
        bq.solve(simulator.problem, METHOD, checkpoint=path, callback=lambda _: None)
    simulator.calls, simulator.hook = [], None
    assert_same(bq.solve(simulator.problem, METHOD, checkpoint=path), whole)
    assert len(simulator.calls) == whole.evaluations.upper - 5 + 1  # one call recognises the box


def test_solve_works_outside_the_main_thread():
    with ThreadPoolExecutor(1) as pool:
        assert_same(pool.submit(bq.solve, BOWL, METHOD).result(), bq.solve(BOWL, METHOD))
