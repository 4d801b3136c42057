"""When a challenger takes the lead. Each rule maps its `Score`, and the leader's, to yes or no."""

from collections.abc import Callable

from cil_mmgksof.model.validation import Score

Verdict = Callable[[Score, Score], bool]


def better(challenger: Score, leader: Score) -> bool:
    """The usual rule. A challenger gains about this margin from its further iterations alone."""
    return challenger.beats(leader, certainty=0.5, margin=0.003)


def better_and_as_true(steadier: Score, leader: Score) -> bool:
    """For steadier frames. They may flatten a broad change, which the score hardly sees."""
    return better(steadier, leader) and steadier.plain < 1.005 * leader.plain


def clearly_better(freer: Score, leader: Score) -> bool:
    """For a freer image: some of what it gets wrong lies where no view sees it."""
    return freer.beats(leader, certainty=0.5, margin=0.015)


def far_better(freer: Score, leader: Score) -> bool:
    """For a freer image on a finer grid, which holds far more that the detector cannot resolve."""
    return freer.beats(leader, certainty=0.5, margin=0.05)


def proven(freer: Score, leader: Score) -> bool:
    """For more freedom to move, which must be shown to be needed."""
    return freer.error < 0.9 * leader.error or freer.beats(leader, certainty=2.5, margin=0.01)


def not_disproven(plainer: Score, leader: Score) -> bool:
    """For less freedom to move."""
    return not proven(leader, plainer)


def as_good(challenger: Score, leader: Score) -> bool:
    """For a challenger that wins a tie."""
    return challenger.error < 1.003 * leader.error


def hardly_worse(still: Score, changing: Score) -> bool:
    """For one image against frames that change in place."""
    return still.error < 1.02 * changing.error and not_disproven(still, changing)


def nearly_as_good(warped: Score, leader: Score) -> bool:
    """For frames that follow a deformation: their motion is truer, but interpolation blurs them."""
    return warped.error < 1.06 * leader.error


def about_as_good(deformation: Score, leader: Score) -> bool:
    """For one deforming image, which measures motion far better than flow does."""
    return nearly_as_good(deformation, leader) and not_disproven(deformation, leader)


def as_close(stiffer: Score, leader: Score) -> bool:
    """For a stiffer deformation. It has few unknowns, so the views that it saw can judge it too."""
    return as_good(stiffer, leader) and stiffer.misfit < 1.015 * leader.misfit


def closer(looser: Score, leader: Score) -> bool:
    """For a deformation that is looser in time."""
    return not as_close(leader, looser) and looser.error < 1.01 * leader.error


def always(challenger: Score, leader: Score) -> bool:
    """For what the user has given."""
    return True
