"""The search for a front, as `init`, `step` and `rows`.

It explores until generations bring no news, lays out even places with a descent to each, and has
the judge check those. News from the descents, or a pair that is refuted, sends it back to explore.
"""

from collections.abc import Iterable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bleaq_jax.follower.host.interface import NotConvex
from bleaq_jax.follower.host.multistart import Multistart
from bleaq_jax.functions.oracle import OutOfEvaluations
from bleaq_jax.leader import closing as rules
from bleaq_jax.leader.books import Limits
from bleaq_jax.leader.host.books import Books
from bleaq_jax.leader.host.closing import ending_of
from bleaq_jax.leader.host.driver import RESERVE
from bleaq_jax.leader.host.front import closing, generation
from bleaq_jax.leader.host.front.aims import Aimed, Frame, Pair
from bleaq_jax.leader.host.front.archive import Archive
from bleaq_jax.leader.host.front.generation import Hole, Scene
from bleaq_jax.leader.host.reduced import NO_ANSWER
from bleaq_jax.numerics import tolerances
from bleaq_jax.numerics.box import Box
from bleaq_jax.numerics.host import spread
from bleaq_jax.numerics.host.simplex import Outcome
from bleaq_jax.result import Result, Status

DENSITY = 12  # pairs in a thinned archive for each point that is wanted
FEWEST = 50, 8  # points that the archive is dense enough for; the same if answers are expensive
NEWS = 0.5  # spacings by which the archive must have advanced somewhere since the last news
PATIENCE = 4  # generations without news, or half as many as it took to the last news
EMPTY_HANDED = 16  # generations without a feasible pair
LAYOUTS = 5  # that may bring news; then the front is returned unconfirmed
MISFIT = 2.0  # the factor by which the front may outgrow the frame of its aims, or shrink in it


class State(NamedTuple):
    run: Books
    archive: Archive
    known: Archive  # as it was at the last news
    others: list[Pair]  # the last offspring, and then the least infeasible pair
    holes: list[Hole]
    seen: np.ndarray  # for each `Outcome` of the follower, whether it has occurred
    news_at: int = 0  # the last generation that brought any
    laid: Any = ()  # the pairs at even places, once their descents have brought no news
    layouts: int = 0
    setbacks: int = 0
    endless: Pair | None = None  # from which an objective falls without limit
    chosen: Any = ()  # the pairs to return
    front: Any = ()  # those of them that have been judged
    blank: Any = None  # the state from which each check begins


class FrontSearch:
    def __init__(self, aimed: Aimed, points: int) -> None:
        self.aimed, self.points, self.halted = aimed, points, aimed.halted
        self.boxes = aimed.reduced.oracle.boxes  # those of later frames grow with the front
        self.counter, dense = aimed.plain.counter, max(points, FEWEST[aimed.expensive])
        self.spacing, self.most = spread.spacing(dense, self.aimed.count), DENSITY * dense

    def init(self, words: np.ndarray, limits: Limits) -> State:
        run = Books.opened(words, limits, self.counter.counts.copy())
        empty = self._archive([])
        return State(run, empty, empty, [], [], np.zeros(len(Outcome), bool))

    def step(self, state: State) -> State:
        """One generation, or the close of the run."""
        run = state.run._replace(rounds=state.run.rounds + 1)
        finished = len(state.laid) or state.endless or self._is_hopeless(state)
        if run.generation >= run.limits.generations and not finished:
            run = run.cut_by(Status.BUDGET_SPENT)
        rng = np.random.default_rng([*run.words.tolist(), int(run.rounds)])
        self.counter.limit = int(run.limits.evaluations)
        state = (self._close if finished or run.is_cut else self._search)(
            state._replace(run=run), rng
        )
        return state._replace(run=state.run._replace(counts=self.counter.counts.copy()))

    def rows(self, state: State) -> list[Result]:
        return closing.rows_of(self.aimed, state.run, state.front)

    def _search(self, state: State, rng: np.random.Generator) -> State:
        """One generation, within the budget that the checks leave."""
        self.counter.limit *= 1 - RESERVE
        number = state.run.generation + 1
        lays = state.archive.pairs and self._is_stale(state)
        state = state._replace(run=state.run._replace(generation=number))
        stages = [self._breed, self._probe, self._mend] if number > 1 else [self._survey]
        for stage in [self._lay_out] if lays else stages:
            found: list[Pair] = []
            try:
                state = stage(state, found, rng)
                state, cut = self._framed(state), self.halted()
            except OutOfEvaluations:
                state, cut = self._with(state, found), Status.BUDGET_SPENT
            if cut or state.endless:
                return state._replace(run=state.run.cut_by(cut)) if cut else state
        return state

    def _survey(self, state: State, found: list[Pair], rng: np.random.Generator) -> State:
        for batch in generation.survey(self.aimed, rng):
            found += batch
        values = np.array([pair.values for pair in found if pair.violation < NO_ANSWER])
        if len(values) and (finite := np.isfinite(values).all(axis=1)).any():
            self.aimed.use(Frame.around(values[finite]))
        return self._with(state._replace(others=found), found)

    def _breed(self, state: State, found: list[Pair], rng: np.random.Generator) -> State:
        found += generation.offspring(self._scene(state, rng))
        return self._with(state._replace(others=[*found, state.others[-1]]), found)

    def _probe(self, state: State, found: list[Pair], rng: np.random.Generator) -> State:
        if not generation.can_enumerate(self.aimed):
            self._collect(
                generation.probes(self._scene(state, rng), state.run.generation - 1), found
            )
        return self._with(state, found)

    def _mend(self, state: State, found: list[Pair], rng: np.random.Generator) -> State:
        """The ends, and the holes that points between neighbours no longer fill."""
        scene, holes = self._scene(state, rng), list(state.holes)
        self._collect(generation.to_the_ends(scene), found)
        if state.news_at < state.run.generation:
            self._collect(generation.into_holes(scene, holes), found)
        return self._with(state._replace(holes=holes), found)

    def _lay_out(self, state: State, found: list[Pair], rng: np.random.Generator) -> State:
        closing.laid_out(self._scene(state, rng), self.points, found)
        state = self._with(state._replace(known=state.archive, layouts=state.layouts + 1), found)
        calm = state.news_at < state.run.generation
        return state._replace(laid=found if calm or state.layouts >= LAYOUTS else ())

    def _collect(self, pairs: Iterable[Pair], found: list[Pair]) -> None:
        for pair in pairs:
            found.append(pair)
            if self.halted():
                return

    def _with(self, state: State, found: list[Pair]) -> State:
        """Book new pairs."""
        if not found:
            return state
        archive = self._archive([*found, *state.archive.pairs])
        news = state.known.lead_of(archive) > NEWS * self.spacing
        closest = min([*state.others[-1:], *found], key=lambda pair: pair.violation)
        return state._replace(
            archive=archive,
            known=archive if news else state.known,
            others=[*state.others, closest],
            seen=state.seen | np.isin(list(Outcome), [pair.answer.outcome for pair in found]),
            news_at=state.run.generation if news else state.news_at,
            endless=next(filter(partial(_has_run_away, self.boxes), found), None),
        )

    def _framed(self, state: State) -> State:
        """With the aims in a new frame, if the front no longer fits theirs."""
        own, frame = state.archive.frame, self.aimed.frame
        shift, stretch = np.abs(frame.scaled(own.origin)), np.abs(np.log(own.span / frame.span))
        if len(state.laid) or (shift.max() < 1 and stretch.max() < np.log(MISFIT)):
            return state
        self.aimed.use(own)
        pairs = [pair._replace(aim=None) for pair in state.archive.pairs]
        return state._replace(archive=self._archive(pairs), holes=[])

    def _close(self, state: State, rng: np.random.Generator) -> State:
        """Check one more pair. Each is a step, so that a run which is abandoned keeps the rest."""
        if not state.chosen:
            pairs = closing.chosen(state.archive, list(state.laid), self.points)
            pairs = [state.endless] if state.endless else pairs or state.others[-1:]
            state = state._replace(chosen=pairs, blank=closing.blank_state(self.aimed, state.run))
        try:
            for pair in state.chosen[len(state.front) :][:1]:
                judged = closing.judged(self.aimed, state.blank, pair, rng)
                if self.halted() and not judged.verified:  # the check itself was cut short
                    if state.run.is_cut:
                        return self._after_checks(state)
                    return state._replace(run=state.run.cut_by(self.halted()))  # for more time
                state = state._replace(front=[*state.front, judged])
                if judged.state.setbacks and "solver" in self.aimed.model.features:
                    run = state.run.closed(Status.SOLVER_BEATEN)
                    return state._replace(run=run, front=[judged])
        except OutOfEvaluations:
            return self._after_checks(state._replace(run=state.run.cut_by(Status.BUDGET_SPENT)))
        late = state.run.cut == Status.BUDGET_SPENT and self.halted()
        return self._after_checks(state) if late or len(state.front) >= len(state.chosen) else state

    def _after_checks(self, state: State) -> State:
        """End the run, unless a pair was refuted and the search must go on."""
        run, refuted = state.run, any(one.state.setbacks for one in state.front)
        if refuted and isinstance(self.aimed.reduced.follower, Multistart) and not run.is_cut:
            raise NotConvex("its answer jumps along the front")
        state = state._replace(setbacks=state.setbacks + refuted)
        ending = self._ending(state)
        status = rules.after_check(ending, np.bool_(not refuted), state.setbacks, run.cut, True)
        if status == Status.RUNNING:
            return self._begun_again(state)
        return state._replace(run=run.closed(Status(int(status))))

    def _begun_again(self, state: State) -> State:
        """Selection favours the follower's mistakes, so without a proof only what was checked is
        trusted any further."""
        gone, proves = set(map(id, state.chosen)), self.aimed.reduced.follower.proves
        rest = [pair for pair in state.archive.pairs if proves and id(pair) not in gone]
        archive = self._archive([*(one.pair for one in state.front if one.verified), *rest])
        fresh = state._replace(archive=archive, holes=[], laid=(), layouts=0, chosen=(), front=())
        return fresh._replace(known=archive, news_at=state.run.generation)

    def _ending(self, state: State) -> Status:
        """As for a search with one objective, whose best pair is any that was verified."""
        states = [one.state for one in sorted(state.front, key=lambda one: not one.verified)]
        first, confirmed = [*states, state.blank][0], state.news_at < state.run.generation
        elite = first.elite._replace(value=-np.inf) if state.endless else first.elite
        coverage = first.coverage._replace(agreed=confirmed)
        return ending_of(first._replace(elite=elite, seen=state.seen, coverage=coverage))

    def _is_stale(self, state: State) -> bool:
        patience = PATIENCE if state.layouts else max(PATIENCE, state.news_at // 2)
        return state.run.generation - state.news_at >= patience

    def _is_hopeless(self, state: State) -> bool:
        return not state.archive.pairs and state.run.generation - state.news_at >= EMPTY_HANDED

    def _scene(self, state: State, rng: np.random.Generator) -> Scene:
        return Scene(self.aimed, state.archive, state.others, self.spacing, rng)

    def _archive(self, pairs: list[Pair]) -> Archive:
        return Archive.of(self.aimed, pairs, self.most)


def _has_run_away(boxes: tuple[Box, Box], pair: Pair) -> bool:
    """A huge value alone may be a matter of units, so the pair must have left its region too."""
    if pair.violation > 0 or not pair.values.min() < -tolerances.ENDLESS:
        return False
    moves = (x - box.origin for x, box in zip(pair.answer[:2], boxes, strict=True))
    far = (
        np.any((np.abs(move) > tolerances.ENDLESS**0.5 * box.width) & box.is_open(move))
        for move, box in zip(moves, boxes, strict=True)
    )
    return bool(any(far) or pair.values.min() == -np.inf)
