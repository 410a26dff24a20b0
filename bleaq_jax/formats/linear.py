"""A linear model, and the rules for it that do not depend on the format of its file."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from bleaq_jax.formats.lines import Names, Place
from bleaq_jax.functions.conditions import LARGEST

SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False, "MINIMUM": False}
SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True, "MAXIMUM": True}
NO_LIMIT = 1e20  # from here on a bound stands for infinity, as in CPLEX and HiGHS
ROUNDING = 1e-12  # a smaller coefficient is dropped, as in HiGHS, unless its whole row is small
NEARLY_WHOLE = 1e-5  # CoinMpsIO, the reader of MibS, rounds a whole variable's bound by so much


class Linear(NamedTuple):
    """`cost @ z + constant` over `least <= z <= most` and `low <= matrix @ z <= high`."""

    cost: np.ndarray
    constant: float
    maximize: bool
    matrix: np.ndarray
    low: np.ndarray
    high: np.ndarray
    least: np.ndarray
    most: np.ndarray
    whole: np.ndarray
    columns: list[str]
    rows: list[str]  # without the objective


class Row(NamedTuple):
    name: str
    terms: dict[int, float]  # by column
    low: float
    high: float
    place: Place  # of its right side


class Columns(Names):
    """Those that a file has named so far."""

    def __init__(self) -> None:
        super().__init__("column")
        self.bounds = defaultdict[int, dict[int, float]](dict)  # 0 for the lower, 1 for the upper
        self.bounded: dict[int, Place] = {}
        self.whole: set[int] = set()

    def number(self, name: str) -> int:
        """A name that is new makes a column."""
        if name not in self.exact:
            self.add(name)
        return self.exact[name]

    def box(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The lower bounds, the upper ones, and which columns are whole."""
        numbers = range(len(self.listed))
        box = np.array([[self.bounds[j].get(0, 0), self.bounds[j].get(1, np.inf)] for j in numbers])
        box = np.where(np.abs(box) < NO_LIMIT, box, np.copysign(np.inf, box))
        whole = np.isin(numbers, list(self.whole))
        near = whole[:, None] & np.isclose(box, box.round(), rtol=0, atol=NEARLY_WHOLE)
        least, most = np.where(near, box.round() + 0.0, box).T
        inner = np.where(whole, [np.ceil(least), np.floor(most)], [least, most])
        for j in np.flatnonzero(_is_empty(*inner)).tolist():
            span = f"from {least[j]:g} to {most[j]:g}, which leaves it no value"
            raise self.bounded[j].error(f"the bounds of {self.listed[j]} run {span}")
        return least, most, whole


def require_small(size: int, place: Place) -> None:
    if size > LARGEST:
        raise place.error(f"the model has over {LARGEST:,} rows and columns, which is the limit")


def assembled(
    columns: Columns,
    rows: list[Row],
    costs: dict[int, float],
    constant: float,
    maximize: bool,
    end: Place,
) -> Linear:
    if not columns.listed:
        raise end.error("the model has no columns")
    table = np.zeros((1 + len(rows), len(columns.listed)))
    for line, terms in zip(table, [costs, *(row.terms for row in rows)], strict=True):
        line[list(terms)] = list(terms.values())
    cost, matrix = table[0], table[1:]
    largest = np.abs(matrix).max(axis=1)
    matrix[np.abs(matrix) <= ROUNDING * np.minimum(largest, 1)[:, None]] = 0

    low, high = np.array([row.low for row in rows]), np.array([row.high for row in rows])
    for i in np.flatnonzero(_is_empty(low, high)).tolist():
        raise rows[i].place.error("no point can meet a row with this infinite right side")
    # A row in huge units has a huge side, and means it.
    endless, ranged = np.maximum(NO_LIMIT, largest / np.finfo(float).eps), low != high
    low[ranged & (low <= -endless)], high[ranged & (high >= endless)] = -np.inf, np.inf
    names = columns.listed, [row.name for row in rows]
    return Linear(cost, constant, maximize, matrix, low, high, *columns.box(), *names)


def _is_empty(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return ~((low <= high) & (low < np.inf) & (high > -np.inf))
