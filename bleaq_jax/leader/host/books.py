"""The bookkeeping of a run on the host: its counts, its history and how it ended."""

from typing import NamedTuple

import numpy as np

from bleaq_jax.leader.books import Knowledge, Limits
from bleaq_jax.result import Status


class Books(NamedTuple):
    """The fields of a compiled `Run` that the host reads, in the user's units."""

    words: np.ndarray  # the seed
    limits: Limits
    counts: np.ndarray  # (5,)
    rounds: int  # calls of `step`, which include checks
    generation: int
    history: np.ndarray  # (limits.history, 2): F and f of the elite
    spending: np.ndarray  # (limits.history, 2): upper and lower evaluations so far
    cut: np.ndarray  # the status with which to end early, or RUNNING
    status: np.ndarray
    done: bool

    @staticmethod
    def opened(words: np.ndarray, limits: Limits, counts: np.ndarray) -> "Books":
        rows, running = (limits.history, 2), np.array(int(Status.RUNNING))
        history, spending = np.full(rows, np.nan), np.zeros(rows, np.int64)
        return Books(words, limits, counts, 0, 0, history, spending, running, running, False)

    def reopened(self, known: Knowledge) -> "Books":
        """Fresh books that go on from what is `known`."""
        rows = min(len(known.history), self.limits.history)
        history, spending = self.history.copy(), self.spending.copy()
        history[:rows], spending[:rows] = known.history[:rows], known.spending[:rows]
        return self._replace(
            counts=self.counts + known.counts,
            rounds=known.generations,
            generation=known.generations,
            history=history,
            spending=spending,
        )

    def recorded(self, values: tuple[float, float], counts: np.ndarray) -> "Books":
        """With the elite's F and f in the row of the current generation."""
        history, spending = self.history.copy(), self.spending.copy()
        last = int(np.clip(self.generation - 1, 0, len(history) - 1))
        history[last], spending[last] = values, counts[:2]
        return self._replace(counts=counts.copy(), history=history, spending=spending)

    def cut_by(self, status: Status) -> "Books":
        """The first cause stands."""
        return self if self.is_cut else self._replace(cut=np.array(int(status)))

    def closed(self, status: Status) -> "Books":
        return self._replace(status=np.array(int(status)), done=True)

    @property
    def is_cut(self) -> bool:
        return bool(self.cut != Status.RUNNING)
