import numpy as np
import pytest
from dense import check_stencil, differences

from cil_mmgksof.krylov import vectors
from cil_mmgksof.krylov.differences import SpatialGradient
from cil_mmgksof.krylov.linear import as_linear_map
from cil_mmgksof.krylov.nonnegativity import negative_square
from cil_mmgksof.krylov.norms import Norm
from cil_mmgksof.krylov.preconditioner import precondition
from cil_mmgksof.krylov.subspace import Subspace
from cil_mmgksof.threads import spread, use_threads


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("count", [1, 3, 12])
def test_products_of_long_vectors(count, rng):
    rows, part = rng.standard_normal((count, 70_001), "f"), slice(7, 69_000)
    weights, exact = rng.random(68_993, "f"), rows[:, part].astype(float)
    np.testing.assert_allclose(vectors.dots(rows, weights, part), exact @ weights, rtol=1e-10)
    gram = vectors.gram(rows, weights, part)
    np.testing.assert_allclose(gram, exact * weights @ exact.T, rtol=1e-6, atol=1e-3)


def test_combining_rows_in_place(rng):
    rows, factors = rng.standard_normal((3, 5000), "f"), rng.standard_normal((2, 3))
    expected = factors @ rows
    vectors.combine(factors, rows, rows[:2])
    np.testing.assert_allclose(rows[:2], expected, atol=1e-5)


def test_negative_part_of_a_trial_step(rng):
    rows, step = rng.standard_normal((3, 5000), "f"), np.array([0.3, -2.0])
    expected = np.sum(np.minimum(rows[0] + step @ rows[1:], 0)[:4100] ** 2)
    assert negative_square(rows, slice(0, 4100), step) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("space", [(4, 5), (1, 6), (3, 2, 4), (2, 1, 3)])
def test_spatial_gradient(space, rng):
    images, gradient = rng.standard_normal((2, *space), "f"), SpatialGradient(2, space)
    np.testing.assert_array_equal(gradient.matvec(images), differences(images).ravel())
    check_stencil(gradient, rng)


@pytest.mark.parametrize("q", [0.5, 1, 1.5, 2])
@pytest.mark.parametrize("shape", [(1, 1, 5000), (3, 2, 2100)])
def test_norm_and_its_majorant(q, shape, rng):
    local = rng.random((shape[0], 1, shape[2]), "f")
    term = Norm(operator=None, q=q, smoothing=0.1, weight=3, groups=shape, local=local)

    def by_group(z):
        return (
            3
            * local
            * ((np.sum(z.astype(float) ** 2, 1, keepdims=True) + 0.01) ** (q / 2) - 0.1**q)
        )

    values = rng.standard_normal(shape, "f")
    total, weights = term.reweight(values.ravel()), term.weights.reshape(shape)
    assert total == pytest.approx(by_group(values).sum(), rel=1e-5)
    for other in (values * 1.02, values * 0.98, rng.standard_normal(shape)):
        rise = np.sum(weights * (other**2 - values**2), axis=1, keepdims=True)
        assert np.all(by_group(values) + rise >= by_group(other) - 1e-4)


def test_preconditioner_solves_a_tridiagonal_system_a_pixel(rng):
    frames, pixels = 5, 7
    links = 100 * rng.random((frames - 1) * pixels, "f")
    time = np.kron(np.diff(np.eye(frames), axis=0), np.eye(pixels))
    matrix = np.diag(1 + rng.random(frames * pixels)) + 2 * time.T * links @ time
    gradient = rng.standard_normal(frames * pixels, "f")
    iterate = np.where(rng.random(frames * pixels) < 0.3, -5, 5).astype("f")
    hold = 50.0 * (iterate < 0)
    expected = np.linalg.solve(matrix + np.diag(hold), gradient + hold * iterate)
    precondition(
        iterate, gradient, np.diag(matrix).astype("f"), stiffness=50.0, links=links, factor=2.0
    )
    np.testing.assert_allclose(gradient, expected, atol=5e-3)


def test_subspace_stays_orthonormal_and_reports_breakdown(rng):
    matrix = rng.standard_normal((4, 300))
    space, first = Subspace([as_linear_map(matrix)], 2), rng.standard_normal(300)
    assert not space.expand(np.zeros(300, "f"))
    for share in (0, 1, 1e-2, 1e-4, 1e-5):
        assert space.expand((first + share * rng.standard_normal(300)).astype("f"))
    basis = space.basis[:, space.unknowns].astype(float)
    np.testing.assert_allclose(basis @ basis.T, np.eye(5), atol=1e-6)
    np.testing.assert_allclose(space.basis[:, space.parts[0]], basis @ matrix.T, atol=1e-5)
    assert not space.expand((basis[1] - 2 * basis[3]).astype("f"))


def test_restart_keeps_the_last_two_iterates(rng):
    space = Subspace([as_linear_map(np.eye(20))], 3)
    for direction in rng.standard_normal((3, 20), "f"):
        space.expand(direction)
    space.move(rng.standard_normal(3))
    before, step = space.iterate[:20].copy(), rng.standard_normal(3)
    after = before + step @ space.basis[:, :20]
    space.move(step, restart=True)
    basis = space.basis[:, :20]
    assert len(basis) == 2
    np.testing.assert_allclose(space.iterate[:20], after, atol=1e-5)
    np.testing.assert_allclose(space.position @ basis, after, atol=1e-5)
    np.testing.assert_allclose(basis @ before @ basis, before, atol=1e-5)


def test_spread_covers_each_item_once_and_passes_errors_on():
    ranges = []
    with use_threads(3):
        spread(lambda start, stop: ranges.append((start, stop)), 10, work=10**9)
        assert sorted(ranges) == [(0, 3), (3, 6), (6, 10)]
        with pytest.raises(ZeroDivisionError):
            spread(lambda start, stop: 1 / (stop - 10), 10, work=10**9)
