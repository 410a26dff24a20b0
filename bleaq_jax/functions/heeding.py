"""How a program that holds the formulas hears a request to stop.

It calls its host, which ends the program by failing that call. A solver that was compiled apart
from the formulas calls the host for each evaluation anyway. Under the user's `jit` there is none.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap

from bleaq_jax import internals
from bleaq_jax.functions.model import FFI_TARGET, Formula
from bleaq_jax.functions.scaling import Player

# Batches between two calls, in a program that was fused because its batches are cheap. It is prime,
# so that no pattern of alternating batches steps over its multiples.
SELDOM = 61


def may_go_on(player: Player, spent: Array, cost: Array) -> Array:
    """True, if it returns at all. The next batch will `cost` so many evaluations."""
    if isinstance(player.formula, Formula):
        return _ask(player.ticket, spent)
    due = (cost > 0) & (spent // jnp.maximum(cost, 1) % SELDOM == 0)
    return lax.cond(due, _ask, lambda *_: jnp.ones((), bool), player.ticket, spent)


def heeded(player: Player, x: Array) -> Array:
    """`x`, once the host has let the program go on. For loops that use a formula directly."""
    return x if player.ticket is None else jnp.where(_ask(player.ticket, x), x, jnp.nan)


@custom_vmap
def _ask(ticket: Array, changing: Array) -> Array:
    """XLA would move a call out of its loop if nothing in it were `changing`."""
    given = changing.ravel()[:1, None].astype(jnp.float32)
    answer = internals.foreign_call.bind(ticket, given, target=FFI_TARGET, code=-1, shape=(1, 1))
    return answer[0, 0] == 0


@_ask.def_vmap
def _ask_once(_: int, __: list[bool], ticket: Array, changing: Array) -> tuple[Array, bool]:
    return _ask(ticket, changing), False
