"""A linear model from an MPS file, free or fixed.

Solvers pass over what they do not understand, and name no line. Here each line is taken or
refused. Where their readings differ this follows CoinMpsIO, the reader of MibS.
"""

import re
from pathlib import Path

import numpy as np

from bleaq_jax.formats.linear import SENSES, Columns, Linear, Row, assembled, require_small
from bleaq_jax.formats.lines import NUMBER, Names, Place, is_remark, lines_of

HEADINGS = "NAME", "OBJSENSE", "OBJNAME"  # their value may be on the same line
TABLES = "ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS"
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
# The six fields of a punched card, whose number may follow from column 73 on.
CARD = re.compile(r" (..) (.{8})  (.{8})  (.{12})   (.{8})  (.{12}) {11}.{0,8}")
PULP = re.compile(r"\*SENSE:\s*(\w+)", re.I)  # PuLP gives the sense only in this comment
SPACES = "; a name may hold spaces only in the columns of fixed MPS"


def read_mps_model(path: Path) -> Linear:
    """If it is neither free nor fixed, the error is that of the reading which got further."""
    failures = []
    for reader in _Reader(path, fixed=False), _Reader(path, fixed=True):
        try:
            return reader.read()
        except ValueError as error:
            failures.append((reader.place.line, error))
    raise max(failures, key=lambda failure: failure[0])[1]


class _Reader:
    def __init__(self, path: Path, fixed: bool) -> None:
        self.place, self.fixed, self.section = Place(path, 1), fixed, ""
        self.filled: set[str] = set()  # the sections that have had a line
        self.headings: dict[str, tuple[str, Place]] = {}
        self.maximize = False  # unless OBJSENSE says otherwise
        self.rows, self.kinds, self.terms = Names("row"), list[str](), list[dict[int, float]]()
        self.sides: dict[str, dict[int, float]] = {"RHS": {}, "RANGES": {}}
        self.sided: dict[int, Place] = {}
        self.columns, self.marked = Columns(), False
        self.sets: dict[str, list[str]] = {}  # of each section, in order
        self.skipped: dict[str, Place] = {}  # where a section's second set begins
        self.freed: set[int] = set()  # the columns with a negative UP

    def read(self) -> Linear:
        for place, line in lines_of(self.place.path):
            self.place = place
            if not is_remark(line):
                self._take(line)
            elif (sense := PULP.match(line)) and sense[1].upper() in SENSES:
                self.maximize = SENSES[sense[1].upper()]
        if self.section != "ENDATA":
            raise self.place.error("the file ends here without ENDATA, so it may have been cut")
        model = self._model()
        for section, place in self.skipped.items():
            place.warn(f"as in MibS, only the first set of {section} is read, and not this one")
        return model

    def _take(self, line: str) -> None:
        words = self._uncommented(line.split())
        if not words or self._opens_section(words) or self.section == "ENDATA":
            return
        if self.section in HEADINGS[1:]:
            self._heading(words)
        elif self.section not in TABLES or (len(words) == 1 and not line[0].isspace()):
            raise self.place.error(f"expected a section of an MPS file, not {words[0][:40]!r}")
        else:
            take = {"ROWS": self._row, "COLUMNS": self._column, "BOUNDS": self._bound}
            take.get(self.section, self._side)(self._fields(line, words) if self.fixed else words)
            self.filled.add(self.section)
            require_small(len(self.kinds) - 1 + len(self.columns.listed), self.place)

    def _uncommented(self, words: list[str]) -> list[str]:
        """A dollar sign begins a comment, except in a name that is known or is being given."""
        naming = {"ROWS": 1, "BOUNDS": 1, "COLUMNS": 0, "RHS": 0, "RANGES": 0}.get(self.section)
        known = self.columns if self.section == "BOUNDS" else self.rows
        for i, word in enumerate(words):
            if word[0] == "$" and not known.matches(word):
                is_new = i == naming or (self.section in HEADINGS and not i)
                if word == "$" or not is_new or words[0].upper() in (*TABLES, "ENDATA"):
                    return words[:i]
        return words

    def _fields(self, line: str, words: list[str]) -> list[str]:
        """Of fixed MPS, where a name may hold spaces, and a blank one repeats the column above."""
        kept = re.match(rf"(\s*\S+){{{len(words)}}}", line)  # without its comment
        if not (kept and (card := CARD.fullmatch(kept[0].ljust(72)))):
            raise self.place.error("this line does not keep to the columns of fixed MPS")
        fields = [field.strip() for field in card.groups()]
        if self.section == "COLUMNS" and not fields[1]:
            fields[1] = "".join(self.columns.listed[-1:])
        return list(filter(None, fields))

    def _opens_section(self, words: list[str]) -> bool:
        first, ended = words[0].upper(), self.section == "ENDATA"
        if first in NOT_LINEAR and len(words) <= 2:
            raise self.place.error(
                f"the section {first} is not supported: the model must be linear"
            )
        # In a table, a row or a column may have the name of a section.
        if self.section in TABLES:
            may_go_on = first in HEADINGS and len(words) == 2 and not NUMBER.fullmatch(words[1])
        else:
            may_go_on = first in HEADINGS
        if first not in (*HEADINGS, *TABLES, "ENDATA") or (words[1:] and not may_go_on):
            return False
        if ended and first not in ("NAME", "ENDATA"):
            raise self.place.error(f"the section {first} comes after ENDATA")
        if first in self.filled:
            raise self.place.error(f"this is a second section {first}")
        if not ended:
            self.section = first
        if first in HEADINGS[1:] and words[1:]:
            self._heading(words[1:])
        return True

    def _heading(self, words: list[str]) -> None:
        value = " ".join(words)
        if self.section == "OBJSENSE" and (value := words[0].upper()) not in SENSES:
            raise self.place.error(f"OBJSENSE must be MIN or MAX, not {words[0][:40]!r}")
        if self.headings.setdefault(self.section, (value, self.place))[0] != value:
            raise self.place.error(f"{self.section} has another value already")

    def _row(self, words: list[str]) -> None:
        if len(words) != 2 or (kind := words[0].upper()) not in ("N", "L", "G", "E"):
            raise self.place.error(f"a row is N, L, G or E and then a name{SPACES}")
        if words[1] in self.rows.exact:
            raise self.place.error(f"there is a row named {words[1]!r} already")
        self.rows.add(words[1])
        self.kinds.append(kind)
        self.terms.append({})

    def _column(self, words: list[str]) -> None:
        marks = [word.strip("'\"‘’“”").upper() for word in words[-2:]]
        if marks in (["MARKER", "INTORG"], ["MARKER", "INTEND"]):
            if self.marked == (marks[1] == "INTORG"):
                raise self.place.error("the markers INTORG and INTEND must take turns")
            self.marked = not self.marked
            return
        if marks == ["MARKER", "SOSORG"]:
            raise self.place.error("SOS markers are not supported: the model must be linear")
        is_new, j = words[0] not in self.columns.exact, self.columns.number(words[0])
        if j != len(self.columns.listed) - 1:
            raise self.place.error(f"the lines of column {words[0]!r} must stand together")
        if self.marked and is_new:
            self.columns.whole.add(j)
        for i, value in self._entries(words[1:]):
            self._enter(self.terms[i], j, value, i)

    def _side(self, words: list[str]) -> None:
        named = len(words) % 2  # the set may have no name
        entries = self._entries(words[named:])
        for i, value in entries if self._is_first_set(words[:named]) else ():
            self._enter(self.sides[self.section], i, value, i)
            self.sided[i] = self.place

    def _entries(self, words: list[str]) -> list[tuple[int, float]]:
        if len(words) not in (2, 4):
            message = f"expected a name, then one or two rows with a number for each{SPACES}"
            raise self.place.error(message)
        return [
            (self.rows.find(name, self.place), self.place.number(word, self.section == "COLUMNS"))
            for name, word in zip(words[::2], words[1::2], strict=True)
        ]

    def _enter(self, numbers: dict[int, float], key: int, value: float, row: int) -> None:
        if key in numbers:
            raise self.place.error(f"this is a second number for row {self.rows.listed[row]!r}")
        numbers[key] = value

    def _is_first_set(self, named: list[str]) -> bool:
        """The others are alternatives to it. A line without a name is of the set above it."""
        sets = self.sets.setdefault(self.section, [])
        if named and sets[-1:] != [name := named[0].casefold()]:
            if sets[:1] == [name]:
                raise self.place.error(f"the lines of the set {named[0]!r} must stand together")
            sets[1:] = [name]
        if sets[1:]:
            self.skipped.setdefault(self.section, self.place)
        return not sets[1:]

    def _bound(self, words: list[str]) -> None:
        place, columns = self.place, self.columns
        if (kind := words[0].upper()) not in BOUNDS:
            raise place.error(f"a bound is one of {', '.join(BOUNDS)}, not {words[0][:40]!r}")
        valued = bool(np.isnan([*BOUNDS[kind].values()]).any())
        if not 2 + valued <= len(words) <= 4:
            raise place.error(f"expected a bound's kind, its set, a column and its number{SPACES}")
        # The set may have no name, and a bound that needs no number may have one.
        unnamed = len(words) == 3 and words[1] in columns.exact
        numbered = valued or len(words) == 4 or (unnamed and not columns.matches(words[2]))
        *named, name = words[1 : len(words) - numbered]
        j = columns.find(name, place)
        number = place.number(words[-1], finite=False) if numbered else np.nan
        if not self._is_first_set(named):
            return
        for side, value in BOUNDS[kind].items():
            value = number if valued else value
            if columns.bounds[j].setdefault(side, value) != value:
                raise place.error(f"{name!r} has another such bound already")
        columns.bounded[j] = place
        if kind in ("LI", "UI", "BV"):
            columns.whole.add(j)
        if kind == "UP" and number < 0:
            self.freed.add(j)

    def _model(self) -> Linear:
        for j in self.freed:
            self.columns.bounds[j].setdefault(0, -np.inf)
        for j in self.columns.whole - self.columns.bounded.keys():
            self.columns.bounds[j][1] = 1.0
        costs, constant = self._objective()
        rows = [self._limited(i) for i, kind in enumerate(self.kinds) if kind != "N"]
        sense = self.headings.get("OBJSENSE")
        maximize = SENSES[sense[0]] if sense else self.maximize
        return assembled(self.columns, rows, costs, constant, maximize, self.place)

    def _objective(self) -> tuple[dict[int, float], float]:
        """The first free row, unless OBJNAME names another. Its right side is minus a constant."""
        if named := self.headings.get("OBJNAME"):
            if self.kinds[i := self.rows.find(*named)] != "N":
                raise named[1].error(f"OBJNAME must name a row of kind N, not {self.kinds[i]}")
        elif "N" in self.kinds:
            i = self.kinds.index("N")
        else:
            return {}, 0.0
        if np.isinf(side := self.sides["RHS"].get(i, 0.0)):
            raise self.sided[i].error("the objective's constant must be finite")
        return self.terms[i], 0.0 - side

    def _limited(self, i: int) -> Row:
        """A range reaches from the right side to the open one; of an equation, by its sign."""
        kind, side = self.kinds[i], self.sides["RHS"].get(i, 0.0)
        reach = self.sides["RANGES"].get(i, 0.0 if kind == "E" else np.inf)
        reach = {"L": -abs(reach), "G": abs(reach), "E": reach}[kind]
        low, high = sorted([side, reach if np.isinf(reach) else side + reach])
        return Row(self.rows.listed[i], self.terms[i], low, high, self.sided.get(i, self.place))
