"""Compiled programs on disk. Whatever goes wrong here costs a compilation and nothing else."""

import contextlib
import hashlib
import os
import stat
import tempfile
import time
from pathlib import Path

VARIABLE = "BLEAQ_JAX_CACHE"
SUFFIX, DRAFT = ".bleaq", ".bleaq-draft"
MOST_BYTES = 2**29  # about a hundred solvers
ABANDONED = 3600  # seconds, after which a draft belongs to a process that was killed
MARK = hashlib.sha256().digest_size


def folder() -> Path | None:
    """Where programs are kept, or None if the cache is off."""
    if VARIABLE in os.environ:
        return Path(os.environ[VARIABLE]).expanduser() if os.environ[VARIABLE] else None
    root = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA")
    try:
        return Path(root or Path.home() / ".cache") / "bleaq_jax"
    except RuntimeError:  # no home
        return None


def is_private(status: os.stat_result) -> bool:
    """Loading a program runs it, so nobody else may have been able to write it."""
    if not hasattr(os, "geteuid"):  # Windows keeps each user's local folder private itself
        return True
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def load(key: str) -> bytes | None:
    if (place := folder()) is None:
        return None
    path = place / _name(key)
    try:
        if not (is_private(place.stat()) and path.is_file()):
            return None
        with path.open("rb") as file:
            content = file.read() if is_private(os.fstat(file.fileno())) else b""
    except OSError:
        return None
    if content[:MARK] != _mark(key, content[MARK:]):
        return None
    with contextlib.suppress(OSError):
        path.touch()  # the least recently used go first
    return content[MARK:]


def store(key: str, content: bytes) -> None:
    if (place := folder()) is None:
        return
    with contextlib.suppress(OSError):
        place.mkdir(mode=0o700, parents=True, exist_ok=True)
        if VARIABLE not in os.environ and not is_private(place.stat()):
            place.chmod(0o700)  # the default folder is ours, but an umask may have opened it
        if not is_private(place.stat()):
            return
        handle, draft = tempfile.mkstemp(DRAFT, dir=place)
        try:
            with os.fdopen(handle, "wb") as file:
                file.write(_mark(key, content) + content)
            os.replace(draft, place / _name(key))
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim()


def entries() -> dict[Path, os.stat_result]:
    """Our own files, least recently used first. The folder may hold others."""
    found, place = {}, folder()
    with contextlib.suppress(OSError):
        for path in place.iterdir() if place else ():
            if path.suffix in (SUFFIX, DRAFT):
                with contextlib.suppress(OSError):  # another process has just removed it
                    found[path] = path.stat()
    return dict(sorted(found.items(), key=lambda entry: entry[1].st_mtime))


def clear() -> None:
    for path in entries():
        path.unlink(missing_ok=True)


def _trim() -> None:
    files = entries()
    total = sum(status.st_size for status in files.values())
    for path, status in files.items():
        abandoned = time.time() - status.st_mtime > ABANDONED
        if abandoned if path.suffix == DRAFT else total > MOST_BYTES:
            path.unlink(missing_ok=True)
            total -= status.st_size


def _name(key: str) -> str:
    return hashlib.sha256(key.encode()).hexdigest()[:40] + SUFFIX


def _mark(key: str, content: bytes) -> bytes:
    """Catches a damaged file, and one that was written for another key."""
    return hashlib.sha256(key.encode() + content).digest()
