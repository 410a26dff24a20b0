"""Compiling solver and model into one program, in a process of its own.

A thread would not do: tracing holds the GIL, for which every request of a running solve would
wait, and an interpreter cannot exit while XLA compiles.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import jax

from bleaq_jax.functions.operations import Outline, Request
from bleaq_jax.runtime import bridge, environment, executables
from bleaq_jax.runtime.executables import types_like
from bleaq_jax.settings import unguarded

COMMAND = "from bleaq_jax.runtime.fusing import work; work()"
# A program from JAX's own cache could not be handed back.
VARIABLES = {"JAX_PLATFORMS": "cpu", "JAX_ENABLE_COMPILATION_CACHE": "false"}


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Exported:
    """In place of a `Formula`: its answers to one program's requests, as StableHLO."""

    outline: Outline
    forms: dict[int, bytes]

    def answer(self, request: Request, packed: Any, data: Any) -> Any:
        form = jax.export.deserialize(bytearray(self.forms[request.code]))
        return form.call(packed, *jax.tree.leaves(data))


class Job:
    """One compilation. Starting another ends it, as the user has moved on."""

    current: "Job | None" = None

    def __init__(self, key: Hashable, function: Any, static: Any, arguments: Any) -> None:
        """`arguments` are types, and their model has `Exported` formulas."""
        Job.cancel()
        order = environment.source(), environment.settings(), environment.compiler_options()
        self.key, self.owner = key, os.getpid()
        self.outcome = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the job)
        with tempfile.TemporaryFile() as file:
            pickle.dump((*order, function, static, arguments), file)
            file.seek(0)
            self.process = subprocess.Popen(
                [sys.executable, "-c", COMMAND],
                stdin=file,
                stdout=self.outcome,
                stderr=subprocess.DEVNULL,
                env=os.environ | VARIABLES | {"PYTHONPATH": os.pathsep.join(sys.path)},
                process_group=0,  # Ctrl-C is for the solve; a new session would escape `nice`
            )
        with contextlib.suppress(AttributeError, OSError):
            os.setpriority(os.PRIO_PROCESS, self.process.pid, 19)
        Job.current = self

    @staticmethod
    def collect(key: Hashable) -> bytes | None:
        """The packed program for `key`, once. It is empty if the job failed."""
        job = Job.current
        if job is None or job.key != key or job.process.poll() is None:
            return None
        job.outcome.seek(0)
        content = job.outcome.read() if job.process.returncode == 0 else b""
        Job.cancel()
        return content

    @staticmethod
    def wait() -> None:
        if Job.current is not None:
            Job.current.process.wait()

    @staticmethod
    def cancel() -> None:
        job, Job.current = Job.current, None
        if job is not None and job.owner == os.getpid():
            job.process.kill()
            job.process.wait()
            job.outcome.close()


atexit.register(Job.cancel)


def is_possible() -> bool:
    return bool(sys.executable) and not getattr(sys, "frozen", False)


def flat_trace(function: Any, static: Any, arguments: Any) -> Any:
    """Trace a function for the leaves of its arguments, so that no formula is in its signature."""
    leaves, structure = jax.tree.flatten(arguments)

    def flat(*leaves: Any) -> Any:
        return function(static, *jax.tree.unflatten(structure, leaves))

    flat.__name__ = function.__name__
    return jax.jit(flat).trace(*leaves)


@unguarded
def work() -> None:
    """The other process."""
    source, settings, options, function, static, arguments = pickle.load(sys.stdin.buffer)
    if source != environment.source():
        sys.exit("the package has changed on disk")
    for name, value in zip(environment.SETTINGS, settings, strict=True):
        jax.config.update(name, value)
    bridge.is_open()  # XLA looks for the handler while it compiles
    traced = flat_trace(function, static, arguments)
    notes = (), types_like(traced.out_info)
    _, content = executables.compile_and_pack(traced.lower(), options, notes)
    sys.stdout.buffer.write(content or b"")
