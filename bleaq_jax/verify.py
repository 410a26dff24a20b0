"""The check of a pair that came from anywhere."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bleaq_jax.budget import require_number
from bleaq_jax.follower.host.games.game import Game
from bleaq_jax.follower.host.interface import NotConvex, as_seen, leader_values, row, upholds
from bleaq_jax.follower.traced.alone import search_at
from bleaq_jax.follower.traced.check import conclude
from bleaq_jax.functions.evaluation import new_meter, outputs
from bleaq_jax.functions.model import Model
from bleaq_jax.functions.reading import read
from bleaq_jax.functions.supervision import warn_of_failures
from bleaq_jax.internals import is_tracing
from bleaq_jax.judge.host.verdict import allowance, allowed_gap, excess_of, gaps_of, objectives_of
from bleaq_jax.judge.host.verdict import verdict as verdict_on_host
from bleaq_jax.judge.traced import sight, verdict
from bleaq_jax.method import BLEAQ
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.arrays import eps, largest
from bleaq_jax.numerics.box import ArrayTree, box_of, flatten, unflatten
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.numerics.traced import randomness
from bleaq_jax.numerics.traced.ranking import is_feasible
from bleaq_jax.problem import Problem, shaped_like
from bleaq_jax.result import Check
from bleaq_jax.runtime import programs
from bleaq_jax.runtime.relay import relay
from bleaq_jax.runtime.running import follower_on_host, host_model, runs_on_host, with_regions
from bleaq_jax.runtime.seeds import words_of
from bleaq_jax.runtime.supervised import require_pure, supervised
from bleaq_jax.workers.pools import Workers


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
    inside, broken = [], []
    for side, whole, x in zip(model.sides, model.traits.integer, (xu, xl), strict=True):
        near = np.where(np.isfinite(x), np.where(whole, np.round(x), x), 0).astype(float)
        inside.append(np.clip(near, *side.bounds))
        broken.append(np.abs(x - inside[-1]))
    try:
        with follower_on_host(problem, model, inside[0], trusting) as (oracle, follower):
            rng = np.random.default_rng(words)
            if isinstance(follower, Game):
                best, evidence = follower.best_replies(inside[0], inside[1], rng)
                gaps, each = (
                    gaps_of(oracle, inside[0], inside[1], evidence),
                    objectives_of(oracle, *inside),
                )
                most = tolerance * np.minimum(follower.joint.sizes, 1 + np.abs(each))
                content = gaps <= np.maximum(most, tolerances.FEASIBLE() * np.abs(each))
            else:
                best, evidence = follower.examine(inside[0], None, rng)
            # A gap is measured from the best answer found, so that must be upheld itself.
            noisy = evidence.check == Check.STATISTICAL
            known = noisy or evidence.floor == np.inf or upholds(oracle, best, evidence)
            tested = verdict_on_host(oracle, inside[0], inside[1], evidence) if noisy else None
            pair = row(best._replace(xl=inside[1]), None)
            upper = leader_values(oracle, pair)[0]
            own, least = oracle.values(1, inside[0], np.array([inside[1], best.xl]))
            scales = oracle.scales
            spans = [oracle.spans(0, inside[0], as_seen(oracle, pair)[0]), oracle.spans(1, *inside)]
    except NotConvex:
        return _on_host(problem, model, xu, xl, tolerance, words, False) if model.features else None

    rounding = tolerances.FEASIBLE()
    worst = np.maximum(upper[1:], best.worst[1:]) if best.worst.size else upper[1:]
    broken += [excess_of(oracle, 0, np.append(0, worst)), excess_of(oracle, 1, own)]
    sizes = [np.where(box.width > 0, box.width, 1) for box in oracle.boxes] + spans
    met = [
        (b <= np.maximum(tolerance * np.minimum(s, 1), allowance(s, rounding))).all()
        for b, s in zip(broken, sizes, strict=True)
    ]
    gap = max(own[0] - least[0], 0.0) if best.outcome == Outcome.OPTIMAL else 0.0
    gap = np.inf if best.outcome == Outcome.UNBOUNDED or not np.isfinite(own[0]) else gap
    unavoidable = min(rounding * (scales[1][0] + abs(own[0])), allowed_gap(own[0], evidence.size))
    allowed = max(tolerance * min(scales[1][0], 1 + abs(own[0])), unavoidable)
    if tested:
        known, gap, allowed = tested.upheld, tested.gap, np.inf
    if model.kinds:  # the sum of their objectives says nothing
        gap, allowed, known = gaps.max(), np.inf, content.all()
    stays = known and gap <= allowed and met[1] and met[3]
    if best.worst.size:  # a pessimist's pair is the follower's worst for the leader
        stays &= best.worst[0] - upper[0] <= max(tolerance, tolerances.NEGLIGIBLE) * (
            1 + abs(upper[0])
        )
    ok = stays and met[0] and met[2] and np.isfinite(upper[0])
    answer = best.xl if not stays and best.outcome == Outcome.OPTIMAL else xl
    return Verification(
        ok, np.concatenate(broken).max(), gap, jax.device_put(answer.astype(xl.dtype))
    )


def _verify(
    _: None, model: Model, xu: Array, xl: Array, tolerance: Array, words: Array
) -> Verification:
    boxes, given = (box_of(model.upper.bounds), box_of(model.lower.bounds)), (xu, xl)
    inside, broken, allowed = [], [], []
    for box, x in zip(boxes, given, strict=True):
        inside.append(jnp.where(jnp.isfinite(x), jnp.clip(x, box.low, box.high), box.origin))
        broken.append(jnp.abs(x - inside[-1]))
        size = jnp.where(box.width > 0, jnp.minimum(box.width, 1), 1)
        allowed.append(tolerance * size + 4 * eps() * jnp.abs(inside[-1]))
    task, responses = search_at(model, inside[0], inside[1], randomness.stream_of(words))
    values = [outputs(player, *inside) for player in task]
    for player, value in zip(task, values, strict=True):
        scale = player.scale[1:]
        broken.append(player.excess(value) * scale)
        allowed.append(jnp.maximum(tolerance * jnp.minimum(scale, 1), player.allowance() * scale))
    defined = jnp.all(jnp.isfinite(jnp.concatenate(values)))
    met = jax.tree.map(lambda amount, limit: jnp.all(amount <= limit), broken, allowed)

    point, yes = (0 * xu[None], task.lower.box.encode(inside[1])[None]), jnp.ones(1, bool)
    for player, value in zip(task, values, strict=True):
        if player.constraints:
            probe = value[None], yes, ~yes, randomness.stream_of(words), new_meter()
            blind = sight.is_blind(player, point, *probe)[0][0]
            met[2 + player.level] &= ~blind | jnp.all(broken[2 + player.level] <= tolerance)

    cost, scale = values[1][0], task.lower.scale[0]
    best = conclude(task, cost, responses).best
    gap = jnp.where(is_feasible(best.cost), jnp.maximum(cost - best.cost, 0), 0)
    gap = jnp.where(jnp.any(responses.solved.unbounded) | ~jnp.isfinite(cost), jnp.inf, gap)
    loose = tolerance * jnp.minimum(1, 1 / scale + jnp.abs(cost))
    stays = verdict.upholds(task, cost, best.cost, jnp.isinf(gap), loose) & met[1] & met[3]
    stays &= ~best.blind
    better = ~stays & is_feasible(best.cost) & ~best.blind
    return Verification(
        ok=stays & defined & met[0] & met[2],
        violation=largest(jnp.concatenate(broken)),
        follower_gap=gap * scale,
        xl=jnp.where(better, boxes[1].decode(best.solved.xl), xl),
    )
