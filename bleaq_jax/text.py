"""Values as text, and text as an array."""

from enum import IntEnum
from typing import Any

import jax
import numpy as np

WIDTH = 256  # bytes of a line; the same for all, so that results stack


def encode(line: str, shape: tuple[int, ...] = ()) -> np.ndarray:
    """Bytes along a last axis. Unlike a string, they can leave a callback and be batched."""
    padded = line.encode()[:WIDTH].ljust(WIDTH, b"\0")
    return np.tile(np.frombuffer(padded, np.uint8), (*shape, 1))


def decode(lines: Any) -> Any:
    """A string, or an array of them."""
    lines = np.asarray(lines)
    if lines.ndim > 1:
        return np.array([decode(line) for line in lines], object)
    return lines.tobytes().rstrip(b"\0").decode(errors="ignore")


def words(kind: type[IntEnum], code: Any) -> str:
    return kind(int(code)).name.lower().replace("_", " ")


def show(tree: Any) -> str:
    if isinstance(tree, dict):
        return "{" + ", ".join(f"{key!r}: {show(value)}" for key, value in tree.items()) + "}"
    if not hasattr(tree, "shape") and not np.isscalar(tree):
        return "(" + ", ".join(map(show, jax.tree.leaves(tree))) + ")"
    text = np.array2string(np.asarray(tree), precision=6, threshold=10, max_line_width=200)
    return " ".join(text.split())
