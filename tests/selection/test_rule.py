"""The two tests of the choice err as often as they say."""

from dataclasses import replace

import numpy as np
import pytest
from carried import at_rest, carried
from scipy import ndimage, stats

from cil_mmgksof import phantoms
from cil_mmgksof.problem.problem import Problem
from cil_mmgksof.selection import paired
from cil_mmgksof.selection.holdout import HoldOut, leave_out
from cil_mmgksof.selection.residual_motion import ResidualMotion

DRAWS = 300


def test_the_gain_and_its_test_are_students():
    random = np.random.default_rng(0)
    for _ in range(50):
        incumbent = random.uniform(1, 9, 8)
        challenger = incumbent * random.uniform(0.8, 1.1, 8)
        test = stats.ttest_rel(np.log(incumbent), np.log(challenger), alternative="greater")
        assert paired.predicts_better(challenger, incumbent) == (test.pvalue < paired.LEVEL)
    assert paired.gain(0.81 * incumbent, incumbent) == pytest.approx((0.1, 0), abs=1e-5)
    assert not paired.predicts_better(np.zeros(8), np.zeros(8))


@pytest.mark.parametrize("space", [(16, 16), (12, 16, 16)])
def test_equal_models_differ_as_often_as_the_test_says(space):
    problem = Problem.of_scan(carried(at_rest, space=space, frames=8, views=10).scan)
    operator, holdout = problem.measured.operator, HoldOut(problem, leave_out(problem))
    everywhere, random = HoldOut(problem, 0 * leave_out(problem)), np.random.default_rng(1)

    def wrong_images():
        """Errors that are alike in all rows, and of one size over all the views."""
        field = random.standard_normal(problem.shape)
        residual = operator.matvec(
            ndimage.gaussian_filter(field, (0, *[6] * (len(space) - 2), 1, 1))
        )
        return residual / everywhere.squares(residual)[0] ** 0.5

    equal = better = 0
    for _ in range(DRAWS):
        first, second = wrong_images(), wrong_images()
        noise = first.std() / 2 * random.standard_normal(first.size)
        squares = [holdout.squares(each + noise) for each in (first, second, first / 2)]
        equal += paired.predicts_better(squares[0], squares[1])
        better += paired.predicts_better(squares[2], squares[1])
    # The left-out views are spread evenly over the directions, which errs on the safe side.
    assert 0.4 * paired.LEVEL * DRAWS < equal < stats.binom.ppf(0.99, DRAWS, paired.LEVEL)
    assert better > 0.9 * DRAWS


@pytest.mark.parametrize("space", [(20, 20), (8, 14, 14)])
def test_rest_is_taken_for_motion_no_more_often_than_the_test_says(space):
    scene = carried(at_rest, space=space, frames=5, views=8)
    problem, random = Problem.of_scan(scene.scan), np.random.default_rng(2)
    test, shape = ResidualMotion(problem, scene.truth, 1), scene.scan.sinogram.shape
    # Neither a blur that is the same in all frames nor a beam that fades is a motion.
    blurred = ndimage.gaussian_filter(scene.truth, (0, *[0.5] * len(space)))
    bias = problem.measured.operator.matvec(blurred - scene.truth).reshape(shape)
    bias += (0.01 * scene.scan.sinogram.T * np.arange(5)).T

    def noise():
        widths = (0, *[3] * (len(space) - 2), 0, 1)  # alike within a view
        return ndimage.gaussian_filter(random.standard_normal(shape), widths).astype("f")

    values = np.array([test.p_value(bias + noise()) for _ in range(100)])
    assert 0 < np.count_nonzero(values < 0.2) < stats.binom.ppf(0.99, 100, 0.2)

    moved = scene.truth.copy()
    moved[3:] = ndimage.shift(moved[3:], (*[0] * len(space), 0.3), order=1)
    change = problem.measured.operator.matvec(moved - scene.truth).reshape(shape)
    assert test.p_value(bias + noise() / 2 + change) < 0.002


def test_the_error_of_a_prediction_has_the_scatter_that_it_says():
    draws = np.random.default_rng(3).gamma(6, size=(2000, 12))
    errors, standard_errors = np.transpose([paired.prediction_error(each) for each in draws])
    assert standard_errors.mean() == pytest.approx(errors.std(), rel=0.1)


def test_the_score_measures_the_error_of_the_images():
    angles = phantoms.schedule("golden", frames=2, views=300)
    scan, truth, _ = phantoms.simulate(
        phantoms.rotating, image_shape=(32, 32), angles=angles, noise=0, oversampling=1
    )
    problem = Problem.of_scan(replace(scan, times=None))
    holdout, (y, x) = HoldOut(problem, leave_out(problem)), np.indices((32, 32)) - 15.5
    for wavelength in (8, 16):
        radius = np.hypot(y, x) + 0 * truth
        error = 0.1 * np.cos(2 * np.pi * radius / wavelength) * (radius < 14)
        expected = np.linalg.norm(error) / np.linalg.norm(truth)
        squares = holdout.squares(problem.measured.operator.matvec(error))
        assert paired.prediction_error(squares).value == pytest.approx(expected, rel=0.15)
