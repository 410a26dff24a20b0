"""A linear model from a file in CPLEX's LP format. Each word is taken, or refused with its line."""

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bleaq_jax.formats.linear import SENSES, Columns, Linear, Row, assembled, require_small
from bleaq_jax.formats.lines import NUMBER, Place, is_remark, lines_of

SPELLINGS = {
    "costs": SENSES,
    "rows": ("SUBJECT TO", "SUCH THAT", "ST", "S.T.", "ST."),
    "bounds": ("BOUNDS", "BOUND"),
    "whole": ("GENERAL", "GENERALS", "GEN", "INTEGER", "INTEGERS"),
    "binary": ("BINARY", "BINARIES", "BIN"),
    "end": ("END",),
    # Some solvers write these even when they are empty.
    "unsupported": ("SEMI-CONTINUOUS", "SEMI", "SEMIS", "SOS", "PWL", "PWLOBJ"),
}
SECTIONS = {word: section for section, words in SPELLINGS.items() for word in words}
SECTIONS |= dict.fromkeys(("LAZY CONSTRAINTS", "USER CUTS", "GENERAL CONSTRAINTS"), "unsupported")
PHRASES = "|".join(word.replace(" ", r"\s+") for word in SECTIONS if set(word) & set(" -"))
LETTER = r"[^\s<>=+:*^\[\]−–—≤≥-]"  # of a name, which may also hold an index as in x[1,2]
TOKEN = re.compile(
    rf"""(?P<phrase>(?:{PHRASES})(?!\S))
    | (?P<label>[^\s<>=+:]{{1,255}}+)\s*:
    | (?P<sense>[<>]\s*=|=\s*[<>=]|[<>=])
    | (?P<curved>->|[\[^])
    | (?P<sign>[+-])
    | (?P<times>\*)
    | (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:e[+-]?[0-9]+)?)
    | (?P<name>(?![,;]){LETTER}(?:{LETTER}|\[[^\s\]]*\])*)
    | (?P<other>[^\s;])""",
    re.I | re.X,
)
# Comments, and the empty quadratic part that some solvers write.
REMARK = re.compile(r"\\.*|/\*.*?\*/|\+\s*\[\s*\]\s*/\s*2")
UNNAMED = "HiGHS_R{}"  # the name of a row that has none, as in HiGHS


class Token(NamedTuple):
    kind: str  # a group of TOKEN; empty at the end of the file
    text: str
    place: Place
    first: bool = True  # on its line
    alone: bool = True


def read_lp_model(path: Path) -> Linear:
    return _Reader(path).read()


def _tokens(path: Path) -> Iterator[Token]:
    place, remarking = Place(path, 1), False
    for place, line in lines_of(path):
        if remarking or not is_remark(line):
            line, opened, _ = REMARK.sub(" ", "/*" * remarking + line).partition("/*")
            remarking, found = bool(opened), list(TOKEN.finditer(line))
            for match in found:
                kind = match.lastgroup or ""
                yield Token(kind, match[kind], place, match is found[0], len(found) == 1)
    yield Token("", "", place)


class _Reader:
    def __init__(self, path: Path) -> None:
        self.tokens, self.columns = _tokens(path), Columns()
        self.next = next(self.tokens)
        self.rows, self.named = list[Row](), set[str]()
        self.binary: set[int] = set()

    def read(self) -> Linear:
        costs, constant, maximize, seen = dict[int, float](), 0.0, False, set[str]()
        while (section := self._section()) != "end":
            if not section:
                raise self._expected("a section, such as Minimize or Subject To")
            heading = self._take()
            if section in seen and (section == "costs" or not heading.alone):
                raise heading.place.error(f"{heading.text} begins a second section of its kind")
            seen.add(section)
            if section == "costs":
                self._accept("label")
                maximize, (costs, constants) = SENSES[heading.text.upper()], self._sum()
                constant = sum(value for value, _ in constants)
                if not self._section():
                    raise self._expected("a sign or a section")
            while not self._section():
                self._statement(section, heading)
        end = self._take().place
        if self.next.kind:
            raise self.next.place.error(f"{self.next.text[:40]!r} comes after End")
        self._complete()
        return assembled(self.columns, self.rows, costs, constant, maximize, end)

    def _complete(self) -> None:
        """With what only the whole file decides: the names left out, and the bounds of binaries."""
        for i, row in enumerate(self.rows):
            if not row.name and UNNAMED.format(i) not in self.named:
                self.rows[i] = row._replace(name=UNNAMED.format(i))
        for j in self.binary:
            bounds = self.columns.bounds[j]
            if any(np.isfinite(bound) and not 0 <= bound <= 1 for bound in bounds.values()):
                name = self.columns.listed[j]
                self.columns.bounded[j].warn(f"{name!r} is binary, though its bounds are wider")
            bounds[0], bounds[1] = max(bounds.get(0, 0.0), 0.0), min(bounds.get(1, 1.0), 1.0)

    def _statement(self, section: str, heading: Token) -> None:
        if section == "rows":
            self._row()
        elif section == "bounds":
            self._bound()
        elif section == "unsupported":
            raise heading.place.error(f"the section {heading.text} is not supported")
        else:
            j = self._declared()
            self.columns.whole.add(j)
            if section == "binary":
                self.binary.add(j)

    def _row(self) -> None:
        label = self._accept("label")
        name = label.text if label else ""
        if label and name in self.named:
            raise label.place.error(f"{label.place.path.name} has 2 rows named {name!r}")
        terms, constants = self._sum(labelled=bool(label))
        for value, (_, text, place, *_) in constants:
            if value:
                raise place.error(f"the constant {text} must be on the right side of its row")
        sides, place = self._sides("a sign, or one of <=, >= and ="), self.next.place
        value = self._value()
        if not (self.next.first or self.next.kind == "label" or self._section()):
            raise self._expected("the end of the row, whose right side is one number")
        low, high = value if 0 in sides else -np.inf, value if 1 in sides else np.inf
        self.rows.append(Row(name, terms, low, high, place))
        self.named.add(name)
        require_small(len(self.rows) + len(self.columns.listed), place)

    def _bound(self) -> None:
        """As `x free`, or with a number on either side or both. A later bound replaces another."""
        given = {}
        if self.next.kind != "name" or NUMBER.fullmatch(self.next.text):
            value = self._value()
            given = {1 - side: value for side in self._sides("one of <=, >= and =")}
        j = self._declared()
        if not given and self.next.text.upper() == "FREE":
            self._take()
            given = {0: -np.inf, 1: np.inf}
        elif not given or self.next.kind == "sense":
            place, sides = self.next.place, self._sides("free, or one of <=, >= and =")
            if given.keys() & sides:
                raise place.error("the two signs of a bound must point the same way")
            given |= dict.fromkeys(sides, self._value())
        self.columns.bounds[j] |= given

    def _sum(self, labelled: bool = True) -> tuple[dict[int, float], list[tuple[float, Token]]]:
        """The coefficient of each column, and the constants."""
        terms, constants = defaultdict[int, float](float), list[tuple[float, Token]]()
        while self.next.kind == "sign" or not (terms or constants):
            signed, sign = self.next.kind == "sign", self._sign()
            number = self._accept("number")
            value = sign * number.place.number(number.text) if number else sign
            # Within a line, a keyword that stands where a term goes on is a name.
            going_on = (signed or number or labelled) and not self.next.first
            times = number and self._accept("times")
            if times or (self.next.kind == "name" and (going_on or not self._section())):
                terms[self._column()] += value
            elif number:
                constants.append((value, number))
            elif signed:
                raise self._expected("a number or a name")
            else:
                break
        return terms, constants

    def _declared(self) -> int:
        """The column that a bound or a type is for."""
        name, known = self.next, len(self.columns.listed)
        if (j := self._column()) == known:
            name.place.warn(f"{name.text!r} is in neither the objective nor a row")
        self.columns.bounded[j] = name.place
        return j

    def _column(self) -> int:
        kind, name, place, *_ = self.next
        if kind != "name" or NUMBER.fullmatch(name) or name.upper() == "NAN":
            raise self._expected("the name of a variable")
        if name.count("(") != name.count(")"):
            raise place.error(f"{name[:40]!r} is no name, and terms cannot be put in parentheses")
        if name not in self.columns.exact and re.search(r"/[\d.]+$", name):
            place.warn(f"{name!r} is read as a name, since the format has no division")
        j = self.columns.number(self._take().text)
        require_small(len(self.rows) + len(self.columns.listed), place)
        return j

    def _sides(self, wanted: str) -> set[int]:
        """Which limits a comparison gives to what is on its left: 0 the lower, 1 the upper."""
        if not (sense := self._accept("sense")):
            raise self._expected(wanted)
        return {1} if "<" in sense.text else {0} if ">" in sense.text else {0, 1}

    def _value(self) -> float:
        sign = self._sign()
        if not NUMBER.fullmatch(self.next.text) or self.next.kind == "label":
            raise self._expected("a number")
        return sign * float(self._take().text)

    def _sign(self) -> float:
        sign = 1.0
        while token := self._accept("sign"):
            sign *= -1 if token.text == "-" else 1
        return sign

    def _section(self) -> str | None:
        """The one that the next word begins."""
        kind, text, place, _, alone = self.next
        if not kind:
            raise place.error("the file ends here without End, so it may have been cut")
        section = SECTIONS.get(" ".join(text.upper().split())) if kind != "label" else None
        if section and alone and text in self.columns.exact:
            raise place.error(f"{text!r} may be a keyword or the variable; rename the variable")
        return None if text in self.columns.exact else section

    def _accept(self, kind: str) -> Token | None:
        return self._take() if self.next.kind == kind else None

    def _take(self) -> Token:
        token, self.next = self.next, next(self.tokens, self.next)
        return token

    def _expected(self, wanted: str) -> ValueError:
        kind, text, place, *_ = self.next
        if kind == "curved":
            return place.error(
                f"{text!r} begins a square or an indicator: the model must be linear"
            )
        found = repr(text[:40] + ":" * (kind == "label")) if kind else "the end of a cut file"
        return place.error(f"expected {wanted}, not {found}")
