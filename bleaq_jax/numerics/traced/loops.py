"""Loops that test their condition seldom. On a GPU each test waits for the host."""

from collections.abc import Callable
from typing import Any

from jax import Array, lax

from bleaq_jax.numerics.arrays import Tree


def in_blocks(
    unfinished: Callable[[Tree], Array], step: Callable[[Tree], Tree], first: Tree, block: int
) -> Tree:
    """A `while_loop` that takes `block` steps at a time. Surplus steps must be harmless."""

    def several(carry: Tree) -> Any:
        return lax.scan(lambda carry, _: (step(carry), None), carry, length=block)[0]

    return lax.while_loop(unfinished, step if block == 1 else several, first)
