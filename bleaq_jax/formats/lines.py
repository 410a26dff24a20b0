"""The lines of a text file, however it was saved, and errors that say where they are."""

import codecs
import importlib
import io
import json
import math
import re
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

LONGEST = 2**20  # characters in a line
NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)([ed][+-]?\d+)?|inf(inity)?)", re.ASCII | re.I)
PACKED = ".gz", ".bz2", ".xz"
UNPACKERS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ": "lzma"}  # by a file's first bytes
ARCHIVES = {b"PK\3\4": "zip", b"\x28\xb5\x2f\xfd": "zstd", b"7z\xbc\xaf": "7z", b"\x1f\x9d": "LZW"}
# A byte that is not Unicode is read as Windows-1252. Each gets a character of its own, and none a
# space, so that names in any other code page stay apart too.
CODE_PAGE = [bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(256)]
CODE_PAGE[0xA0] = "␣"


def _by_code_page(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "".join(CODE_PAGE[byte] for byte in error.object[error.start : error.end]), error.end


codecs.register_error(__name__, _by_code_page)


class Place(NamedTuple):
    path: Path
    line: int

    def error(self, message: str) -> ValueError:
        return ValueError(f"{self.path}:{self.line}: {message}")

    def warn(self, message: str) -> None:
        """Where a file has a reading, but may not have been meant so."""
        warnings.warn(f"{self.path}:{self.line}: {message}", stacklevel=1)

    def number(self, word: str, finite: bool = True) -> float:
        """Fortran's 1D3 too."""
        if not NUMBER.fullmatch(word):
            raise self.error(f"{word[:40]!r} is not a number")
        value = float(word.lower().replace("d", "e"))
        if finite and math.isinf(value):
            raise self.error(f"{word!r} must be finite here")
        return value


class Names:
    """Of rows or columns. A name in another case or without its spaces will do, if it fits one."""

    def __init__(self, kind: str, names: Iterable[str] = ()) -> None:
        self.kind, self.listed = kind, list[str]()
        self.exact, self.folded = dict[str, int](), dict[str, list[int]]()
        for name in names:
            self.add(name)

    def add(self, name: str) -> None:
        self.folded.setdefault(name.casefold().replace(" ", ""), []).append(len(self.listed))
        self.exact[name] = len(self.listed)
        self.listed.append(name)

    def matches(self, name: str) -> list[int]:
        return [self.exact[name]] if name in self.exact else self.folded.get(name.casefold(), [])

    def find(self, name: str, place: Place) -> int:
        if len(found := self.matches(name)) != 1:
            spaced = any(known.startswith(f"{name} ") for known in self.listed)
            hint = "; leave the spaces out of a name that has them" * spaced
            raise place.error(f"the model has no {self.kind} named {name[:40]!r}{hint}")
        return found[0]


def unpacked(path: Path) -> Path:
    """The name without the suffix of its compression."""
    return path.with_suffix("") if path.suffix.lower() in PACKED else path


def is_remark(line: str) -> bool:
    """Past the first column, a name may begin with a comment's mark."""
    return line[0] in "*#" or not line.split(maxsplit=1)[0].strip("*#")


def lines_of(path: Path) -> Iterator[tuple[Place, str]]:
    """Each line that is not blank, as it is read."""
    for count, line in enumerate(_decoded(path), 1):
        place = Place(path, count)
        text = line.replace("\x1a", " ").rstrip("\0").rstrip()  # DOS and tapes pad a file so
        if len(line) == LONGEST:
            raise place.error(f"this line has over {LONGEST:,} characters, which is the limit")
        if "\0" in text:
            raise place.error("this is not a line of text; if the file is an archive, unpack it")
        if text:
            yield place, text


def _decoded(path: Path) -> Iterator[str]:
    with path.open("rb") as file:
        start, count = file.read(8), 0
    for mark, kind in ARCHIVES.items():
        if start.startswith(mark):
            raise ValueError(f"{path} is compressed by {kind}: unpack it, or use gzip, bzip2 or xz")
    # Imported late, as Python can be built without any of them.
    name = next((name for mark, name in UNPACKERS.items() if start.startswith(mark)), "io")
    unpacker = importlib.import_module(name)
    try:
        with unpacker.open(path, "rb") as file:
            encoding = json.detect_encoding(file.read(4))  # UTF-8, 16 or 32, marked or not
        with unpacker.open(path, "rt", encoding=encoding, errors=__name__) as text:
            while line := text.readline(LONGEST):
                count += 1
                yield line
    except Exception as error:  # each unpacker has its own
        if unpacker is io:
            raise
        raise Place(path, count + 1).error("the compressed file is cut or damaged") from error
