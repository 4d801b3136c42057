from dataclasses import replace

import numpy as np
import pytest
from carried import at_rest, carried, true_flow, turning
from dense import matrix_of, warped

from cil_mmgksof.models.linearised import Linearised
from cil_mmgksof.motion.displacement import flow_of
from cil_mmgksof.motion.moving import MovingProjector
from cil_mmgksof.motion.sampling import places
from cil_mmgksof.motion.spline import Deformation
from cil_mmgksof.priors.stiffness import Stiffness
from cil_mmgksof.problem.problem import Problem
from cil_mmgksof.scan.framing import select_views
from cil_mmgksof.scan.projector import projector


def fitted(origin, space, times):
    grid = np.array(np.meshgrid(*((2 * np.arange(n) + 1) / n - 1 for n in space), indexing="ij"))
    pixels = np.reshape(space, (-1, 1, 1)) / 2
    shifts = np.array([(origin(t, *grid) - grid) * pixels for t in times], "f")
    spline = Deformation.at_rest(space, times, None, 5)
    return spline.matching(shifts, times, np.ones((len(times), *space), "f"))


def random_spline(problem, size, seed=0):
    spline = Deformation.at_rest(
        problem.shape[1:], problem.views.frame_times, problem.views.times, 2
    )
    points = size * np.random.default_rng(seed).standard_normal(spline.points.shape, "f")
    return replace(spline, points=points)


@pytest.mark.parametrize("space", [(32, 32), (64, 64)])
def test_the_flow_of_a_spline_is_right_on_any_grid_after_half_a_turn(space):
    times = np.arange(19.0)
    flow = flow_of(fitted(turning(10), (32, 32), times).with_cells(8), times, space)
    middle = (..., *[slice(space[0] // 4, -space[0] // 4)] * 2)
    for pair in (1, 9, 16):
        expected = true_flow(turning(10), pair, pair + 1, space)
        np.testing.assert_allclose(flow[pair][middle], expected[middle], atol=0.02)


def test_slip_within_the_reference_image_is_turned_with_it():
    times = np.arange(2.0)
    spline = fitted(lambda t, y, x: turning(90)(1, y, x), (24, 24), times)
    slip = np.zeros((1, 2, 12, 12), "f")
    slip[:, 1] = 0.5  # along x, in pixels twice as wide
    np.testing.assert_allclose(
        flow_of(spline, times, (24, 24), slip)[0, :, 12, 12], [1, 0], atol=0.01
    )


@pytest.mark.parametrize("points", [(5, 6), (4, 5, 4)])
def test_affine_motion_at_a_steady_acceleration_costs_nothing(points):
    rng, axes = np.random.default_rng(0), len(points)
    places = np.vstack([np.ones(np.prod(points)), np.indices(points).reshape(axes, -1)])
    powers = np.arange(7.0)[:, None] ** np.arange(3)
    free = np.einsum("tp,pak,kx->tax", powers, rng.standard_normal((3, axes, axes + 1)), places)
    stiffness = Stiffness(0, (7, axes, *points))
    for term in (stiffness.bending, stiffness.jerk):
        assert abs(term.operator.matvec(free)).max() < 1e-3
        x, y = (rng.standard_normal(size, "f") for size in term.operator.shape[::-1])
        assert y @ term.operator.matvec(x) == pytest.approx(x @ term.operator.rmatvec(y), rel=1e-4)
        assert abs(term.operator.matvec(x)).max() > 1


def test_a_jump_that_the_whole_field_takes_costs_little_however_large():
    stiffness, random = Stiffness(0, (8, 2, 6, 6)), np.random.default_rng(0)
    jump = np.multiply.outer(np.arange(8) > 3, random.standard_normal((2, 6, 6))).astype("f")
    costs = []
    for size in (10, 100):
        stiffness.learn_history(size * jump, variance=1.0)
        costs.append(np.sum(stiffness.jerk.operator.matvec(size * jump) ** 2))
    np.testing.assert_allclose(costs, jump[0].size, rtol=0.01)
    # Another history has no share in that.
    assert np.sum(stiffness.jerk.operator.matvec(10 * np.roll(jump, 2, 0)) ** 2) > 100 * costs[0]


@pytest.mark.parametrize("spread", [None, 0.3])
def test_a_spline_follows_any_history_at_uneven_times(spread):
    times, history = np.array([0, 0.1, 0.2, 4, 4.1, 5]), np.array([0, 1, 0, 1, 0, 1], "f")
    views = spread and np.append(times - spread / 10, times + spread / 10)
    basis = Deformation.at_rest((8, 8), times, views, 1).in_time(times)
    points = np.linalg.lstsq(basis, history, rcond=None)[0]
    np.testing.assert_allclose(basis @ points, history, atol=1e-5)


@pytest.mark.parametrize("space", [(9, 8), (3, 6, 7)])
@pytest.mark.parametrize("images", [1, 3])
def test_each_view_is_projected_from_the_object_at_its_own_time(space, images):
    times = np.array([[0.3, -0.2, 0.0], [1.4, 0.7, 0.9], [2.0, 2.6, 1.8]])
    scan = carried(at_rest, space=space, times=times).scan
    problem = Problem.of_scan(scan)
    spline, moving = (
        random_spline(problem, 20),
        MovingProjector(problem.instants(), (images, *space)),
    )
    moving.places = places(spline.field(moving.instants.times.ravel(), space), space)
    x = np.random.default_rng(1).random((images, *space), "f")

    at_views = warped(np.repeat(x, 9 // images, 0), spline.displacement(problem.views.times, space))
    singly = select_views(replace(scan, times=None), np.arange(9)[:, None])
    expected = np.moveaxis(projector(singly).matvec(at_views).reshape(3, 3, -1, scan.bins), 1, 2)
    np.testing.assert_allclose(moving.matvec(x), expected.ravel(), atol=1e-4)
    y = np.random.default_rng(2).standard_normal(moving.shape[0], "f")
    np.testing.assert_allclose(moving.rmatvec(y), matrix_of(moving).T @ y, atol=1e-4)


@pytest.mark.parametrize("opaque", [False, True])
def test_views_that_share_an_instant_are_neighbours_in_time(opaque):
    times = np.arange(2)[:, None] + np.array([0.3, 0.0, 0.6, 0.1, 0.5, 0.2, 0.4])
    scan = carried(at_rest, space=(6, 6), times=times).scan
    problem = Problem.of_scan(scan)
    instants = replace(problem, scan=None).instants() if opaque else problem.instants(3)
    # Each instant's image is uniform, with its time as the value.
    moments = np.repeat(instants.times, 36).astype("f")
    sums = instants.operator.matvec(moments).reshape(14, -1).sum(axis=1) / 36
    np.testing.assert_allclose(sums, problem.views.times, atol=0.101)
    y = np.random.default_rng(0).standard_normal(scan.sinogram.size, "f")
    expected = matrix_of(instants.operator).T @ y
    np.testing.assert_allclose(instants.operator.rmatvec(y), expected, atol=1e-4)


@pytest.mark.parametrize("space", [(40, 36), (36, 34, 38)])
def test_the_derivative_by_the_knots_is_that_of_finite_differences(space):
    problem = Problem.of_scan(carried(at_rest, space=space, frames=3, views=3).scan)
    grid = np.meshgrid(*(np.linspace(-1, 1, side) for side in space), indexing="ij")
    image = np.exp(-5 * sum(each**2 for each in grid)).astype("f").ravel()
    spline, direction = random_spline(problem, 8), random_spline(problem, 2, seed=1).points

    def projections(points):
        moving = MovingProjector(problem.instants(), (1, *space))
        field = replace(spline, points=points).field(moving.instants.times.ravel(), space)
        moving.places = places(field, space)
        return moving.matvec(image)

    jacobian = Linearised(problem, spline)
    jacobian.linearise(np.append(image, spline.points))
    expected = (projections(spline.points + direction) - projections(spline.points - direction)) / 2
    found = jacobian.matvec(np.append(0 * image, direction))
    assert np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected)
    np.testing.assert_allclose(
        jacobian.matvec(np.append(image, 0 * direction)), projections(spline.points), atol=1e-5
    )
    x, y = (np.random.default_rng(2).standard_normal(size, "f") for size in jacobian.shape[::-1])
    assert y @ jacobian.matvec(x) == pytest.approx(x @ jacobian.rmatvec(y), rel=1e-3)
