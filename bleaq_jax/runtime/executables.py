"""Executables by key: from memory, else from disk, else compiled, several at a time."""

import os
import pickle
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import jax

from bleaq_jax import internals, settings
from bleaq_jax.runtime import cache, environment

MOST_ON_A_SHELF = 8  # times its first size
SPARE_BYTES = 2**26  # of programs that are kept packed in memory, for when the disk is not used

_pool = ThreadPoolExecutor(min(max(os.cpu_count() or 0, 3), 6), "bleaq_jax")  # XLA releases the GIL
_spare: dict[Hashable, bytes] = {}
_lock = threading.RLock()


class Shelf:
    """The most recently used of one kind of executable.

    A loaded solver holds some 2,000 memory mappings, and Linux allows a process 65,530. So a shelf
    starts small, and grows only when something that it has dropped is wanted again.
    """

    def __init__(self, size: int = 1) -> None:
        self.size, self.most = size, size * MOST_ON_A_SHELF
        self.items: dict[Hashable, Any] = {}
        self.dropped: dict[int, None] = {}  # hashes, which keep nothing alive

    def get(self, key: Hashable) -> Any:
        with _lock:
            if key in self.items:
                self.items[key] = self.items.pop(key)
            return self.items.get(key)

    def put(self, key: Hashable, item: Any) -> Any:
        with _lock:
            if self.dropped.pop(hash(key), True) is None:
                self.size = min(self.size + 1, self.most)
            self.items[key] = item
            while len(self.items) > self.size:
                self.dropped[hash(pop_oldest(self.items))] = None
            while len(self.dropped) > self.most:
                pop_oldest(self.dropped)
        return item


class Key(NamedTuple):
    """Names an executable. With `text`, it means the same in every process."""

    value: Hashable
    text: Callable[[], str] | None


class Executable(NamedTuple):
    notes: Any  # what its maker wanted kept with it
    job: Future

    def __call__(self, *arguments: Any) -> Any:
        return self.job.result()(*arguments)

    def apply(self, *trees: Any) -> Any:
        return self(*jax.tree.leaves(trees))


class _OnTrial:
    """A loaded program. XLA looks for its machine code only when it is run."""

    def __init__(self, loaded: Callable[..., Any], make: Callable[[], Executable]) -> None:
        self.program = loaded
        self.make: Callable[[], Executable] | None = make
        self.settings = settings.carried() | {"default_device": jax.default_device.value}

    def __call__(self, *arguments: Any) -> Any:
        if (make := self.make) is None:
            return self.program(*arguments)
        try:
            outputs = jax.block_until_ready(self.program(*arguments))
        except jax.errors.JaxRuntimeError as error:
            if "NOT_FOUND" not in str(error):
                raise
            with settings.applied(self.settings | settings.UNGUARDED):
                self.program = make().job.result()
            outputs = self.program(*arguments)
        self.make = None
        return outputs


def stored(key: Key, devices: Sequence[Any], make: Callable[[], Executable]) -> Executable | None:
    """Load an executable, if there is one. `make` compiles it, should it turn out to be broken."""
    content = _spare.get(key.value) or (key.text and cache.load(_full(key)))
    return unpacked(content, devices, make) if content else None


def unpacked(
    content: bytes, devices: Sequence[Any], make: Callable[[], Executable] | None = None
) -> Executable | None:
    job: Future = Future()
    try:
        notes, dumped = pickle.loads(content)
        loaded = internals.load_executable(dumped, devices)
    except Exception:  # pickle and XLA each have their own
        return None
    job.set_result(_OnTrial(loaded, make) if make else loaded)
    return Executable(notes, job)


def compile_soon(key: Key, lowered: Any, options: dict[str, Any], notes: Any) -> Executable:
    """Start compiling, and keep the outcome."""
    text = key.text and _full(key)  # settings belong to this thread

    def work() -> Any:
        compiled, content = compile_and_pack(lowered, options, notes)
        if content is not None:
            keep(key.value, text, content)
        return compiled

    return Executable(notes, _pool.submit(work))


def compile_and_pack(lowered: Any, options: dict[str, Any], notes: Any) -> tuple[Any, bytes | None]:
    """One from JAX's own cache is not packed, as XLA would leave its machine code out."""
    compiled, fresh = internals.compile_noting_cache(lowered, options)
    dumped = internals.dump_executable(compiled) if fresh and jax.process_count() == 1 else None
    try:
        return compiled, dumped and pickle.dumps((notes, dumped))
    except (pickle.PicklingError, AttributeError, TypeError):  # a class of the user's
        return compiled, None


def keep(value: Hashable, text: str | None, content: bytes) -> None:
    with _lock:
        _spare[value] = content
        while sum(map(len, _spare.values())) > SPARE_BYTES:
            pop_oldest(_spare)
    if text:
        cache.store(text, content)


def keep_under(key: Key, content: bytes) -> None:
    keep(key.value, key.text and _full(key), content)


def pop_oldest(items: dict[Any, Any]) -> Any:
    del items[key := next(iter(items))]
    return key


def types_of(tree: Any) -> tuple[Any, tuple[Any, ...]]:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def types_like(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def _full(key: Key) -> str:
    return f"{environment.describe()} {key.text() if key.text else ''}"
