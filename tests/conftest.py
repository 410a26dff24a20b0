"""Tests run in float64; one that needs float32 uses `jax.enable_x64(False)`."""

import os
import sys
import tempfile

import jax
import pytest

from bleaq_jax.functions import fallback
from bleaq_jax.runtime import environment, fusing

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_disable_most_optimizations", True)
# Tests spend their time compiling, and this halves it. Subprocesses keep the usual options.
environment.CPU_OPTIONS = tuple(
    options | {"xla_backend_optimization_level": 0} for options in environment.CPU_OPTIONS
)
# The workers of one run share a cache, and leave the user's own alone.
if "PYTEST_XDIST_WORKER" not in os.environ:
    CACHE = tempfile.TemporaryDirectory()
    os.environ["BLEAQ_JAX_CACHE"] = CACHE.name


@pytest.fixture(autouse=True)
def no_fusing(monkeypatch):
    """It would take a core from the other tests. Those of fusing switch it on again."""
    monkeypatch.setattr(fusing, "is_possible", lambda: False)


@pytest.fixture(autouse=True)
def no_fallback(request, caplog):
    """A failure in reading would pass unseen, unless a test is marked as planting one."""
    caplog.set_level("DEBUG", fallback.LOG.name)
    yield
    failures = [r.getMessage() for r in caplog.get_records("call") if r.name == fallback.LOG.name]
    assert request.node.get_closest_marker("planted") or not failures


@pytest.fixture
def compilations():
    """The name of each program that XLA compiles."""
    names = []

    def listen(event, _, fun_name="", **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def variables():
    """For a process that imports what the tests do."""
    return os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
