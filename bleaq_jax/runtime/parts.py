"""A model's side of a program that was compiled apart: one small executable for each request."""

import ctypes
import threading
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from typing import Any

import jax
import numpy as np

from bleaq_jax import internals, settings
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.operations import Request
from bleaq_jax.runtime import environment, executables
from bleaq_jax.runtime.executables import Executable, Key, Shelf, types_of

_shelf = Shelf(2)  # a model has two formulas


def requests_in(jaxpr: Any) -> Iterator[int]:
    for equation in jaxpr.eqns:
        if equation.primitive is internals.foreign_call:
            yield equation.params["code"]
        for inner in internals.inner_jaxprs(equation):
            yield from requests_in(inner)


def parts_for(model: Model, codes: Iterable[int]) -> dict[int, Executable]:
    """An executable for each request. Its notes are its exported form, if it has one."""
    found = {}
    for level, side in enumerate(model.sides):
        key = side.formula, types_of(model.data(level))[1], environment.settings()
        known = _shelf.get(key)
        known = _shelf.put(key, {}) if known is None else known
        for code in codes:
            if Request.of(code).level == level:
                if code not in known:
                    known[code] = _part(model, code, key)
                found[code] = known[code]
    return found


def _part(model: Model, code: int, name: tuple[Any, ...]) -> Executable:
    request, device = Request.of(code), internals.side_device()
    formula = model.sides[request.level].formula
    portable = not formula.tape.callbacks
    key = Key((name, code), (lambda: f"{formula.digest} {name[1]} {code}") if portable else None)
    make = partial(_compile, model, request, key)
    return (executables.stored(key, [device], make) if portable else None) or make()


def _compile(model: Model, request: Request, key: Key) -> Executable:
    formula, device = model.sides[request.level].formula, internals.side_device()
    leaves, structure = jax.tree.flatten(model.data(request.level))

    def answer(packed: Any, *leaves: Any) -> Any:
        return formula.answer(request, packed, jax.tree.unflatten(structure, leaves))

    def types(**options: Any) -> list[Any]:
        given = request.types(formula.outline)[0], *leaves
        return [jax.ShapeDtypeStruct(x.shape, x.dtype, **options) for x in given]

    function, exported = answer, None
    with jax.default_matmul_precision("highest"):
        try:
            if key.text:
                form = jax.export.export(jax.jit(answer))(*types())
                function, exported = form.call, bytes(form.serialize())
        except (ValueError, NotImplementedError):  # it calls something that JAX cannot export
            pass
        lowered = jax.jit(function).lower(
            *types(sharding=jax.sharding.SingleDeviceSharding(device))
        )
    options = environment.compiler_options(barriers=False)
    return executables.compile_soon(key, lowered, options, exported)


def go_on(_: int, __: int, target: int) -> None:
    """The answer to a program that holds the formulas itself: a zero in float32."""
    ctypes.memset(target, 0, 4)


def server(model: Model, parts: dict[int, Executable]) -> Callable[[int, int, int], None]:
    """The function that answers a program's requests, from one address into another."""
    device, wide = internals.side_device(), environment.settings()[0]
    data = [
        [jax.device_put(np.asarray(leaf), device) for leaf in jax.tree.leaves(model.data(level))]
        for level in (0, 1)
    ]

    @cache
    def entry(code: int) -> tuple[Any, ...]:  # more `parts` may come later
        request = Request.of(code)
        given, returned = request.types(model.sides[request.level].formula.outline)
        block: Any = np.dtype((given.dtype, given.shape))
        kind = np.ctypeslib.as_ctypes_type(block)
        size = returned.size * returned.dtype.itemsize
        return parts[code].job.result(), kind.from_address, size, data[request.level]

    @cache
    def around(thread: int) -> settings.Settings:  # too slow to find for each request
        return settings.unmet(settings.UNGUARDED | {"enable_x64": wide})

    def answer(code: int, source: int, target: int) -> None:
        with settings.applied(around(threading.get_ident())):  # this is one of XLA's threads
            compiled, view, size, leaves = entry(code)
            result = compiled(np.array(view(source)), *leaves).block_until_ready()
        ctypes.memmove(target, result.unsafe_buffer_pointer(), size)

    return answer
