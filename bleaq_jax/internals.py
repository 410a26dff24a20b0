"""JAX's private and experimental interfaces, each with what happens when it is missing."""

import math
import os
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jaxlib
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Primitive
from jax.interpreters import batching, mlir


def is_tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap` or another transformation."""
    try:
        from jax.extend.core import find_top_trace
    except ImportError:  # where older releases keep it
        find_top_trace = vars(jax.core)["find_top_trace"]
    return type(find_top_trace(())).__name__ != "EvalTrace"


def is_forked() -> bool:
    """Whether this is a fork of a process in which JAX had begun. It lacks XLA's threads."""
    return any(_forks)


def _note_fork() -> None:
    try:
        from jax._src.xla_bridge import _backends
    except ImportError:  # then every fork is taken for one
        _forks.append(True)
    else:
        _forks.append(bool(_backends))


_forks: list[bool] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def bind(primitive: Any, values: list[Any], params: dict[str, Any]) -> list[Any]:
    """Apply one equation of a jaxpr."""
    found = primitive.get_bind_params(params)
    functions, params = found if isinstance(found, tuple) else ((), found)
    result = primitive.bind(*functions, *values, **params)
    return result if primitive.multiple_results else [result]


def parameters(equation: JaxprEqn) -> dict[str, Any]:
    """Under the same names in every release. Recent ones give a `scan` trees for its counts."""
    params = dict(equation.params)
    if equation.primitive.name == "scan" and "ft_in" in params:
        params["num_consts"], params["num_carry"], _ = map(len, params.pop("ft_in").unpack())
        del params["ft_out"]
    return params


def inner_jaxprs(equation: Any) -> list[Any]:
    """The bodies and branches of an equation. Only recent releases export a function for this."""
    values = (v if isinstance(v, tuple) else (v,) for v in equation.params.values())
    found = (value for group in values for value in group)
    return [getattr(v, "jaxpr", v) for v in found if isinstance(v, Jaxpr | ClosedJaxpr)]


def call_python(function: Any, result: Any, arguments: list[Any], vmap_method: str) -> Any:
    """Call a function of NumPy arrays from a program. It returns an array, or a list of them.

    `pure_callback` is the fallback. It turns its arguments into JAX arrays on one of XLA's
    threads, where that can deadlock and where `jax.enable_x64` does not reach.
    """
    try:
        from jax.experimental.buffer_callback import buffer_callback
    except ImportError:
        pass
    else:
        if jax.default_backend() == "cpu":
            return buffer_callback(_Filling(function), result, vmap_method=vmap_method)(*arguments)
    return jax.pure_callback(function, result, *arguments, vmap_method=vmap_method)


def python_of(callback: Any) -> Any:
    """The function that `call_python` was given, from the `callback` of its equation.

    If JAX wraps it in another way this finds none, and a black box is called point by point.
    """
    return getattr(callback, "function", None) or getattr(callback, "callback_func", None)


class _Filling:
    """Writes a function's result into XLA's buffer. Equal if the functions are."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function

    def __call__(self, _: Any, result: Any, *arguments: Any) -> None:
        found = self.function(*map(np.asarray, arguments))
        pairs = zip(result, found, strict=True) if type(result) is list else [(result, found)]
        for buffer, array in pairs:
            np.asarray(buffer)[...] = array

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Filling) and self.function == other.function

    def __hash__(self) -> int:
        return hash(self.function)


# `jax.ffi.ffi_call` marks a call's kind by an attribute that XLA loses in some large programs.
foreign_call = Primitive("bleaq_jax_foreign_call")
foreign_call.def_abstract_eval(lambda _, packed, shape, **__: packed.update(shape=shape))


def _lower_foreign_call(context: Any, *operands: Any, target: str, code: int, **_: Any) -> Any:
    from jax.extend.mlir import ir
    from jax.extend.mlir.dialects import stablehlo

    def layouts(*ranks: int) -> Any:
        orders: Any = (np.arange(rank, dtype=np.int64)[::-1].copy() for rank in ranks)
        return ir.ArrayAttr.get(
            [ir.DenseIntElementsAttr.get(x, type=ir.IndexType.get()) for x in orders]
        )

    kind = ir.RankedTensorType.get(context.avals_out[0].shape, operands[1].type.element_type)
    attributes = {
        "call_target_name": ir.StringAttr.get(target),
        "api_version": ir.IntegerAttr.get(ir.IntegerType.get_signless(32), 4),
        "backend_config": ir.DictAttr.get(
            {"code": ir.IntegerAttr.get(ir.IntegerType.get_signless(64), code)}
        ),
        "operand_layouts": layouts(0, 2),
        "result_layouts": layouts(2),
    }
    return stablehlo.CustomCallOp.build_generic(
        results=[kind], operands=list(operands), attributes=attributes
    ).results


mlir.register_lowering(foreign_call, _lower_foreign_call)


def by_platform(on_cpu: Any, elsewhere: Any, types: list[Any], operands: list[Any]) -> list[Any]:
    """One of two functions, by where the program is to run. Each returns arrays of these `types`.

    `lax.platform_dependent` would trace both. This traces neither until the program is lowered, and
    then only the one that is needed. It has no derivative.
    """
    x64 = jax.dtypes.canonicalize_dtype(float).itemsize == 8

    def held(function: Any) -> Any:
        def call(*operands: Any) -> list[Any]:
            with jax.enable_x64(x64):  # lowering may come later
                return list(function(*operands))

        return call

    avals = tuple(jax.core.ShapedArray(t.shape, t.dtype) for t in types)
    return _by_platform.bind(*operands, ways=(held(on_cpu), held(elsewhere)), avals=avals)


def is_cpu(platforms: Any) -> bool:
    return set(platforms) == {"cpu"}


def _lower_by_platform(context: Any, *operands: Any, ways: Any, **_: Any) -> Any:
    way = ways[not is_cpu(context.platforms or context.module_context.platforms)]
    return mlir.lower_fun(way, multiple_results=True)(context, *operands)


def _batch_by_platform(operands: Any, axes: Any, *, ways: Any, avals: Any) -> Any:
    size = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    ways = tuple(map(partial(jax.vmap, in_axes=tuple(axes)), ways))
    avals = tuple(aval.update(shape=(size, *aval.shape)) for aval in avals)
    return _by_platform.bind(*operands, ways=ways, avals=avals), [0] * len(avals)


_by_platform = Primitive("bleaq_jax_by_platform")
_by_platform.multiple_results = True
_by_platform.def_impl(lambda *x, ways, **_: ways[not is_cpu([jax.default_backend()])](*x))
_by_platform.def_abstract_eval(lambda *_, avals, **__: avals)
mlir.register_lowering(_by_platform, _lower_by_platform)
batching.primitive_batchers[_by_platform] = _batch_by_platform


@cache
def side_device(purpose: str = "formulas") -> Any:
    """A CPU device with threads of its own, or None: then every program is compiled whole.

    A program that waits for another on the same device can hold the very threads that it needs.
    So each `purpose` has a device of its own.
    """
    try:
        from jaxlib.xla_client import make_cpu_client

        client: Any = make_cpu_client(asynchronous=False, num_devices=1)
        return client.local_devices()[0]
    except (ImportError, TypeError):
        return None


def compile_noting_cache(lowered: Any, options: dict[str, Any]) -> tuple[Any, bool]:
    """The program, and whether it is known to be new, and not from JAX's persistent cache.

    Only JAX's events tell. If none is heard, no program is new while that cache is on.
    """
    events = _listen().events = []
    compiled = lowered.compile(options)
    config: Any = jax.config
    is_on = config.jax_enable_compilation_cache and config.jax_compilation_cache_dir
    heard = "compile_requests_use_cache" in events
    return compiled, "cache_hits" not in events and (heard or not is_on)


@cache
def _listen() -> threading.local:
    """Each thread notes its own events, once it has a list for them."""

    def note(event: str, **_: str | int) -> None:
        getattr(_thread, "events", []).append(event.removeprefix("/jax/compilation_cache/"))

    jax.monitoring.register_event_listener(note)
    return _thread


_thread = threading.local()


def dump_executable(compiled: Any) -> Any:
    """A picklable form of a compiled program, or None: then it is not kept on disk."""
    try:
        from jax.experimental.serialize_executable import serialize

        return serialize(compiled)
    except Exception:  # it holds a callback, or this JAX cannot do it
        return None


def load_executable(dumped: Any, devices: Any) -> Any:
    from jax.experimental.serialize_executable import deserialize_and_load

    _start_lapack()
    code, inputs, outputs = dumped[:3]
    return deserialize_and_load(
        code, inputs, outputs, backend=devices[0].client, execution_devices=devices
    )


@cache
def _start_lapack() -> None:
    """JAX does this while lowering. A loaded program that calls LAPACK would crash without it."""
    try:
        from jaxlib.lapack import prepare_lapack_call

        prepare_lapack_call("potrf_ffi", np.float32)
    except Exception:  # a first lowering takes longer than loading a small program
        jax.jit(jax.lax.linalg.cholesky).lower(jax.ShapeDtypeStruct((2, 2), np.float32))


# jaxlib 0.10 alone shares a batch of matrices out among XLA's threads, and blocks one of them until
# all are done. If every thread does that at once, none is left to do the work.
SHARED_FROM = 200_000  # operations in a batch, by jaxlib's own estimate
# For each entry of the last operand and row of the matrix. Other calls always count as large.
OPERATIONS = {"cholesky": 1 / 3, "lu": 1, "triangular_solve": 1}


def _in_turn(rule: Callable[..., Any], context: Any, *operands: Any, **params: Any) -> Any:
    """Lower a LAPACK call by JAX's `rule`, in a loop over any batch that would be shared out."""
    types, name = context.avals_in, context.primitive.name
    if any(not isinstance(size, int) for t in types for size in t.shape) or any(
        axis for t in types for axis in t.sharding.spec
    ):
        return rule(context, *operands, **params)
    batch = max((t.shape for t in types), key=len)[:-2]
    count, side = math.prod(batch), max(types[0].shape[len(batch) :])
    if count < 2 or OPERATIONS.get(name, SHARED_FROM) * types[-1].size * side < SHARED_FROM:
        return rule(context, *operands, **params)

    def each(*arrays: Any) -> list[Any]:
        rows = [array.reshape(count, *array.shape[len(batch) :]) for array in arrays]
        found = jax.lax.map(lambda row: context.primitive.bind(*row, **params), rows)
        return [array.reshape(*batch, *array.shape[1:]) for array in jax.tree.leaves(found)]

    return mlir.lower_fun(each, multiple_results=True)(context, *operands)


def _keep_lapack_on_one_thread() -> None:
    """A batch takes its size only from the caller's last `vmap`, and the user's formulas call
    LAPACK too. So lowering is the one place that sees every call. No result changes by a bit."""
    from jax._src.interpreters.mlir import _platform_specific_lowerings as rules

    for primitive, entry in list(rules["cpu"].items()):
        if getattr(entry.rule, "func", entry.rule).__module__ == "jax._src.lax.linalg":
            mlir.register_lowering(primitive, partial(_in_turn, entry.rule), "cpu")


if jaxlib.__version__.startswith("0.10."):
    _keep_lapack_on_one_thread()


def gather_from_all_hosts(array: jax.Array) -> np.ndarray:
    """Only runs on several hosts need this, and JAX has no other way."""
    from jax.experimental import multihost_utils

    return multihost_utils.process_allgather(array, tiled=True)
