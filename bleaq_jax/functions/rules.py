"""Whose a custom derivative is. JAX's own never change; a user's may at any call."""

import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
from jax.extend.core import Jaxpr, JaxprEqn

from bleaq_jax import internals

JAX_SOURCE = f"{Path(jax.__file__).parent}{os.sep}"  # without the separator, jaxopt would match
# `defjvps` hides a rule, whoever wrote it, behind a function of JAX's. JAX uses it for these.
SHORTHAND = {"relu", "relu6", "log1mexp", "logit", "poch", "hyp1f1", "hyp2f1"}
SHORTHAND |= {"_wofz", "_erfcx", "_dawsn", "_logit", "_hyp1f1", "_hyp2f1"}


def jaxs_own(params: dict[str, Any]) -> str | None:
    """The name of a call's function, if JAX wrote both it and its rule. Where unsure, None."""
    body = params["call_jaxpr"].jaxpr
    (name, file), (_, rule) = _origin(body), _origin(params.get("jvp_jaxpr_fun"))
    if not (file.startswith(JAX_SOURCE) and rule.startswith(JAX_SOURCE)):
        return None
    if "custom_derivatives" in rule.removeprefix(JAX_SOURCE) and (
        name not in SHORTHAND or _wraps(body, (name, file))
    ):
        return None
    return name


def equations_in(body: Jaxpr) -> Iterator[JaxprEqn]:
    for equation in body.eqns:
        yield equation
        for inner in internals.inner_jaxprs(equation):
            yield from equations_in(inner)


def _origin(function: Any) -> tuple[str, str]:
    """Its name, and its file and line."""
    text = getattr(getattr(function, "debug_info", None), "func_src_info", "")
    name, _, place = str(text).partition(" at ")
    return name, place


def _wraps(body: Any, origin: tuple[str, str]) -> bool:
    """A user's `custom_jvp(relu)` takes over the name of the one that it calls."""
    return any(
        equation.primitive.name == "custom_jvp_call" and _origin(inner) == origin
        for equation in equations_in(body)
        for inner in internals.inner_jaxprs(equation)
    )
