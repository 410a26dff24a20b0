"""Whether the copies of a random function, in different processes, draw the same numbers.

A generator that is pickled, or seeded as its module is imported, starts from one state in every
worker and after every crash. So does a counter that serves as a seed. Only calls can show them all.
"""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import Executor, wait
from contextlib import ExitStack, closing
from functools import partial
from typing import Any

import cloudpickle

from bleaq_jax.workers import remote
from bleaq_jax.workers.parcels import Parcel
from bleaq_jax.workers.pools import Workers, pool_of
from bleaq_jax.workers.processes import LOOK_EVERY

DRAWS = 32  # of each copy at most; independent ones differ at once, as a rule
UNUSUAL = 8  # equal draws besides the commonest value. Coins agree so by chance once in 1e6 at most


def repeat_each_other(
    parcel: Parcel,
    point: tuple[Any, ...],
    workers: Workers,
    timeout: float | None,
    attend: Callable[[], None],
) -> bool | None:
    """Of two new copies at one point. None if their values vary too little to tell."""
    # An executor gives each call to any of its workers, so there all draws are one call.
    executor = workers if isinstance(workers, Executor) else None
    count, seen = DRAWS if executor else 1, Counter[bytes]()
    draw = partial(remote.repeated, parcel.item, count)
    with ExitStack() as stack:
        pools = [stack.enter_context(closing(pool_of(executor or 1))) for _ in range(2)]
        copies = [(pool, Parcel(draw, parcel.name)) for pool in pools]
        for _ in range(DRAWS // count):
            calls = [(pool, pool.submit(copy, point, timeout)) for pool, copy in copies]
            for pool, future in calls:
                stack.callback(pool.drop, future)
            while wait([future for _, future in calls], LOOK_EVERY).not_done:
                attend()
            first, second = (pool.outcome(future)[0] or [None] for pool, future in calls)
            for one, other in zip(first, second, strict=False):
                if (value := cloudpickle.dumps(one)) != cloudpickle.dumps(other):
                    return False
                seen[value] += 1
            if seen.total() - max(seen.values()) >= UNUSUAL:
                return True
    return None
