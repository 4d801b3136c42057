"""The choice of a model: one question after another, each settled by the left-out views."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from math import inf
from typing import Any

from cil_mmgksof.model import verdicts
from cil_mmgksof.model.carrying import first_fit, refit
from cil_mmgksof.model.contest import Contest, Standing
from cil_mmgksof.model.estimate import Estimate, Work
from cil_mmgksof.model.open_fields import open_choices, settled
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.model.verdicts import Verdict
from cil_mmgksof.motion.pyramid import midway_flow

MODEL_NAMES = {
    "still": "one still image",
    "none": "change without motion",
    "flow": "flow",
    "deformation": "one deforming image",
    "both": "deformation and flow",
}
GRADUAL, SMOOTH = "gradual change", "no sharp edges"
_SOFT = 0.02  # an ε that lets images change gradually, in space and time, and not in steps
_GROUPS_FOR_DETAIL = 5  # fewer independent left-out views can tell models apart, but not weights
_SOFTER = 4.0
_MOST_STEPS = 3  # of a weight, in one direction
# Times the leader's error: a deformation beyond the first is dropped, within the second tuned.
_HOPELESS, _PROMISING = 2.0, 1.05
_NEAR_TIE = 1.02

Round = Callable[[Standing], Work[Standing]]


class Chooser:
    """The rounds of the choice. Each maps a `Standing` to the next, and skips what was given."""

    def __init__(self, contest: Contest, settings: Settings) -> None:
        self._contest, self._open = contest, open_choices(settings)
        # The models of motion meet on one grid, even where a finer one is given.
        self._settings = replace(settings, oversampling=None)
        self._given_grid = settings.oversampling
        self._frames = contest.levels[1.0].shape[0]
        if contest.levels.fixed or self._frames == 1:
            self._open -= {"motion_model"}
        if contest.groups < _GROUPS_FOR_DETAIL:
            self._open &= {"motion_model", "stiffness_in_space", "stiffness_in_time"}
        # A coarser grid has fewer unknowns for the same views, and its own error raises λ. A freer
        # image often wins there, and then loses on the grid that was asked for.
        self._coarse = contest.levels.choosing < 1
        if self._coarse:
            self._open -= {"isotropic"}
        self.rounds: list[Round] = [
            self._deformation,
            self._rest,
            self._grid,
            self._flow_again,
            # ε changes what the weights mean, so it comes first, unless a finer grid must settle.
            partial(self._smoothing, finer=False),
            self._motion_strength,
            self._isotropy,
            partial(self._smoothing, finer=True),
            self._strength,
        ]

    def begin(self) -> Work[Standing]:
        """Solve with flow, or with the given model if that needs none."""
        contest, model = self._contest, self._settings.motion_model
        if model not in ("still", "none"):
            model = "flow" if self._settings.motion and self._frames > 1 else "none"
        settings = replace(self._settings, motion_model=model)
        estimate, residual = yield from contest.levels.from_coarse(settings, contest.left_out)
        score = contest.judge.score(residual)
        return Standing(settings, estimate, score).noting(MODEL_NAMES[model], score, kept=True)

    def _deformation(self, leader: Standing) -> Work[Standing]:
        """Ask whether a smooth deformation carries the object, alone or with flow within it."""
        given, solve = self._settings.motion_model, self._contest.solve
        wanted = "motion_model" in self._open or given in ("deformation", "both")
        if leader.settings.motion_model != "flow" or not wanted:
            return leader
        fit = yield from self._fit(leader)
        # The stiffnesses were tried on a plainer image, and so only against each other.
        tried = tuple(replace(each, kept=False) for each in fit.candidates)
        leader = replace(leader, candidates=leader.candidates + tried)
        if not given and fit.score.error > _HOPELESS * leader.score.error:
            return leader.noting(MODEL_NAMES["deformation"], fit.score, kept=False)
        verdict: Verdict = verdicts.always if given else verdicts.about_as_good
        if given != "both":
            leader = yield from solve(leader, MODEL_NAMES["deformation"], verdict, fit)
        if given == "deformation":
            return leader
        if not given:
            deforms = leader.settings.motion_model == "deformation"
            verdict = verdicts.proven if deforms else verdicts.nearly_as_good
        name = MODEL_NAMES["both"]
        return (yield from solve(leader, name, verdict, fit, progress=0.5, motion_model="both"))

    def _fit(self, leader: Standing) -> Work[Standing]:
        """Return a deformation as stiff as the data allow: that gives the most accurate flow."""
        contest, settings = self._contest, replace(leader.settings, motion_model="deformation")
        coarse = contest.levels[contest.levels.coarsest].without(contest.left_out)
        start = yield from first_fit(coarse, settings, leader.estimate)
        estimate, residual = yield from refit(contest.judge.problem, settings, start, 4)
        fit = Standing(settings, estimate, contest.judge.score(residual))
        space, time, aim = "stiffness_in_space", "stiffness_in_time", leader.score.error
        if _PROMISING < fit.score.error / aim < _HOPELESS:
            loose = yield from self._climb(
                contest.fit, fit, space, {1 / 4: verdicts.clearly_better}
            )
            # If that is not enough the object changes, and a loose fit would take that for motion.
            enough = loose.score.error < _PROMISING * aim
            fit = loose if enough else replace(fit, candidates=loose.candidates)
        if fit.score.error < _PROMISING * aim or self._settings.motion_model:
            for name, moves in (
                (time, {10: verdicts.as_close, 1 / 10: verdicts.closer}),
                (space, {4: verdicts.as_close, 1 / 4: verdicts.clearly_better}),
            ):
                fit = yield from self._climb(contest.fit, fit, name, moves)
        return fit

    def _rest(self, leader: Standing) -> Work[Standing]:
        """Ask whether anything moves, and then whether anything changes."""
        if "motion_model" not in self._open:
            return leader
        problem = self._contest.judge.problem
        images = leader.estimate.frames(problem.views.frame_times, problem.shape[1:])
        start = replace(leader, settings=self._settings, estimate=Estimate(images))
        for model in ("none", "still"):
            verdict: Verdict = verdicts.as_good if model == "none" else verdicts.not_disproven
            if leader.settings.motion_model == "none":
                verdict = verdicts.hardly_worse  # No motion is at stake, but a real change is.
            if model != leader.settings.motion_model:
                leader = yield from self._contest.solve(
                    leader, MODEL_NAMES[model], verdict, start, motion_model=model
                )
        return leader

    def _grid(self, leader: Standing) -> Work[Standing]:
        if self._given_grid == 1 or not self._contest.levels.may_refine:
            return replace(leader, settings=replace(leader.settings, oversampling=self._given_grid))
        if not self._given_grid and "oversampling" not in self._open:
            return leader
        solve, name = self._contest.solve, "finer grid"
        verdict = verdicts.always if self._given_grid else verdicts.better
        finer = yield from solve(leader, name, verdict, progress=0.75, oversampling=2)
        if not finer.candidates[-1].kept:
            return finer
        # It is still improving, and the next challenger must not take the credit for that.
        return (
            yield from solve(replace(finer, candidates=leader.candidates), name, verdicts.always)
        )

    def _flow_again(self, leader: Standing) -> Work[Standing]:
        """Try flow again on the finer grid: the coarser one's own error can hide its gain."""
        model = str(leader.settings.motion_model)
        if "motion_model" not in self._open or not self._is_finer(leader):
            return leader
        errors = {each.name: each.error for each in leader.candidates}
        flow = errors.get(MODEL_NAMES["flow"], inf)
        if model in ("flow", "still") or flow > _NEAR_TIE * errors[MODEL_NAMES[model]]:
            return leader
        times = self._contest.judge.problem.views.frame_times
        images = leader.estimate.frames(times, leader.estimate.images.shape[1:])
        settings = replace(self._settings, oversampling=2, motion_model="flow")
        start = replace(leader, settings=settings, estimate=Estimate(images, midway_flow(images)))
        verdict = verdicts.better if model == "none" else verdicts.clearly_better
        return (
            yield from self._contest.solve(
                leader, "flow, on the finer grid", verdict, start, progress=0.75
            )
        )

    def _smoothing(self, leader: Standing, *, finer: bool) -> Work[Standing]:
        if "smoothing" not in self._open or self._is_finer(leader) != finer:
            return leader
        solve = self._contest.solve
        # Below ε the penalty's stiffness is λ / ε, and a finer grid puts twice as much there.
        strength = 2.0 if finer else None
        leader = yield from solve(
            leader, GRADUAL, verdicts.better, smoothing=_SOFT, strength=strength
        )
        if leader.candidates[-1].error > 1.005 * leader.score.error:
            return leader
        softer: dict[str, Any] = {"smoothing": _SOFTER * _SOFT, "strength": _SOFTER}
        return (yield from solve(leader, SMOOTH, verdicts.as_good, **softer))

    def _motion_strength(self, leader: Standing) -> Work[Standing]:
        moves = {1 / 3: verdicts.better, 3.0: verdicts.better_and_as_true}
        if len(leader.estimate.images) == 1:
            moves = {}
        return self._climb(self._contest.solve, leader, "motion_strength", moves)

    def _isotropy(self, leader: Standing) -> Work[Standing]:
        if "isotropic" not in self._open:
            return leader
        verdict = verdicts.clearly_better
        return (yield from self._contest.solve(leader, "isotropic TV", verdict, isotropic=True))

    def _strength(self, leader: Standing) -> Work[Standing]:
        finer = self._is_finer(leader)
        moves = {
            0.5: verdicts.far_better if finer else verdicts.clearly_better,
            2.0: verdicts.better,
        }
        if self._coarse:
            del moves[0.5]
        return self._climb(self._contest.solve, leader, "strength", moves)

    def _is_finer(self, leader: Standing) -> bool:
        return leader.settings.oversampling == 2 and self._contest.levels.may_refine

    def _climb(
        self,
        trial: Callable[..., Work[Standing]],
        leader: Standing,
        name: str,
        moves: dict[float, Any],
    ) -> Work[Standing]:
        """Multiply the weight of this `name` by the first of `moves` that wins, while it wins."""
        if name not in self._open or getattr(leader.settings, name):
            return leader
        usual = getattr(settled(leader.settings), name)
        for factor, verdict in moves.items():
            for step in range(1, _MOST_STEPS + 1):
                value = float(f"{usual * factor**step:.3g}")
                label = f"{name.replace('_', ' ')} {value:g}"
                leader = yield from trial(leader, label, verdict, **{name: value})
                if not leader.candidates[-1].kept:
                    break
            if getattr(leader.settings, name):
                break
        return leader
