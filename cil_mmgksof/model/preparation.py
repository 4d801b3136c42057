"""All that comes before the last solve: coarse grids, the choice of a model, the motion's fit."""

import json
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from functools import partial
from math import prod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cil_mmgksof.model.carrying import first_fit, refit
from cil_mmgksof.model.choice import Chooser
from cil_mmgksof.model.contest import Contest, Standing
from cil_mmgksof.model.estimate import Estimate, Work
from cil_mmgksof.model.evidence import Candidate
from cil_mmgksof.model.levels import Levels
from cil_mmgksof.model.open_fields import open_choices
from cil_mmgksof.model.settings import CHOSEN, Settings
from cil_mmgksof.model.validation import FEWEST_GROUPS, Score

MOST_FITTED_PIXELS = 2**25  # in all instants: a finer grid than that adds nothing to the motion
_UNSCORED = Score(np.zeros(0), 0.0, 0.0)


class Preparation:
    """Rounds of work, done one iteration a call of `step`.

    A round depends on the last one's `standing` alone, so that is all that a checkpoint holds.

    Attributes
    ----------
    standing : Standing or None
        As the last round left it.
    """

    def __init__(self, levels: Levels, settings: Settings) -> None:
        self._levels, self._settings = levels, settings
        self.standing: Standing | None = None
        self._done = 0
        self._work: Work[Standing] | None = None
        self._latest: Callable[[], Estimate] | None = None
        contest = Contest(levels)
        self._chooses = bool(open_choices(settings)) and contest.groups >= FEWEST_GROUPS
        self._rounds: list[Callable[..., Work[Standing]]] = []
        last = float(settings.oversampling or 1)
        if self._chooses:
            chooser = Chooser(contest, settings)
            self._rounds = [lambda _: chooser.begin(), *chooser.rounds]
            reached = levels.choosing
        else:
            deforms = settings.motion_model in ("deformation", "both") and levels[1.0].shape[0] > 1
            reached = min(levels.choosing, last if deforms else last / 2)
            if reached >= levels.coarsest:
                self._rounds = [lambda _: self._begin(reached, deforms)]
        if self._rounds:
            self._rounds.append(self._refit)
            zooms = levels.between(reached, last)[:-1]
            self._rounds += [partial(self._refine, zoom) for zoom in zooms]

    @property
    def finished(self) -> bool:
        """Whether every round is done."""
        return self._done >= len(self._rounds)

    @property
    def stage(self) -> str:
        """What is being done, in a word or two."""
        doing = "choosing" if self._chooses else "starting"
        return f"{doing} {self._done + 1}/{len(self._rounds)}"

    def step(self) -> None:
        """Do one iteration of the present round, or end it."""
        self._work = self._work or self._rounds[self._done](self.standing)
        try:
            self._latest = next(self._work)
        except StopIteration as end:
            self.standing, self._work, self._latest = end.value, None, None
            self._done += 1

    def estimate(self) -> Estimate | None:
        """Return the best that is known so far, if anything is."""
        if self.standing:
            return self.standing.estimate
        return self._latest() if self._latest else None

    def state(self) -> dict[str, NDArray[Any]]:
        """Return all that `restore` needs to begin the present round again."""
        if not (standing := self.standing):
            return {"round": np.array(0)}
        own = {"round": np.array(self._done), "score": standing.score.pieces}
        own["norms"] = np.array([standing.score.plain, standing.score.misfit])
        return own | standing.estimate.state() | model_state(standing.settings, standing.candidates)

    def restore(self, state: Mapping[str, NDArray[Any]]) -> None:
        """Go back to a `state`."""
        self._done, self._work, self._latest = int(state["round"]), None, None
        if self._done:
            settings, candidates = restored_model(state, self._settings)
            score = Score(state["score"], *state["norms"].tolist())
            self.standing = Standing(settings, Estimate.restored(state), score, candidates)

    def _begin(self, zoom: float, deforms: bool) -> Work[Standing]:
        settings, levels = self._settings, self._levels
        first = replace(settings, motion_model="flow") if deforms else settings
        estimate, _ = yield from levels.from_coarse(first, zoom=zoom)
        if deforms:
            estimate = yield from first_fit(levels[levels.coarsest], settings, estimate)
            estimate, _ = yield from refit(levels[zoom], settings, estimate, 4)
        return Standing(settings, estimate, _UNSCORED)

    def _refit(self, standing: Standing) -> Work[Standing]:
        """Fit the deformation, if there is one, to all the views and on as fine a grid as pays."""
        if not standing.estimate.deformation:
            return standing
        levels, fit = self._levels, standing.estimate
        asked = levels[1.0]
        instants = len(asked.views.frames) if asked.views.timed else asked.shape[0]
        for zoom in levels.between(levels.choosing / 2, 1.0):
            pixels = instants * prod(asked.shape[1:]) * zoom ** (len(asked.shape) - 1)
            if zoom == levels.choosing or pixels <= MOST_FITTED_PIXELS:
                fit, _ = yield from refit(levels[zoom], standing.settings, fit, 4)
        return replace(standing, estimate=replace(standing.estimate, deformation=fit.deformation))

    def _refine(self, zoom: float, standing: Standing) -> Work[Standing]:
        estimate = yield from self._levels.onwards(standing.settings, standing.estimate, zoom)
        return replace(standing, estimate=estimate)


def model_state(settings: Settings, candidates: tuple[Candidate, ...]) -> dict[str, NDArray[Any]]:
    """Return a chosen model, and the candidates that were tried, as an array."""
    chosen = {name: getattr(settings, name) for name in CHOSEN}
    return {"model": np.array(json.dumps([chosen, [asdict(each) for each in candidates]]))}


def restored_model(
    state: Mapping[str, NDArray[Any]], settings: Settings
) -> tuple[Settings, tuple[Candidate, ...]]:
    """Undo `model_state`, for a run that was given these `settings`."""
    chosen, candidates = json.loads(state["model"].item())
    return replace(settings, **chosen), tuple(Candidate(**each) for each in candidates)
