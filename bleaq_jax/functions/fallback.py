"""Reading structure is a bonus: where it fails, a run goes on as if there were none.

No reader calls the user's function, which was traced before. So its errors are never caught here.
"""

import logging
from collections.abc import Callable
from typing import TypeVar

Found = TypeVar("Found")
LOG = logging.getLogger("bleaq_jax.reading")
QUOTED = 70  # characters of an error, as `lower_solve` is one line


def attempt(subject: str, read: Callable[[], Found], instead: Callable[[str], Found]) -> Found:
    """What `read` finds; or else what holds for any formula, made from the reason."""
    try:
        return read()
    except Exception as error:  # a primitive that is new or has changed may fail in any way
        quote = " ".join(f"{type(error).__name__}: {error}".split())[:QUOTED]
        reason = f"reading {subject} failed ({quote})"
        LOG.debug(reason, exc_info=True)
    return instead(reason)
