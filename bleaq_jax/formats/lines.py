"""The words of a text file, however it was saved, and errors that say where they are."""

import codecs
import gzip
import math
import re
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

LONGEST = 2**20  # characters in a line
NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.ASCII | re.I)
# Those of UTF-32 come first, as one begins like that of UTF-16.
MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


class Place(NamedTuple):
    path: Path
    line: int

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.path}:{self.line}: {message}")

    def number(self, word: str, finite: bool = True) -> float:
        """Fortran's 1D3 too."""
        if not NUMBER.fullmatch(word):
            raise self.error(f"{word[:40]!r} is not a number")
        value = float(word.lower().replace("d", "e"))
        if finite and math.isinf(value):
            raise self.error(f"{word!r} must be finite here")
        return value


class Names:
    """Of rows or columns. A name in another case will do, if it fits only one."""

    def __init__(self, kind: str, names: list[str]) -> None:
        self.kind, self.exact, self.folded = kind, dict[str, int](), dict[str, list[int]]()
        for name in names:
            self.add(name)

    def add(self, name: str) -> None:
        self.folded.setdefault(name.casefold(), []).append(len(self.exact))
        self.exact[name] = len(self.exact)

    def find(self, name: str, place: Place) -> int:
        found = [self.exact[name]] if name in self.exact else self.folded.get(name.casefold(), [])
        if len(found) != 1:
            raise place.error(f"the model has no {self.kind} named {name[:40]!r}")
        return found[0]


def lines_of(path: Path) -> Iterator[tuple[Place, list[str]]]:
    """Each line that is neither blank nor a comment, as it is read. The file may be gzipped."""
    with path.open("rb") as file:
        opened = gzip.open if file.read(2) == b"\x1f\x8b" else open
    count = 0
    try:
        with opened(path, "rb") as file:
            start = file.read(4)
        encoding = next((name for marks, name in MARKS.items() if start.startswith(marks)), None)
        with opened(path, "rt", encoding=encoding or "utf-8-sig", errors="replace") as text:
            while line := text.readline(LONGEST):
                count += 1
                if len(line) == LONGEST or "\0" in line:
                    raise Place(path, count).error("this is not a line of text")
                words = line.replace("\x1a", " ").split()  # DOS ends a file with that character
                # Past the first column, a name may begin with a comment's mark.
                if words and line[0] not in "*#" and words[0].strip("*#"):
                    yield Place(path, count), words
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise Place(path, count + 1).error("the compressed file is cut or damaged") from error
