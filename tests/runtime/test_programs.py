"""Compiled programs in memory and on disk, apart and fused."""

import gc
import io
import os
import sys
from dataclasses import replace
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache
from stand_in import Sampler, assert_same, bowl

import bleaq_jax as bq
from bleaq_jax import cli, internals
from bleaq_jax.functions.reading import read
from bleaq_jax.runtime import cache, environment, executables, fusing, parts, programs, progress

posix = pytest.mark.skipif(not hasattr(os, "geteuid"), reason="needs owners and modes")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv(cache.VARIABLE, str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def restart(monkeypatch):
    """Forget what a new process would not know."""

    def restart():
        monkeypatch.setattr(programs, "_shelves", {})
        monkeypatch.setattr(programs, "_histories", {})
        monkeypatch.setattr(parts, "_shelf", executables.Shelf(2))
        monkeypatch.setattr(executables, "_spare", {})

    environment.compiler_options(), environment.compiler_options(barriers=False)
    restart()
    return restart


def value(_, model, xu):
    request = programs.parts.Request(0, 0, 1, False)
    return model.upper.formula.answer(request, jnp.append(xu, 0.0)[None], model.data(0))[0, 0]


def evaluate(target=0.5):
    return float(programs.run(value, None, read(bowl(target)), np.array([1.0, 2.0])))


@pytest.mark.usefixtures("folder")
def test_a_second_process_compiles_nothing_and_sees_new_numbers(restart, compilations):
    assert evaluate() == 2.5
    restart(), compilations.clear()
    assert evaluate(1.0) == 1
    assert not compilations


def spoil(folder, change):
    for path in folder.iterdir():
        path.write_bytes(change(path.read_bytes()))


def swap(folder):
    first, second = folder.iterdir()
    contents = first.read_bytes(), second.read_bytes()
    first.write_bytes(contents[1]), second.write_bytes(contents[0])


@pytest.mark.parametrize(
    "harm",
    [
        lambda folder, _: spoil(folder, lambda data: data[:-9]),
        lambda folder, _: spoil(folder, lambda data: b""),
        lambda folder, _: swap(folder),
        lambda _, patch: patch.setattr(environment, "source", lambda: "edited"),
        lambda _, patch: patch.setattr(environment.jax, "__version__", "99"),
        lambda _, patch: patch.setattr(environment, "_processor", lambda: "another"),
        lambda folder, patch: patch.setenv(cache.VARIABLE, str(next(folder.iterdir()) / "below")),
        lambda _, patch: patch.setenv(cache.VARIABLE, ""),
        pytest.param(lambda folder, _: folder.chmod(0o777), marks=posix),
        pytest.param(lambda folder, _: [p.chmod(0o666) for p in folder.iterdir()], marks=posix),
        pytest.param(lambda _, patch: patch.setattr(os, "geteuid", lambda: -7), marks=posix),
    ],
)
def test_a_cache_that_cannot_be_trusted_costs_a_compilation(
    harm, folder, restart, compilations, monkeypatch
):
    evaluate(), restart(), compilations.clear()
    harm(folder, monkeypatch)
    assert evaluate() == 2.5
    assert len(compilations) == 2


def test_an_entry_without_its_machine_code_costs_a_compilation(
    folder, restart, compilations, monkeypatch
):
    """XLA saves a program so if it had loaded it, and notices only when it is run."""
    dump = internals.dump_executable

    def of_a_copy(compiled):
        devices = compiled.runtime_executable().local_devices()
        return dump(internals.load_executable(dump(compiled), devices))

    with monkeypatch.context() as patch:
        patch.setattr(internals, "dump_executable", of_a_copy)
        evaluate()
    restart()
    assert evaluate() == 2.5
    restart(), compilations.clear()
    assert evaluate() == 2.5
    assert not compilations


def test_a_program_from_jaxs_own_cache_is_not_kept(folder, restart, tmp_path):
    options = {
        "jax_compilation_cache_dir": str(tmp_path / "jax"),
        "jax_persistent_cache_min_compile_time_secs": 0,
    }
    before, counts = {name: getattr(jax.config, name) for name in options}, []
    try:
        for name, value in options.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
        for _ in range(2):
            assert evaluate() == 2.5
            counts.append(len(cache.entries()))
            cache.clear(), restart()
    finally:
        for name, value in before.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
    assert counts == [2, 0]


def test_the_cache_drops_the_least_recently_used_and_only_its_own(folder, monkeypatch, capsys):
    monkeypatch.setattr(cache, "MOST_BYTES", 2500)
    for age, key in enumerate("ab"):
        cache.store(key, bytes(1000))
        os.utime(folder / cache._name(key), (age, age))
    (folder / "notes.txt").write_bytes(bytes(9000))
    cache.load("a"), cache.store("c", bytes(1000))
    assert [cache.load(key) is not None for key in "abc"] == [True, False, True]

    assert (cli.main(["cache"]), cli.main(["cache", "clear"])) == (0, 0)
    before, after = capsys.readouterr().out.splitlines()
    assert f"{folder}: 2 programs" in before
    assert ": 0 programs" in after
    assert [path.name for path in folder.iterdir()] == ["notes.txt"]


def test_a_shelf_grows_only_for_what_is_wanted_again():
    shelf = executables.Shelf()
    for key in range(50):
        shelf.put(key, key)
    assert list(shelf.items) == [49]
    shelf.put(48, 48)
    assert list(shelf.items) == [49, 48]


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="needs Linux")
@pytest.mark.usefixtures("restart")
def test_mappings_stop_growing():
    counts = []
    for power in range(2, 32):
        bq.solve(bowl(upper=lambda xu, xl, _, k=power: xu[0] ** k), Sampler())
        counts.append(Path("/proc/self/maps").read_text().count("\n"))
    assert counts[-1] <= counts[9] + 10  # each model's code takes more than three


@pytest.mark.slow
@pytest.mark.usefixtures("folder")
def test_the_fused_program_takes_over_only_with_the_same_bits(restart, monkeypatch):
    """Whether it has them depends on XLA's code for this processor."""
    verdicts, compare = [], programs._same_bits

    def recorded(*outputs):
        verdicts.append(compare(*outputs))
        return verdicts[-1]

    monkeypatch.setattr(programs, "_same_bits", recorded)
    monkeypatch.setattr(fusing, "is_possible", lambda: True)
    monkeypatch.setattr(programs, "WORTH_FUSING", 0)
    problem = bq.suites.smd(1, 2, 2).problem
    apart = [bq.solve(problem, seed=seed) for seed in (0, 1)]
    fusing.Job.wait()
    bq.solve(problem)
    restart()
    monkeypatch.setattr(programs, "FEW_REQUESTS", 0)
    monkeypatch.setattr(programs.Program, "_fuse", lambda self, *_: calls.add(self.function))
    calls = set()
    for seed, result in enumerate(apart):
        again = bq.solve(problem, seed=seed)
        assert_same(replace(again, psi=None), replace(result, psi=None))
        # The last fit, made once the answer is settled, can differ in its last bits.
        np.testing.assert_allclose(again.psi(again.psi.low), result.psi(result.psi.low), atol=1e-12)
    (same,) = verdicts
    assert {function.__name__ for function in calls} == {"begin", "begin" if same else "advance"}


def test_a_run_that_never_restarts_gets_no_program_for_that(monkeypatch):
    asked, solver = [], programs.Program._solver

    def noted(program, model, function, *arguments):
        asked.append(function.__name__)
        return solver(program, model, function, *arguments)

    monkeypatch.setattr(programs.Program, "_solver", noted)
    assert bq.solve(bq.suites.smd(1, 2, 2).problem).success
    assert asked == ["begin", "order", "solve", "absorb", "conclude", "finish"]
    assert gc.isenabled()


@pytest.mark.usefixtures("folder", "restart")
def test_without_the_private_interfaces_it_is_only_slower(monkeypatch):
    monkeypatch.setattr(internals, "side_device", lambda: None)
    for name in ("buffer_callback", "serialize_executable"):
        monkeypatch.setitem(sys.modules, f"jax.experimental.{name}", None)
    assert evaluate() == 2.5
    boxed = bq.solve(bowl(upper=bq.black_box(lambda xu, xl, _: xu[0])), Sampler())
    assert boxed.upper_value == boxed.xu[0]


@pytest.mark.usefixtures("folder", "restart")
def test_a_terminal_is_told_of_compiling_and_then_cleared(monkeypatch):
    terminal = io.StringIO()
    terminal.isatty = lambda: True
    monkeypatch.setattr(sys, "stderr", terminal)
    evaluate(), evaluate()
    assert terminal.getvalue().split("\r") == ["", progress.NOTICE, " " * len(progress.NOTICE), ""]
