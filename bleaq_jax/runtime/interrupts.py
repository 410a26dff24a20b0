"""Ctrl-C as a request to wind up, which turns into `KeyboardInterrupt` if that takes too long."""

import _thread
import contextlib
import logging
import os
import signal
import socket
import threading
import time
from types import FrameType

GRACE = 1.0  # seconds in which to end the step under way and check the answer
AGAIN = 0.5  # seconds. Python drops an exception that is raised while it collects garbage


class CtrlC:
    """Within `with`, the first press only sets `pressed`.

    A second press, or the end of the grace period, raises `KeyboardInterrupt`. A program's own
    signal handler is left alone.
    """

    def __init__(self, polled: bool) -> None:
        self.pressed = False
        self._polled, self._raised = polled, False
        self._tap: _Tap | None = None
        self._timer: threading.Thread | None = None
        self._over = threading.Event()
        self._listening = False

    def __enter__(self) -> "CtrlC":
        self._listening = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._listening:
            signal.signal(signal.SIGINT, self._handle)
            _CALLBACK_LOG.addFilter(_is_no_interrupt)
            if self._polled:
                self._tap = _Tap()
        return self

    def __exit__(self, *_: object) -> None:
        listened, self._listening = self._listening, False
        if self._timer is not None:
            self._over.set()
            self._timer.join()
        if listened:
            if self._tap is not None:
                self._tap.close()
            _CALLBACK_LOG.removeFilter(_is_no_interrupt)
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def poll(self) -> None:
        """Raise `KeyboardInterrupt`, in any thread, if the run has outlasted its grace period."""
        if self._tap is not None and self._tap.overdue():
            raise KeyboardInterrupt

    def require_unbroken(self) -> None:
        """A step cannot be trusted if an interrupt was raised inside it and got lost in C."""
        if self._raised:
            raise KeyboardInterrupt

    def _handle(self, _: int, frame: FrameType | None) -> None:
        again, self.pressed = self.pressed, True
        if not self._listening or (frame and frame.f_code is CtrlC.__exit__.__code__):
            return
        if again:
            self._raised = True
            raise KeyboardInterrupt
        self._timer = threading.Thread(target=self._insist, daemon=True)
        self._timer.start()

    def _insist(self) -> None:
        """Press at the end of the grace period, and go on until the run has ended."""
        pause = GRACE
        while not self._over.wait(pause):
            _press()
            pause = AGAIN


class _Tap:
    """Signals as they arrive. Python runs handlers only in the main thread, which may be waiting
    inside XLA for a whole step while other threads call the model."""

    def __init__(self) -> None:
        self.ends = socket.socketpair()
        for end in self.ends:
            end.setblocking(False)
        self.previous = signal.set_wakeup_fd(self.ends[1].fileno(), warn_on_full_buffer=False)
        self.presses, self.last_quiet = 0, time.monotonic()

    def overdue(self) -> bool:
        with contextlib.suppress(OSError):  # nothing has arrived
            signals = self.ends[0].recv(64)
            self.presses += signals.count(signal.SIGINT)
            if self.previous != -1:  # an event loop was listening before
                os.write(self.previous, signals)
        if not self.presses:
            self.last_quiet = time.monotonic()
        return self.presses > 0 and (self.presses > 1 or time.monotonic() - self.last_quiet > GRACE)

    def close(self) -> None:
        signal.set_wakeup_fd(self.previous)
        self.overdue()  # passes on what is left
        for end in self.ends:
            end.close()


_CALLBACK_LOG = logging.getLogger("jax._src.callback")  # prints whatever a black box raises


def _is_no_interrupt(record: logging.LogRecord) -> bool:
    return not (record.exc_info and not isinstance(record.exc_info[1], Exception))


def _press() -> None:
    main = threading.main_thread().ident
    if main and hasattr(signal, "pthread_kill"):  # a real signal also ends a sleep or a wait
        signal.pthread_kill(main, signal.SIGINT)
    else:
        _thread.interrupt_main()
