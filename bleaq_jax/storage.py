"""Stored files: NumPy archives of named arrays with a JSON header, written atomically."""

import json
import os
import stat
import uuid
from collections import OrderedDict, namedtuple
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, NamedTuple

import jax
import numpy as np

HEADER = "header"
PathLike = str | os.PathLike[str]


class Format(NamedTuple):
    kind: str
    version: int  # raised whenever an older release could not read the file


def as_path(path: Any, label: str) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"{label} must be a file name, not {path!r}")
    return Path(path)


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    if path.is_dir():
        raise IsADirectoryError(f"{path} is a folder, not a file")
    path = path.resolve()  # keeps a link a link
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with _open_like(draft, path) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _open_like(draft: Path, path: Path) -> IO[bytes]:
    """A new file that is at no time open to more people than `path` is."""
    try:
        old = path.stat()
    except FileNotFoundError:
        return draft.open("wb")
    draft.touch(0o600)
    file, mode = draft.open("wb"), stat.S_IMODE(old.st_mode)
    if draft.stat().st_gid != old.st_gid:
        try:
            os.chown(draft, -1, old.st_gid)
        except OSError:  # its rights were not meant for our group
            mode &= ~stat.S_IRWXG
    with suppress(OSError):  # some file systems have no modes
        draft.chmod(mode)
    return file


def write(path: Path, form: Format, header: dict[str, Any], tree: Any) -> None:
    """Store each leaf of `tree` under its name, such as `history.upper_value`."""
    text = json.dumps({"format": f"bleaq_jax {form.kind}", "version": form.version} | header)
    arrays: dict[str, Any] = {name: np.asarray(leaf) for name, leaf in named_leaves(tree).items()}
    arrays[HEADER] = np.array(text)
    # NumPy before 2.2 would take `allow_pickle=False` for one more array to store.
    if objects := [name for name, array in arrays.items() if array.dtype.hasobject]:
        raise ValueError(f"{objects[0]} holds Python objects, which cannot be stored")
    with replacing(path) as file:
        np.savez_compressed(file, **arrays)


def read(path: Path, form: Format) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the named arrays of a stored file."""
    with path.open("rb") as file:
        try:
            with np.load(file, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop(HEADER).item())
            kind, version = header["format"].removeprefix("bleaq_jax "), int(header["version"])
        except Exception as error:  # zipfile, zlib, NumPy and json each have their own
            raise ValueError(
                f"{path} is truncated, damaged, or not a bleaq_jax {form.kind}"
            ) from error
    if kind != form.kind:
        raise ValueError(f"{path} holds a {kind}, not a {form.kind}")
    require_known(path, form, version)
    return header, arrays


def require_known(path: Path, form: Format, version: int) -> None:
    if version > form.version:
        raise ValueError(
            f"{path} is from a newer version of bleaq_jax ({form.kind} format {version}, and this "
            f"release reads up to {form.version}); upgrade to open it"
        )


def named_leaves(tree: Any) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="."): leaf
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def outline(tree: Any) -> Any:
    """The containers of a pytree in JSON's types: None for a leaf, else kind, keys and children."""
    if jax.tree_util.all_leaves([tree]):
        return None
    entries = jax.tree.leaves_with_path(tree, is_leaf=lambda node: node is not tree)
    keys = [path[0] for path, _ in entries]
    node: dict[str, Any] = {"children": [outline(child) for _, child in entries]}
    if isinstance(tree, dict):
        kind = "ordered" if isinstance(tree, OrderedDict) else "dict"
        return node | {"kind": kind, "keys": [_plain_key(key.key) for key in keys]}
    if keys and all(isinstance(key, jax.tree_util.GetAttrKey) for key in keys):
        names = [key.name for key in keys]
        return node | {"kind": "record", "name": type(tree).__name__, "keys": names}
    return node | {"kind": "list" if isinstance(tree, list) else "tuple"}


def from_outline(node: Any) -> Any:
    """A pytree of zeros. Named tuples stand in for classes, since loading imports nothing."""
    if node is None:
        return 0
    children = [from_outline(child) for child in node["children"]]
    if node["kind"] == "record":
        name = node["name"] if node["name"].isidentifier() else "Variables"
        return namedtuple(name, node["keys"], rename=True)(*children)
    if node["kind"] in ("dict", "ordered"):
        items = zip(map(_hashable, node["keys"]), children, strict=True)
        return dict(items) if node["kind"] == "dict" else OrderedDict(items)
    return children if node["kind"] == "list" else tuple(children)


def _plain_key(key: Any) -> Any:
    if isinstance(key, tuple):
        return [_plain_key(part) for part in key]
    key = key.item() if isinstance(key, np.generic) else key
    if not isinstance(key, str | int | float):
        raise TypeError(f"only strings, numbers and tuples can be stored as keys, not {key!r}")
    return key


def _hashable(key: Any) -> Any:
    return tuple(map(_hashable, key)) if isinstance(key, list) else key
