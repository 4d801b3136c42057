"""The choice of a model: one question after another, each settled by the left-out views."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.model.carrying import first_fit, refit
from cil_mmgksof.model.estimate import Estimate, Work
from cil_mmgksof.model.evidence import Candidate
from cil_mmgksof.model.levels import Levels
from cil_mmgksof.model.settings import STIFFNESS_IN_SPACE, STIFFNESS_IN_TIME, Settings, open_choices
from cil_mmgksof.model.validation import Judge, Score

MODEL_NAMES = {
    "still": "one still image",
    "none": "change without motion",
    "flow": "flow",
    "deformation": "one deforming image",
    "both": "deformation and flow",
}
_TRIAL_ITERATIONS = 40  # from the leader's images; a model of another kind or grid gets more
_SOFT = 0.02  # an ε that lets images change gradually, in space and time, and not in steps
_MOST_STEPS = 3  # of a weight, in one direction
# A deformation that predicts this many times worse than the leader is not worth more work.
_HOPELESS, _PROMISING = 2.0, 1.15

Verdict = Callable[[Score, Score], bool]


def _better(challenger: Score, leader: Score) -> bool:
    # The challenger gains about this margin from its further iterations alone.
    return challenger.beats(leader, certainty=0.5, margin=0.003)


def _clearly_better(freer: Score, leader: Score, margin: float = 0.015) -> bool:
    # What a freer image gets wrong lies partly where no view sees it, the left-out ones included.
    return freer.beats(leader, certainty=0.5, margin=margin)


def _no_worse(challenger: Score, leader: Score) -> bool:
    """For a model with less freedom to move: the leader must prove that it needs more."""
    plain = leader.error < 0.9 * challenger.error
    return not (plain or leader.beats(challenger, certainty=2.5, margin=0.01))


def _as_good(challenger: Score, leader: Score) -> bool:
    return challenger.error < 1.003 * leader.error


def _as_close(stiffer: Score, leader: Score) -> bool:
    # A deformation has few unknowns, so the views that it was fitted to can speak against it too.
    return _as_good(stiffer, leader) and stiffer.misfit < 1.015 * leader.misfit


def _closer(looser: Score, leader: Score) -> bool:
    return not _as_close(leader, looser) and looser.error < 1.01 * leader.error


def _much_better(challenger: Score, leader: Score) -> bool:
    return not _no_worse(leader, challenger)


def _given(challenger: Score, leader: Score) -> bool:
    return True


@dataclass(frozen=True)
class Standing:
    """The leading model, and all that were tried on the way to it."""

    settings: Settings
    estimate: Estimate
    score: Score
    candidates: tuple[Candidate, ...] = ()


class Chooser:
    """The rounds of the choice. Each maps a `Standing` to the next, and skips what was given."""

    def __init__(self, levels: Levels, settings: Settings) -> None:
        self._levels, self._open = levels, open_choices(settings)
        if not levels.may_refine:
            self._open -= {"oversampling"}
        if levels.fixed:
            self._open -= {"motion_model"}
        self._settings, self._left_out = settings, levels[1.0].to_leave_out()
        self.rounds: list[Callable[[Standing], Work[Standing]]] = [
            self._deformation,
            self._rest,
            self._grid,
            self._smoothing,
            partial(self._weight, "motion_strength", {1 / 3: _better, 3.0: _better}),
            self._isotropy,
            self._strength,
        ]

    def begin(self) -> Work[Standing]:
        """Solve with flow, or with the given model if it needs none."""
        model = self._settings.motion_model
        if model not in ("still", "none"):
            model = "flow" if self._settings.motion and self._levels[1.0].shape[0] > 1 else "none"
        settings = replace(self._settings, motion_model=model)
        estimate, residual = yield from self._levels.from_coarse(settings, self._left_out)
        score = self._judge.score(residual)
        first = Candidate(name=MODEL_NAMES[model], error=score.error, kept=True)
        return Standing(settings, estimate, score, (first,))

    @cached_property
    def _judge(self) -> Judge:
        return Judge(self._levels[self._levels.choosing], self._left_out)

    def _deformation(self, leader: Standing) -> Work[Standing]:
        given = self._settings.motion_model
        wanted = "motion_model" in self._open or given in ("deformation", "both")
        if leader.settings.motion_model != "flow" or not wanted:
            return leader
        coarse = self._levels[self._levels.coarsest].without(self._left_out)
        start = yield from first_fit(coarse, leader.settings, leader.estimate)
        estimate, residual = yield from refit(self._judge.problem, leader.settings, start, 4)
        settings = replace(leader.settings, motion_model="deformation")
        fit = Standing(settings, estimate, self._judge.score(residual))
        if not given and fit.score.error > _HOPELESS * leader.score.error:
            return self._noted(leader, MODEL_NAMES["deformation"], fit.score)
        if given or fit.score.error < _PROMISING * leader.score.error:
            fit = yield from self._stiffness(fit, "stiffness_in_time", STIFFNESS_IN_TIME, 10.0)
            fit = yield from self._stiffness(fit, "stiffness_in_space", STIFFNESS_IN_SPACE, 4.0)
        # The stiffnesses were tried on a plainer image, and so only against each other.
        tried = tuple(replace(each, kept=False) for each in fit.candidates)
        leader = replace(leader, candidates=leader.candidates + tried)
        # A deformation measures motion far better than flow does, so it wins a tie.
        verdict = _given if given else _no_worse
        if given != "both":
            leader = yield from self._try(leader, MODEL_NAMES["deformation"], verdict, fit)
        if given != "deformation":
            if leader.settings.motion_model == "deformation":
                verdict = _much_better
            leader = yield from self._try(
                leader, MODEL_NAMES["both"], verdict, fit, progress=0, motion_model="both"
            )
        return leader

    def _stiffness(self, leader: Standing, name: str, value: float, step: float) -> Work[Standing]:
        """Make the deformation as stiff as the data allow: that gives the most accurate flow."""
        for factor, verdict in ((step, _as_close), (1 / step, _closer)):
            for _ in range(_MOST_STEPS * (name in self._open)):
                settings = replace(leader.settings, **{name: value * factor})  # type: ignore[arg-type]
                outcome = yield from refit(self._judge.problem, settings, leader.estimate, 2)
                label = f"{name.replace('_', ' ')} {value * factor:g}"
                leader = self._compare(leader, label, verdict, settings, *outcome)
                if leader.settings is not settings:
                    break
                value *= factor
            if name in self._open and getattr(leader.settings, name):
                break
        return leader

    def _rest(self, leader: Standing) -> Work[Standing]:
        """Ask whether anything moves, and then whether anything changes."""
        if "motion_model" not in self._open or self._levels[1.0].shape[0] == 1:
            return leader
        views, space = self._judge.problem.views, self._judge.problem.shape[1:]
        limp = replace(leader.settings, stiffness_in_space=None, stiffness_in_time=None)
        images = leader.estimate.frames(views.frame_times, space)
        frames = replace(leader, settings=limp, estimate=Estimate(images))
        for model, verdict in (("none", _as_good), ("still", _no_worse)):
            if model != leader.settings.motion_model:
                name = MODEL_NAMES[model]
                leader = yield from self._try(leader, name, verdict, frames, motion_model=model)
        return leader

    def _weight(self, name: str, factors: dict[float, Verdict], leader: Standing) -> Work[Standing]:
        one_image = len(leader.estimate.images) == 1
        if name not in self._open or (one_image and name == "motion_strength"):
            return leader
        for factor, verdict in factors.items():
            for step in range(1, _MOST_STEPS + 1):
                change: dict[str, Any] = {name: factor**step}
                label = f"{name.replace('_', ' ')} {factor**step:.2g}"
                leader = yield from self._try(leader, label, verdict, **change)
                if not leader.candidates[-1].kept:
                    break
            if getattr(leader.settings, name):
                break
        return leader

    def _smoothing(self, leader: Standing) -> Work[Standing]:
        if "smoothing" not in self._open:
            return leader
        return (yield from self._try(leader, "gradual change", _clearly_better, smoothing=_SOFT))

    def _strength(self, leader: Standing) -> Work[Standing]:
        # A finer grid holds far more that the detector cannot resolve.
        finer = leader.settings.oversampling == 2
        weaker = partial(_clearly_better, margin=0.05) if finer else _clearly_better
        return self._weight("strength", {0.5: weaker, 2.0: _better}, leader)

    def _isotropy(self, leader: Standing) -> Work[Standing]:
        if "isotropic" not in self._open:
            return leader
        return (yield from self._try(leader, "isotropic TV", _clearly_better, isotropic=True))

    def _grid(self, leader: Standing) -> Work[Standing]:
        if "oversampling" not in self._open:
            return leader
        finer = yield from self._try(leader, "finer grid", _better, progress=0.75, oversampling=2)
        if not finer.candidates[-1].kept:
            return finer
        # It is still improving, and the next candidate must not take the credit for that.
        return (
            yield from self._try(replace(finer, candidates=leader.candidates), "finer grid", _given)
        )

    def _try(
        self,
        leader: Standing,
        name: str,
        verdict: Verdict,
        start: Standing | None = None,
        *,
        progress: float = 1.0,
        **changes: Any,
    ) -> Work[Standing]:
        """Solve with `changes` from `start`, by default the leader, and compare with the leader."""
        start = start or leader
        settings = replace(start.settings, **changes)
        problem = self._judge.problem
        if settings.oversampling == 2 and "oversampling" in self._open:
            problem = self._levels[2.0].without(self._left_out)
        iterations = round(_TRIAL_ITERATIONS * (3 - 2 * progress))

        def lost(residual: Floats) -> bool:
            score = self._judge.score(residual)
            # One that began further back is given the benefit of the doubt.
            doubt = 1 + 0.1 * (1 - progress)
            return score.error > doubt * leader.score.error and not verdict(score, leader.score)

        outcome = yield from self._levels.solve(
            problem, settings, start.estimate, progress, iterations, lost
        )
        return self._compare(leader, name, verdict, settings, *outcome)

    def _compare(
        self,
        leader: Standing,
        name: str,
        verdict: Verdict,
        settings: Settings,
        estimate: Estimate,
        residual: Floats,
    ) -> Standing:
        score = self._judge.score(residual)
        if not verdict(score, leader.score):
            return self._noted(leader, name, score)
        candidate = Candidate(name=name, error=score.error, kept=True)
        return Standing(settings, estimate, score, (*leader.candidates, candidate))

    def _noted(self, leader: Standing, name: str, score: Score) -> Standing:
        candidate = Candidate(name=name, error=score.error, kept=False)
        return replace(leader, candidates=(*leader.candidates, candidate))
