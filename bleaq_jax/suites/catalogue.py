"""Test problems by name, for command lines and tables."""

from bleaq_jax.suites.case import Case
from bleaq_jax.suites.smd import smd
from bleaq_jax.suites.tp import example1, tp

NAMES = (*(f"smd{i}" for i in range(1, 13)), *(f"tp{i}" for i in range(1, 11)), "example1")


def by_name(
    name: str, dims: tuple[int, int] | None = None, transform_seed: int | None = None
) -> Case:
    """The case called `name`, one of `NAMES`. Only SMD takes `dims` and `transform_seed`."""
    key = name.lower()
    if key not in NAMES:
        raise ValueError(f"unknown problem {name!r}; choose smd1-smd12, tp1-tp10 or example1")
    if key.startswith("smd"):
        n, m = dims or (5, 5)
        return smd(int(key.removeprefix("smd")), n, m, transform_seed)
    if dims is not None or transform_seed is not None:
        raise ValueError(f"{key} has one size and no transform; only SMD problems take those")
    return example1() if key == "example1" else tp(int(key.removeprefix("tp")))
