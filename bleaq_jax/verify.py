"""The check of a pair that came from anywhere."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from bleaq_jax.budget import require_number
from bleaq_jax.follower.host.games.game import Game
from bleaq_jax.follower.host.games.independent import Independent
from bleaq_jax.follower.host.interface import NotConvex, as_seen, row, with_rival
from bleaq_jax.follower.traced.alone import check_of_pair
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.reading import read
from bleaq_jax.functions.supervision import warn_of_failures
from bleaq_jax.internals import is_tracing
from bleaq_jax.judge.host import pairs
from bleaq_jax.method import BLEAQ
from bleaq_jax.numerics.box import ArrayTree, flatten, unflatten
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.problem import Problem, shaped_like
from bleaq_jax.runtime import programs
from bleaq_jax.runtime.relay import relay
from bleaq_jax.runtime.running import follower_on_host, host_model, runs_on_host, with_regions
from bleaq_jax.runtime.seeds import words_of
from bleaq_jax.runtime.supervised import require_pure, supervised
from bleaq_jax.settings import unguarded
from bleaq_jax.workers.pools import Workers

ROUNDED = 8  # units in the last place: the host's answer was rounded to the user's precision


class Verification(NamedTuple):
    """What `verify` found.

    Attributes:
        ok: The pair is feasible at both levels, and the follower has no better answer.
        violation: The largest amount by which a bound or a constraint is broken.
        follower_gap: What the follower gains by the best answer found; infinite if unbounded.
        xl: That answer if the one given was worse or infeasible; otherwise the one given. Of
            several followers, each one's best reply to the others; their gap is the largest.
        failures, first_error: As in a `Result`. They are not among the four that it unpacks to.
    """

    ok: Any
    violation: Any
    follower_gap: Any
    xl: ArrayTree

    @property
    def failures(self) -> int:
        return getattr(self, "_skipped", (0, ""))[0]

    @property
    def first_error(self) -> str:
        return getattr(self, "_skipped", (0, ""))[1]


class _WithFailures(Verification):
    _skipped: tuple[int, str]

    def __repr__(self) -> str:
        more = f", failures={self.failures}, first_error={self.first_error!r})"
        return repr(Verification(*self)).removesuffix(")") + more


@unguarded
def verify(
    problem: Problem,
    xu: Any,
    xl: Any,
    *,
    tolerance: float = 1e-8,
    seed: Any = 0,
    workers: Workers = None,
) -> Verification:
    """Check that a pair, from any solver, is feasible and that the follower would stay at `xl`.

    This says nothing on whether the leader could do better.

    Args:
        tolerance: The largest violation, and the largest gap as a share of 1 + |f|. It shrinks
            with a function that varies by less than that, but never below the precision in use.
        seed: For the global search of the follower's problem.
        workers: Share the calls of black boxes, as in `solve`.
    """
    model = read(problem)
    require_number("tolerance", tolerance, whole=False)
    pair = shaped_like(problem.upper, xu, "xu"), shaped_like(problem.lower, xl, "xl")
    given = flatten(pair[0]), flatten(pair[1]), float(tolerance), words_of(seed)
    if is_tracing():
        require_pure(model, workers)
    if not is_tracing():
        with supervised(model, workers) as supervisor:
            found = _checked(problem, model, *given)
    elif (wide := host_model(BLEAQ(), problem, model)) is not None:
        unknown = np.full(given[1].shape, np.nan, given[1].dtype)
        blank = Verification(np.False_, unknown[0], unknown[0], unknown)
        found = relay(_checked, blank, wide, model, *given)
    else:
        found = programs.run(_verify, None, model, *given)
    found = found._replace(xl=unflatten(found.xl, problem.lower.bounds[0]))
    if is_tracing():
        return found
    ok, violation, gap = (np.asarray(value).item() for value in found[:3])
    if not supervisor.failures:
        return Verification(ok, violation, gap, found.xl)
    warn_of_failures(supervisor)
    doubted = _WithFailures(ok, violation, gap, found.xl)
    doubted._skipped = supervisor.failures, supervisor.first_error
    return doubted


def _checked(problem: Problem | Model, model: Model, *given: Any) -> Verification:
    found = _on_host(problem, model, *given) if runs_on_host(BLEAQ(), model) else None
    if found is not None:
        return found
    model, _ = with_regions(programs.on_host(model))
    return programs.run(_verify, None, model, *given)


def _on_host(
    problem: Problem | Model,
    model: Model,
    xu: Any,
    xl: Any,
    tolerance: float,
    words: Any,
    trusting: bool = True,
) -> Verification | None:
    """With the follower that `solve` would use; None if that is the compiled one after all."""
    inside = [
        np.clip(np.where(np.isfinite(x), np.where(whole, np.round(x), x), 0), *side.bounds)
        for side, whole, x in zip(model.sides, model.traits.integer, (xu, xl), strict=True)
    ]
    at, rng = inside[0].astype(float), np.random.default_rng(words)
    try:
        with follower_on_host(problem, model, at, trusting) as (oracle, follower):
            if isinstance(follower, Game | Independent):
                best, evidence = follower.best_replies(at, inside[1].astype(float), rng)
            else:
                best, evidence = follower.examine(at, None, rng)
            pair = row(best._replace(xl=inside[1].astype(float)), None)
            found = pairs.judged(
                oracle,
                pairs.Pair(np.append(xu, xl), at, as_seen(oracle, pair)[0], best.worst),
                with_rival(oracle, evidence, best),
                max(tolerance, ROUNDED * float(np.finfo(xl.dtype).eps)),
            )
    except NotConvex:
        return _on_host(problem, model, xu, xl, tolerance, words, False) if model.features else None
    answer = best.xl if not found.stays and best.outcome == Outcome.OPTIMAL else xl
    gap = np.inf if best.outcome == Outcome.UNBOUNDED else found.gap
    return Verification(found.ok, found.violation, gap, jax.device_put(answer.astype(xl.dtype)))


def _verify(
    _: None, model: Model, xu: Array, xl: Array, tolerance: Array, words: Array
) -> Verification:
    found = check_of_pair(model, xu, xl, tolerance, randomness.stream_of(words))
    return Verification(*found)
