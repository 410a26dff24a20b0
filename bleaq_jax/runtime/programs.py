"""The compiled program for a function of a model.

On a CPU the solver is compiled once for each shape of problem, and calls the model's formulas,
which are compiled apart in a moment. Each such call costs some microseconds, so where they add up,
both are fused into one program in the background. That replaces the parts only if it gives the
same bits. Elsewhere, the program is fused from the start.
"""

import gc
import pickle
import threading
import time
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from bleaq_jax import internals
from bleaq_jax.functions import black_boxes
from bleaq_jax.functions.model import Model
from bleaq_jax.numerics.arrays import is_key
from bleaq_jax.runtime import bridge, environment, executables, fusing, parts, progress, stages
from bleaq_jax.runtime.executables import Executable, Key, Shelf, pop_oldest, types_like, types_of

REQUEST_SECONDS = 1e-4  # what a call from solver to model costs, beyond the model's own work
STEP_REQUESTS = 10  # as many as cost the same as the host's calls of one step's stages
WORTH_FUSING = 0.1  # the share of a program's time that those calls must take
PATIENCE = 2.0  # seconds lost in them, after which even a first solve is worth fusing
FEW_REQUESTS = 50  # a program that makes fewer has nothing to gain
GUARD_EVERY = 0.01  # seconds
REMEMBERED = 256  # histories

SMALL_PROGRAMS = 24  # on their shelf, at first

_thread = threading.local()
_shelves: dict[str, Shelf] = {}
_histories: dict[Hashable, "History"] = {}


class Clock:
    """Seconds since it was made, less those that its thread has spent on getting programs."""

    def __init__(self) -> None:
        self.thread = vars(_thread)  # another thread may read the clock
        self.zero = 0.0
        self.zero = self()

    def __call__(self) -> float:
        return time.perf_counter() - self.thread.get("waited", 0.0) - self.zero


@contextmanager
def _waiting() -> Iterator[None]:
    before, start = getattr(_thread, "waited", 0.0), time.perf_counter()
    try:
        yield
    finally:
        _thread.waited = before + time.perf_counter() - start


@contextmanager
def _without_collecting() -> Iterator[None]:
    """Tracing makes many objects that last. Looking for cycles among them takes a sixth of it."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()


@dataclass
class History:
    """How one program for one model has been used in this process."""

    uses: int = 0
    requests: int = 0
    seconds: float = 0.0
    fused: bool = True  # there may be a fused form to load
    tried: bool = False  # to make one
    steps: int = 1  # for whoever drives it: how many fit in a slice of time


class Program:
    """`function(static, model, *arguments)` for arguments of the types given here.

    Making one starts whatever has to be compiled, and calling it waits for that. While solver and
    model are apart, a `staged` one is the `stages` of BLEAQ's step, and one that runs `seldom` is
    compiled without optimising.
    """

    @_waiting()
    def __init__(
        self,
        function: Any,
        static: Any,
        model: Model,
        *arguments: Any,
        devices: Sequence[Any] = (),
        small: bool = False,
        staged: bool = False,
        seldom: bool = False,
    ) -> None:
        self.function, self.static, self.small, self.seldom = function, static, small, seldom
        self.devices = devices or [environment.default_device()]
        self.key = self._key(function, model, arguments)
        self.history = _histories[self.key.value] = _histories.pop(self.key.value, History())
        self.history.uses += 1
        if len(_histories) > REMEMBERED:
            pop_oldest(_histories)

        self.parts: dict[int, Executable] | None = None
        self.served: tuple[Model, Callable[..., None]] | None = None
        self.stages: dict[Any, Executable] = {}  # those that it has needed, by their function
        findable = self.history.fused and not model.calls_python
        fused = self._find(function, self.key, model, arguments) if findable else None
        if fused is None and not devices and _can_split(model):
            self.history.fused = False
            self.parts = {}
            if staged:
                self.executable = self._stages(model, None, arguments[0])[-1]
            else:
                self.executable = self._solver(model, function, *arguments)
            self._add_parts(model)
        else:
            fused = fused or self._shelf(function).get(self.key.value)
            self.executable = fused or self._compile(function, self.key, model, arguments)
        self.output_types = arguments[0] if self.stages else self.executable.notes[1]
        self.ready = False

    @_waiting()
    def wait(self) -> "Program":
        try:
            solvers = self.executable, *self.stages.values()
            for executable in (*solvers, *(self.parts or {}).values()):
                executable.job.result()
            self.ready = True
        finally:
            progress.end_notice()
        return self

    def __call__(self, model: Model, *arguments: Any) -> Any:
        if not self.ready:
            self.wait()
        if self.parts is None:
            return _whole(self.executable, model, arguments)
        if not (self.parts or self.stages):
            return self.executable.apply(model.remote(), *arguments)
        outputs, requests = self._in_parts(model, arguments)
        if requests >= FEW_REQUESTS:
            self._fuse(model, arguments, outputs)
        return outputs

    def _in_parts(self, model: Model, arguments: Any) -> tuple[Any, int]:
        if self.served is None or self.served[0] is not model:
            self.served = model, parts.server(model, self.parts or {})
        serve, requests = self.served[1], 0

        def answer(*request: int) -> None:
            nonlocal requests
            requests += 1
            serve(*request)

        def programs(phase: int) -> list[Executable]:
            self.history.requests += STEP_REQUESTS
            functions = stages.functions_for(phase)
            if not all(function in self.stages for function in functions):
                self._stages(model, phase, self.output_types)
                self._add_parts(model)
                self.wait()
            return [self.stages[function] for function in functions]

        clock = Clock()
        apply = partial(stages.advance, programs) if self.stages else self.executable.apply
        with bridge.connected(_guarded(answer)) as ticket:
            outputs = jax.block_until_ready(apply(model.remote(ticket), *arguments))
        self.history.requests += requests
        self.history.seconds += clock()
        return outputs, requests

    def _fuse(self, model: Model, arguments: Any, outputs: Any) -> None:
        """Order the fused form when it is due, and take it once it has given these `outputs`."""
        history = self.history
        if content := fusing.Job.collect(self.key.value):
            fused = executables.unpacked(content, self.devices)
            if fused and _same_bits(_whole(fused, model, arguments), outputs):
                executables.keep_under(self.key, content)
                self.executable = self._shelf(self.function).put(self.key.value, fused)
                self.parts, history.fused = None, True
            return
        lost = history.requests * REQUEST_SECONDS
        due = (history.uses > 1 or lost > PATIENCE) and lost > WORTH_FUSING * history.seconds
        busy = fusing.Job.current is not None and fusing.Job.current.key == self.key.value
        if due and not (history.tried or busy) and self.key.text and fusing.is_possible():
            history.tried = True
            needed = parts.parts_for(model, self._codes() | self._rare_codes(model))
            forms = {code: part.notes for code, part in needed.items()}
            if not all(forms.values()):
                return
            upper, lower = (
                side._replace(formula=fusing.Exported(side.formula.outline, forms))
                for side in model.sides
            )
            types = types_like((Model(upper, lower, model.params, ticket=model.ticket), *arguments))
            try:
                fusing.Job(self.key.value, self.function, self.static, types)
            except (OSError, pickle.PicklingError, TypeError):  # the parts go on serving
                return

    @_waiting()
    def _stages(self, model: Model, phase: int | None, state: Any) -> list[Executable]:
        made: list[Executable] = []
        for function in stages.functions_for(phase):
            if function not in self.stages:
                arguments = stages.arguments_after(state, made)
                self.stages[function] = self._solver(model, function, *arguments)
            made.append(self.stages[function])
        return made

    def _solver(self, model: Model, function: Any, *arguments: Any) -> Executable:
        key = self._key(function, remote := model.remote(), arguments)
        order = function, key, remote, arguments
        return self._find(*order) or self._compile(*order)

    def _codes(self) -> set[int]:
        solvers = self.executable, *self.stages.values()
        return {code for solver in solvers for code in solver.notes[0]}

    @_waiting()
    def _rare_codes(self, model: Model) -> set[int]:
        """The requests of the stages that no run has needed yet, which the fused form has too."""
        if not self.stages:
            return set()
        state, codes = self.output_types, set[int]()
        usual = [self.stages[function] for function in stages.functions_for(None)]
        for place, function in stages.rare_functions(state):
            arguments = model.remote(), *stages.arguments_after(state, usual[:place])
            traced = fusing.flat_trace(function, self.static, arguments)
            codes.update(parts.requests_in(traced.jaxpr.jaxpr))
        return codes

    @_waiting()
    def _add_parts(self, model: Model) -> None:
        if self.parts is not None:
            self.parts.update(parts.parts_for(model, sorted(self._codes())))

    def _shelf(self, function: Any) -> Shelf:
        kind = "small" if self.small else function.__name__
        return _shelves.setdefault(kind, Shelf(SMALL_PROGRAMS if self.small else 1))

    def _key(self, function: Any, model: Model, arguments: Any) -> Key:
        structure, types = types_of((model, arguments))
        value = function, self.static, structure, types, environment.settings()

        def text() -> str:
            formulas = [getattr(side.formula, "digest", side.formula) for side in model.parts]
            name = f"{function.__module__}.{function.__name__}"
            tree = jax.tree.structure(arguments)
            return f"{name} {self.static!r} {formulas} {model.traits} {model.convex} {tree} {types}"

        remote = not hasattr(model.upper.formula, "tape")
        return Key(
            value, text if _is_ours(self.static) and (remote or not model.calls_python) else None
        )

    def _find(self, function: Any, key: Key, model: Model, arguments: Any) -> Executable | None:
        if found := self._shelf(function).get(key.value):
            return found
        make = partial(self._compile, function, key, model, arguments)
        found = executables.stored(key, self.devices, make)
        return found and self._shelf(function).put(key.value, found)

    def _compile(self, function: Any, key: Key, model: Model, arguments: Any) -> Executable:
        if not self.small:
            progress.begin_notice()
        try:
            with _without_collecting():
                traced = fusing.flat_trace(function, self.static, (model, *arguments))
                lowered = traced.lower()
        except BaseException:
            progress.end_notice()
            raise
        notes = sorted(set(parts.requests_in(traced.jaxpr.jaxpr))), types_like(traced.out_info)
        custom = any(side.formula.tape.custom for side in model.sides if key is self.key)
        options = environment.compiler_options(barriers=not (custom or self.small))
        if self.seldom and key is not self.key:
            options = environment.unoptimised(options)
        executable = executables.compile_soon(key, lowered, options, notes)
        return self._shelf(function).put(key.value, executable)


def _whole(executable: Executable, model: Model, arguments: tuple[object, ...]) -> object:
    """Call a program that holds the formulas."""
    if model.ticket is None:
        return executable.apply(model, *arguments)
    with bridge.connected(_guarded(parts.go_on)) as ticket:
        outputs = executable.apply(model._replace(ticket=np.int32(ticket)), *arguments)
        return jax.block_until_ready(outputs)


def _guarded(answer: Callable[..., None]) -> Callable[..., None]:
    """With this thread's guards before it, now and then."""
    guards, due = black_boxes.guards_here(), 0.0

    def guarded(*request: int) -> None:
        nonlocal due
        if time.perf_counter() > due:
            due = time.perf_counter() + GUARD_EVERY
            for guard in guards:
                guard()
        answer(*request)

    return guarded


def run(function: Any, static: Any, model: Model, *arguments: Any, whole: bool = False) -> Any:
    """Call a function through its program or, under a transformation, as part of the caller's.

    It is compiled `whole` if it calls the formulas other than by requests.
    """
    if internals.is_tracing():
        return _nested(function)(static, model, *arguments)
    model, arguments = on_host((model if whole else heeding(model), arguments))
    with black_boxes.original_exceptions():
        devices = [environment.default_device()] if whole else []
        program = Program(function, static, model, *arguments, devices=devices, small=whole).wait()
        return jax.block_until_ready(program(model, *arguments))


class Binder:
    """Makes functions of their arguments alone, from NumPy to NumPy, that are cheap to call.

    A small one is compiled in the background until its first call.
    """

    def __init__(self) -> None:
        self.device = internals.side_device() or environment.default_device()
        self.placed: dict[int, tuple[Model, list[Any]]] = {}

    def __call__(
        self, function: Any, static: Any, model: Model, *arguments: Any, large: bool = False
    ) -> Any:
        if large:
            model = heeding(on_host(model))
            program = Program(function, static, model, *arguments).wait()
            return lambda *arguments: jax.device_get(program(model, *arguments))
        if id(model) not in self.placed:
            leaves = [x if is_key(x) else np.asarray(x) for x in jax.tree.leaves(model)]
            self.placed[id(model)] = model, jax.device_put(leaves, self.device)
        data = self.placed[id(model)][1]
        there = jax.tree.unflatten(jax.tree.structure(model), data)
        with jax.default_device(self.device):  # which is in the key: a callback shares the program
            options: Any = {"devices": [self.device], "small": True}
            program = Program(function, static, there, *arguments, **options)
        compiled = None

        def call(*arguments: Any) -> Any:
            nonlocal compiled
            compiled = compiled or program.wait().executable.job.result()
            outputs = compiled(*data, *arguments)
            return (
                jax.tree.map(np.asarray, outputs) if type(outputs) is tuple else np.asarray(outputs)
            )

        return call


def on_host(tree: Any) -> Any:
    """Drop weak types and ties to a device, each of which would need a program of its own.

    It also waits for the arrays. One may be queued behind a search in a callback, which would in
    turn wait for a thread that is inside a `cached_property`: Python 3.11 has one lock for all.
    """

    def plain(leaf: Any) -> Any:
        if is_key(leaf) or (isinstance(leaf, jax.Array) and not (leaf.weak_type or leaf.committed)):
            return leaf
        return np.asarray(leaf, jax.dtypes.canonicalize_dtype(np.asarray(leaf).dtype))

    return jax.block_until_ready(jax.tree.map(plain, tree))


@cache
def _nested(function: Any) -> Callable[..., Any]:
    return jax.jit(function, static_argnums=0)


def _can_split(model: Model) -> bool:
    # The interior-point method differentiates a convex follower's formula by itself.
    plain = not (model.convex or any(map(is_key, jax.tree.leaves(model))))
    return plain and _reaches_host() and internals.side_device() is not None


def heeding(model: Model) -> Model:
    """The model for a program with long loops, which can then be stopped in any of them."""
    return model._replace(ticket=np.int32(0)) if _reaches_host() else model


def _reaches_host() -> bool:
    return environment.default_device().platform == "cpu" and bridge.is_open()


def _is_ours(static: Any) -> bool:
    """Whether its `repr` says all about it. The source of a user's own method is in no key."""
    if isinstance(static, tuple):
        return all(map(_is_ours, static))
    return type(static).__module__.split(".")[0] in ("bleaq_jax", "builtins", "jax")


def _same_bits(a: Any, b: Any) -> bool:
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return all(np.array_equal(x, y, equal_nan=True) for x, y in pairs)
