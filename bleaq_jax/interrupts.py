"""Ctrl-C as a request to wind up, which turns into `KeyboardInterrupt` if that takes too long."""

import _thread
import logging
import signal
import threading
from typing import Any

GRACE = 1.0  # seconds in which to end the step under way and check the answer


class CtrlC:
    """Within `with`, the first press only sets `pressed`.

    A second press, or the end of the grace period, raises `KeyboardInterrupt`. A program's own
    signal handler is left alone.
    """

    def __init__(self) -> None:
        self.pressed = False
        self._timer: threading.Timer | None = None
        self._listening = False

    def __enter__(self) -> "CtrlC":
        self._listening = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._listening:
            signal.signal(signal.SIGINT, self._handle)
            _CALLBACK_LOG.addFilter(_is_no_interrupt)
        return self

    def __exit__(self, *_: object) -> None:
        listened, self._listening = self._listening, False
        if self._timer is not None:
            self._timer.cancel()
            self._timer.join()
        if listened:
            _CALLBACK_LOG.removeFilter(_is_no_interrupt)
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _handle(self, *_: Any) -> None:
        again, self.pressed = self.pressed, True
        if self._listening and again:
            raise KeyboardInterrupt
        if self._listening:
            self._timer = threading.Timer(GRACE, _press)
            self._timer.start()


_CALLBACK_LOG = logging.getLogger("jax._src.callback")  # prints whatever a black box raises


def _is_no_interrupt(record: logging.LogRecord) -> bool:
    return not (record.exc_info and record.exc_info[0] is KeyboardInterrupt)


def _press() -> None:
    main = threading.main_thread().ident
    if main and hasattr(signal, "pthread_kill"):  # a real signal also ends a sleep or a wait
        signal.pthread_kill(main, signal.SIGINT)
    else:
        _thread.interrupt_main()
