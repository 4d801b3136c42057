"""Trials of a challenger against the leading model."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from cil_mmgksof.krylov.linear import Floats
from cil_mmgksof.model.carrying import refit
from cil_mmgksof.model.estimate import Estimate, Work
from cil_mmgksof.model.evidence import Candidate
from cil_mmgksof.model.levels import Levels
from cil_mmgksof.model.settings import Settings
from cil_mmgksof.model.validation import Judge, Score, choose_left_out
from cil_mmgksof.model.verdicts import Verdict

_ITERATIONS = 40  # from the leader's images; one that starts further back gets up to three times


@dataclass(frozen=True)
class Standing:
    """The leading model, and all that were tried on the way to it."""

    settings: Settings
    estimate: Estimate
    score: Score
    candidates: tuple[Candidate, ...] = ()

    def noting(self, name: str, score: Score, *, kept: bool) -> "Standing":
        """Return it with one more candidate on record."""
        candidate = Candidate(name=name, error=score.error, kept=kept)
        return replace(self, candidates=(*self.candidates, candidate))


class Contest:
    """Solves for challengers without the left-out views, and judges them by those.

    Attributes
    ----------
    left_out : bool array, shape (views,)
    groups : int
        How many of those views are independent of each other.
    """

    def __init__(self, levels: Levels) -> None:
        self.levels, (self.left_out, self.groups) = levels, choose_left_out(levels[1.0])

    @cached_property
    def judge(self) -> Judge:
        """The judge, on the grid where the choice is made."""
        return Judge(self.levels[self.levels.choosing], self.left_out)

    def solve(
        self,
        leader: Standing,
        name: str,
        verdict: Verdict,
        start: Standing | None = None,
        *,
        progress: float = 1.0,
        **changes: Any,
    ) -> Work[Standing]:
        """Solve with `changes` from `start`, by default the leader, and return the winner."""
        start, problem = start or leader, self.judge.problem
        settings = replace(start.settings, **changes)
        if settings.oversampling == 2 and self.levels.may_refine:
            problem = self.levels[2.0].without(self.left_out)

        def lost(residual: Floats) -> bool:
            score = self.judge.score(residual)
            doubt = 1 + 0.6 * (1 - progress)  # One that began further back has further to go.
            return score.error > doubt * leader.score.error and not verdict(score, leader.score)

        iterations = round(_ITERATIONS * (3 - 2 * progress))
        work = self.levels.solve(problem, settings, start.estimate, progress, iterations, lost)
        return self._winner(leader, name, verdict, settings, *(yield from work))

    def fit(self, leader: Standing, name: str, verdict: Verdict, **changes: Any) -> Work[Standing]:
        """Fit the leader's deformation again with `changes`, and return the winner."""
        settings = replace(leader.settings, **changes)
        work = refit(self.judge.problem, settings, leader.estimate, 2)
        return self._winner(leader, name, verdict, settings, *(yield from work))

    def _winner(
        self,
        leader: Standing,
        name: str,
        verdict: Verdict,
        settings: Settings,
        estimate: Estimate,
        residual: Floats,
    ) -> Standing:
        score = self.judge.score(residual)
        if kept := verdict(score, leader.score):
            leader = Standing(settings, estimate, score, leader.candidates)
        return leader.noting(name, score, kept=kept)
