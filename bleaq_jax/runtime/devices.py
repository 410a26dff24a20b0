"""One program that gives each device its own share of a chunk of runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from bleaq_jax import internals
from bleaq_jax.functions.identity import digest
from bleaq_jax.functions.model import Model
from bleaq_jax.leader.books import Limits
from bleaq_jax.leader.traced.bookkeeping import Method
from bleaq_jax.result import Result
from bleaq_jax.runtime.engines import whole_run

RUNS = PartitionSpec("runs")


class Plan(NamedTuple):
    """The static side of the program."""

    method: Method
    mesh: Mesh
    together: bool  # `vmap` a device's runs, rather than take them one after another


class Slots(NamedTuple):
    """A chunk of runs along the first axis. Each device gets an equal, contiguous part."""

    words: Any  # of the keys
    params: Any  # None to use the problem's own
    used: Any  # a chunk has a fixed size, so the last one has empty slots


def plan_for(method: Method, model: Model, devices: Sequence[Any]) -> Plan:
    # Under `vmap` every branch is computed for every run. Only an accelerator gains more than
    # that costs, and a black box would be called at points that no count shows.
    together = devices[0].platform != "cpu" and not model.calls_python
    return Plan(method, Mesh(np.array(devices), tuple(RUNS)), together)


def run_chunk(plan: Plan, model: Model, slots: Slots, x0: Any, limits: Limits) -> Result:
    """Run every used slot. The devices never wait for each other."""

    def share(model: Model, slots: Slots, x0: Any, limits: Limits) -> Result:
        def run(slot: Slots) -> Result:
            return whole_run(plan.method, with_params(model, slot.params), slot.words, x0, limits)

        def run_if_used(slot: Slots) -> Result:
            types = jax.eval_shape(run, slot)
            blank = jax.tree.map(lambda t: jnp.zeros(t.shape, t.dtype), types)
            return lax.cond(slot.used, run, lambda _: blank, slot)

        return jax.vmap(run)(slots) if plan.together else lax.map(run_if_used, slots)

    whole = PartitionSpec()
    specs = whole, RUNS, whole, whole
    sharded = jax.shard_map(share, mesh=plan.mesh, in_specs=specs, out_specs=RUNS, check_vma=False)
    return sharded(model, slots, x0, limits)


def with_params(model: Model, params: Any) -> Model:
    """The model with other `params`, unless they are None."""
    return model if params is None else model._replace(params=params)


def scatter(plan: Plan, tree: Any) -> Any:
    """Split the first axis over the devices. Every process holds the whole of `tree`."""
    sharding = NamedSharding(plan.mesh, RUNS)
    return jax.tree.map(
        lambda leaf: jax.make_array_from_callback(leaf.shape, sharding, leaf.__getitem__), tree
    )


def gather(tree: Any) -> Any:
    """Undo `scatter`: NumPy arrays, whole in every process."""

    def whole(leaf: Array) -> np.ndarray:
        if leaf.is_fully_addressable:
            return np.asarray(leaf)
        return internals.gather_from_all_hosts(leaf)

    return jax.tree.map(whole, jax.block_until_ready(tree))


def require_agreement(plan: Plan, arguments: Any) -> None:
    """Refuse processes that were given different runs.

    This also connects them while they are still in step, as connecting has a short timeout.
    """
    if plan.mesh.is_multi_process:
        mark = np.frombuffer(digest(arguments).encode(), np.uint8)
        if np.any(gather(scatter(plan, np.tile(mark, (plan.mesh.size, 1)))) != mark):
            raise ValueError("every process must call solve_many with the same arguments")
