"""A linear model from an MPS file.

HiGHS reads it, but passes over what it does not understand and names no line. So each line is
checked first, and HiGHS gets a clean copy in which rows and columns have numbers for names.
"""

import re
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.formats.lines import Names, Place, lines_of
from bleaq_jax.functions.conditions import LARGEST

SENSES = {"MIN": False, "MINIMIZE": False, "MINIMISE": False}
SENSES |= {"MAX": True, "MAXIMIZE": True, "MAXIMISE": True}
SECTIONS = "NAME", "OBJSENSE", "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", "ENDATA"
NOT_LINEAR = "QUADOBJ", "QMATRIX", "QSECTION", "QCMATRIX", "CSECTION", "SOS", "INDICATORS"
# What each kind of bound makes of the lower and the upper one. NaN stands for the line's number.
BOUNDS: dict[str, dict[int, float]] = {
    "LO": {0: np.nan},
    "LI": {0: np.nan},
    "UP": {1: np.nan},
    "UI": {1: np.nan},
    "FX": {0: np.nan, 1: np.nan},
    "MI": {0: -np.inf},
    "PL": {1: np.inf},
    "FR": {0: -np.inf, 1: np.inf},
    "BV": {0: 0.0, 1: 1.0},
}
# In LP format: where the rows are; and a word, which is a name unless it is one of the first three.
LP_ROWS = re.compile(
    r"(?<!\S)(?:subject\s+to|such\s+that|s\.?t\.?)\s(.*?)(?:^(?:bounds?|end)$|\Z)",
    re.I | re.S | re.M,
)
LP_WORD = re.compile(
    r"(?P<sense>[<>=]+)|(?P<sign>[+-])|(?P<number>(\d+\.?\d*|\.\d+)(e[+-]?\d+)?)|[^\s<>=+:-]+", re.I
)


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


def read_model(path: Path) -> Linear:
    """From an MPS file; or from one in CPLEX's LP format, which HiGHS checks."""
    if path.name.lower().removesuffix(".gz").endswith(".lp"):
        return _read_lp(path)
    copy, place = _Copy(), Place(path, 1)
    for place, words in lines_of(path):
        copy.take(place, words)
        if copy.section == "ENDATA":
            break
    else:
        raise place.error("the file ends here without ENDATA, so it may have been cut")
    if not copy.columns.exact:
        raise place.error("the model has no columns")
    model = _by_highs(path, copy.text(), "mps")
    rows = [name for name, kind in zip(copy.rows.exact, copy.kinds, strict=True) if kind != "N"]
    model = model._replace(columns=list(copy.columns.exact), rows=rows, maximize=copy.maximize)
    for j in np.flatnonzero(model.least > model.most).tolist():
        bounds = f"from {model.least[j]:g} to {model.most[j]:g}"
        raise copy.bounded[j].error(f"the bounds of {model.columns[j]} run {bounds}")
    return model


def _read_lp(path: Path) -> Linear:
    """HiGHS drops a constant on the left of a row, and takes two rows of one name."""
    lines = [(place, " ".join(words).partition("\\")[0].strip()) for place, words in lines_of(path)]
    text = "\n".join(line for _, line in lines)
    model, section = _by_highs(path, text, "lp"), LP_ROWS.search(text)
    right, alone = False, None  # the next term is a right side; a number that has no name yet
    for word in LP_WORD.finditer(text, *section.span(1)) if section else ():
        if alone and (word["sense"] or word["sign"]) and float(alone[0]):
            place = lines[text.count("\n", 0, alone.start())][0]
            raise place.error(f"the constant {alone[0]} must be on the right side of its row")
        alone = word if word["number"] and not right else None
        right = bool(word["sense"] or (right and word["sign"]))
    for name, count in Counter(model.rows).items():
        if count > 1:
            raise ValueError(f"{path} has {count} rows named {name!r}")
    return model


def require_small(size: int, place: Place) -> None:
    if size > LARGEST:
        raise place.error(f"the model has over {LARGEST:,} rows and columns, which is the limit")


class _Copy:
    """Takes a file line by line."""

    def __init__(self) -> None:
        self.section, self.maximize, self.marked = "", False, False
        self.rows, self.columns, self.kinds = Names("row", []), Names("column", []), list[str]()
        self.lines: dict[str, list[str]] = {name: [] for name in SECTIONS[2:]}
        self.given: set[int] = set()  # the rows that this column or section has a number for
        self.bounds: dict[int, dict[int, float]] = {}
        self.bounded: dict[int, Place] = {}
        self.whole: set[int] = set()

    def take(self, place: Place, words: list[str]) -> None:
        first = words[0].upper()
        heading = self.section in SECTIONS[:2] or not self.section
        if first in NOT_LINEAR and len(words) <= 2 and self.section != "ROWS":
            raise place.error(f"the section {first} is not supported: the model must be linear")
        if first in SECTIONS and (len(words) == 1 or (heading and first in SECTIONS[:2])):
            if self.lines.get(first):
                raise place.error(f"this is a second section {first}")
            self.section, self.given, words = first, set(), words[1:]
            if first != "OBJSENSE" or not words:
                return
        if self.section == "OBJSENSE":
            if words[0].upper() not in SENSES:
                raise place.error(f"OBJSENSE must be MIN or MAX, not {words[0][:40]!r}")
            self.maximize = SENSES[words[0].upper()]
        elif self.section == "ROWS":
            self._row(place, words)
        elif self.section == "COLUMNS":
            self._column(place, words)
        elif self.section == "BOUNDS":
            self._bound(place, words)
        elif self.section in ("RHS", "RANGES"):
            self._entries(place, "set", words[len(words) % 2 :])  # the set may have no name
        else:
            raise place.error(f"expected a section of an MPS file, not {words[0][:40]!r}")
        require_small(len(self.kinds) - 1 + len(self.columns.exact), place)

    def text(self) -> str:
        bounds = [
            f" {('LI', 'UI')[side] if j in self.whole else ('LO', 'UP')[side]} set c{j} {value!r}"
            for j, sides in self.bounds.items()
            for side, value in sorted(sides.items())
        ]
        sections = self.lines | {"BOUNDS": bounds}
        return "\n".join(line for name, lines in sections.items() for line in (name, *lines))

    def _row(self, place: Place, words: list[str]) -> None:
        if len(words) != 2 or (kind := words[0].upper()) not in ("N", "L", "G", "E"):
            raise place.error("a row is N, L, G or E and then a name without spaces")
        if words[1] in self.rows.exact:
            raise place.error(f"there is a row named {words[1]!r} already")
        self.lines["ROWS"].append(f" {kind} r{len(self.kinds)}")
        self.rows.add(words[1])
        self.kinds.append(kind)

    def _column(self, place: Place, words: list[str]) -> None:
        marks = [word.strip("'\"‘’“”").upper() for word in words[1:]]
        if marks in (["MARKER", "INTORG"], ["MARKER", "INTEND"]):
            if self.marked == (marks[1] == "INTORG"):
                raise place.error("the markers INTORG and INTEND must take turns")
            self.marked = not self.marked
            self.lines["COLUMNS"].append(f" marker 'MARKER' '{marks[1]}'")
            return
        if words[0] not in self.columns.exact:
            self.columns.add(words[0])
            self.given = set()
        if (j := self.columns.exact[words[0]]) != len(self.columns.exact) - 1:
            raise place.error(f"the lines of column {words[0]!r} must stand together")
        self._entries(place, f"c{j}", words[1:])

    def _entries(self, place: Place, owner: str, words: list[str]) -> None:
        if len(words) not in (2, 4):
            raise place.error("expected a name, then one or two rows with a number for each")
        for name, word in zip(words[::2], words[1::2], strict=True):
            i, value = self.rows.find(name, place), place.number(word, self.section == "COLUMNS")
            if i in self.given:
                raise place.error(f"this is a second number for row {name!r}")
            self.given.add(i)
            # Of the free rows only the first counts, and HiGHS would add up their constants.
            if self.section == "COLUMNS" or self.kinds[i] != "N" or i == self.kinds.index("N"):
                self.lines[self.section].append(f" {owner} r{i} {value!r}")

    def _bound(self, place: Place, words: list[str]) -> None:
        if (kind := words[0].upper()) not in BOUNDS:
            raise place.error(f"a bound is one of {', '.join(BOUNDS)}, not {words[0][:40]!r}")
        valued = bool(np.isnan([*BOUNDS[kind].values()]).any())
        if not 2 + valued <= len(words) <= 4:
            raise place.error("expected a bound's kind, its set, a column and its number")
        # The set may have no name, and a bound that needs no number may have one.
        unnamed = len(words) == 3 and words[1] in self.columns.exact
        numbered = valued or len(words) == 4 or (unnamed and words[2] not in self.columns.exact)
        j = self.columns.find(words[-1 - numbered], place)
        sides, self.bounded[j] = self.bounds.setdefault(j, {}), place
        for side, value in BOUNDS[kind].items():
            value = place.number(words[-1], finite=False) if valued else value
            if sides.setdefault(side, value) != value:
                raise place.error(f"{words[-1 - numbered]!r} has another such bound already")
        if kind in ("LI", "UI", "BV"):
            self.whole.add(j)


def _by_highs(path: Path, text: str, suffix: str) -> Linear:
    import highspy
    from scipy import sparse

    highs: Any = highspy.Highs()
    options = {"output_flag": False, "small_matrix_value": 1e-12, "large_matrix_value": np.inf}
    for name, value in options.items():
        highs.setOptionValue(name, value)
    with tempfile.TemporaryDirectory() as folder:
        (copy := Path(folder, f"model.{suffix}")).write_text(text + "\n", "utf-8")
        status, lp = highs.readModel(str(copy)), highs.getLp()
    kinds = np.array([int(kind) for kind in lp.integrality_] or [0] * lp.num_col_)
    curved = highs.getModel().hessian_.dim_
    if status == highspy.HighsStatus.kError or not lp.num_col_ or curved or kinds.max() > 1:
        raise ValueError(f"{path} is not a linear model that HiGHS can read")
    require_small(lp.num_row_ + lp.num_col_, Place(path, 1))
    entries = lp.a_matrix_.value_, lp.a_matrix_.index_, lp.a_matrix_.start_
    return Linear(
        np.array(lp.col_cost_),
        lp.offset_,
        lp.sense_ == highspy.ObjSense.kMaximize,
        sparse.csc_array(entries, (lp.num_row_, lp.num_col_), float).toarray(),
        np.array(lp.row_lower_),
        np.array(lp.row_upper_),
        np.array(lp.col_lower_),
        np.array(lp.col_upper_),
        kinds == 1,
        list(lp.col_names_),
        list(lp.row_names_),
    )
