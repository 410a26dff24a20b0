"""The call from a compiled solver to a model that was compiled apart.

JAX's own callbacks bind a Python object into the program, which then cannot be kept on disk. This
is a handler for XLA's foreign function interface instead: a program knows it by name alone. The
structures are the leading fields of those in XLA's `ffi/api/c_api.h`, which only grow at the end.
"""

import ctypes
import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from ctypes import POINTER, c_char_p, c_int, c_int64, c_size_t, c_void_p
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import jax

from bleaq_jax.functions.model import FFI_TARGET

METADATA, CANCELLED = 1, 1  # XLA's codes for a kind of extension, and for a kind of error


def _structure(**fields: Any) -> Any:
    """All begin with their own size."""
    members = [("bytes", c_size_t), *fields.items()]
    return type("Structure", (ctypes.Structure,), {"_fields_": members})


class _Scalar(ctypes.Structure):
    _fields_ = (("dtype", c_int), ("value", POINTER(c_int64)))


_Version = _structure(extension=c_void_p, major=c_int, minor=c_int)
_Metadata = _structure(version=_Version, traits=ctypes.c_uint32)
_Extension = _structure(kind=c_int, next=c_void_p, metadata=POINTER(_Metadata))
_Error = _structure(extension=c_void_p, message=c_char_p, code=c_int)
_Api = _structure(
    extension=c_void_p,
    version=_Version,
    internal=c_void_p,
    create_error=ctypes.CFUNCTYPE(c_void_p, POINTER(_Error)),
)
_Buffer = _structure(extension=c_void_p, dtype=c_int, data=c_void_p)
_List = {"extension": c_void_p, "size": c_int64, "kinds": c_void_p}
_Buffers = _structure(**_List, items=POINTER(POINTER(_Buffer)))
_Frame = _structure(
    extension=POINTER(_Extension),
    api=POINTER(_Api),
    context=c_void_p,
    stage=c_int,
    arguments=_Buffers,
    results=_Buffers,
    attributes=_structure(**_List, names=c_void_p, items=POINTER(POINTER(_Scalar))),
)


@dataclass
class Line:
    """One running program's way to its model."""

    answer: Callable[[int, int, int], None]  # takes a request's code, and two addresses
    ticket: int
    error: BaseException | None = None
    busy: AbstractContextManager[bool] = field(default_factory=threading.RLock)


_lines: dict[int, Line] = {}
_tickets = itertools.count()
_thread = threading.local()


@contextmanager
def connected(answer: Callable[[int, int, int], None]) -> Iterator[int]:
    """A ticket under which programs reach `answer`. What that raises is raised here."""
    line = Line(answer, next(_tickets) % 2**31)
    _lines[line.ticket] = line
    try:
        yield line.ticket
    except Exception:
        if line.error is not None:
            raise line.error from None
        raise
    finally:
        del _lines[line.ticket]  # which ends a program that Ctrl-C has left running
        with line.busy:  # the caller's guards must outlast the request under way
            pass


@ctypes.CFUNCTYPE(c_void_p, POINTER(_Frame))
def _handle(pointer: Any) -> int | None:
    line = None
    try:
        frame = pointer[0]
        if frame.extension and frame.extension[0].kind == METADATA:
            metadata = frame.extension[0].metadata[0]
            metadata.version, metadata.traits = frame.api[0].version, 0
            return None
        if not hasattr(_thread, "held"):
            # Else Python builds and drops its state of XLA's thread at every call.
            _thread.held = ctypes.pythonapi.PyGILState_Ensure()
        given = frame.arguments.items
        line = _lines[ctypes.c_int32.from_address(given[0][0].data).value]
        code = frame.attributes.items[0][0].value[0]
        with line.busy:
            line.answer(code, given[1][0].data, frame.results.items[0][0].data)
    except BaseException as error:  # C cannot take it
        if line is not None:
            line.error = line.error or error
        report = _Error(ctypes.sizeof(_Error), None, b"the model's call ended early", CANCELLED)
        return pointer[0].api[0].create_error(report)
    return None


@cache
def is_open() -> bool:
    """Register the handler, and tell whether JAX took it."""
    try:
        jax.ffi.register_ffi_target(FFI_TARGET, jax.ffi.pycapsule(_handle), platform="cpu")
    except (AttributeError, jax.errors.JaxRuntimeError):
        return False
    return True
