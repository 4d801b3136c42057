import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize, nnls
from scipy.sparse.linalg import LinearOperator

from cil_mmgksof import GCV, DiscrepancyPrinciple, ParameterRule, mmgks

RNG = np.random.default_rng(1)
H = RNG.standard_normal((50, 30)) * np.linspace(1, 0.1, 30)
THETA = np.diff(np.eye(30), axis=0)
NOISE = 0.3 * RNG.standard_normal(50)
B = H @ np.repeat([0.0, 1, 0, 2, 0], 6) + NOISE


def run(**changes):
    arguments = {"operator": H, "data": B, "regulariser": THETA, "parameter": 2.0}
    return mmgks(**(arguments | {"nonnegative": False, "tolerance": 0} | changes))


def tikhonov(parameter):
    return np.linalg.solve(H.T @ H + parameter * THETA.T @ THETA, H.T @ B)


@pytest.mark.parametrize("basis_size", [3, 6, None])
def test_q_2_is_tikhonov(basis_size):
    x = run(q=2, basis_size=basis_size, max_iterations=100).x
    np.testing.assert_allclose(x, tikhonov(2.0), atol=1e-4)


def test_non_negative_tikhonov_is_nnls_and_not_a_clipped_answer():
    exact, _ = nnls(np.vstack([H, 0.1**0.5 * THETA]), np.append(B, np.zeros(29)))
    assert abs(np.maximum(tikhonov(0.1), 0) - exact).max() > 0.03
    np.testing.assert_allclose(run(q=2, parameter=0.1, nonnegative=True).x, exact, atol=3e-3)


@pytest.mark.parametrize(("p", "q"), [(2, 1), (1, 1), (1.5, 1.2), (1, 2)])
def test_convex_problems_reach_the_minimum_that_bfgs_finds(p, q):
    def smooth(z, power, epsilon):
        return np.sum((z**2 + epsilon**2) ** (power / 2) - epsilon**power)

    def objective(x):
        return smooth(H @ x - B, p, 0.01 * abs(B).mean()) + 2 * smooth(THETA @ x, q, 0.05)

    exact, solution = minimize(objective, np.zeros(30)), run(p=p, q=q, smoothing=0.05)
    np.testing.assert_allclose(solution.x, exact.x, atol=5e-3)
    assert solution.history["objective"][-1] == pytest.approx(exact.fun, rel=1e-4)


@pytest.mark.parametrize("nonnegative", [False, True])
@pytest.mark.parametrize("basis_size", [3, None])
@pytest.mark.parametrize(("p", "q"), [(2, 1), (2, 0.5), (0.8, 1)])
def test_the_objective_never_rises(p, q, basis_size, nonnegative):
    solution = run(p=p, q=q, basis_size=basis_size, nonnegative=nonnegative, max_iterations=60)
    objective = solution.history["objective"]
    assert np.all(np.diff(objective) <= 1e-5 * objective[1:])
    assert objective[-1] < 0.99 * objective[0]


@pytest.mark.parametrize(("p", "basis_size"), [(2, 3), (2, None), (1, 3)])
def test_the_discrepancy_is_met(p, basis_size):
    noise_norm = np.linalg.norm(NOISE)
    rule = DiscrepancyPrinciple(noise_norm=noise_norm)
    x = run(parameter=rule, p=p, basis_size=basis_size, max_iterations=200).x
    assert np.linalg.norm(H @ x - B) == pytest.approx(1.01 * noise_norm, rel=1e-3)


@pytest.mark.parametrize(("projected", "rows"), [(False, 50), (True, 31)])
def test_gcv_agrees_with_brute_force(projected, rows):
    def score(parameter):
        influence = H @ np.linalg.solve(H.T @ H + parameter * THETA.T @ THETA, H.T)
        return np.sum((influence @ B - B) ** 2) / (rows - np.trace(influence)) ** 2

    best = min(np.logspace(-3, 3, 1201), key=score)
    solution = run(parameter=GCV(projected=projected), q=2, basis_size=None, max_iterations=60)
    assert solution.history["parameter"][-1] == pytest.approx(best, rel=0.02)


def test_gcv_refuses_a_basis_too_small_to_count_degrees_of_freedom():
    with pytest.raises(ValueError, match="basis_size=None"):
        run(parameter=GCV())


def test_a_rule_of_ones_own():
    class Cooling(ParameterRule):
        def choose(self, problem):
            return max(8 * 0.5**problem.iteration, 1.0)

    solution = run(parameter=Cooling(), q=2, max_iterations=100)
    assert list(solution.history["parameter"][:5]) == [8, 4, 2, 1, 1]
    np.testing.assert_allclose(solution.x, tikhonov(1.0), atol=1e-4)


def test_the_first_subspace_is_golub_kahans():
    krylov = np.array([np.linalg.matrix_power(H.T @ H, k) @ H.T @ B for k in range(3)]).T
    best = krylov @ np.linalg.lstsq(H @ krylov, B, rcond=None)[0]
    np.testing.assert_allclose(run(parameter=1e-12, q=2, max_iterations=1).x, best, atol=1e-4)


def test_kinds_of_operator_agree():
    free = LinearOperator(H.shape, matvec=lambda x: H @ x, rmatvec=lambda y: H.T @ y)
    for operator in (sparse.csc_matrix(H), free):
        x = run(operator=operator, regulariser=sparse.csr_array(THETA), q=2, max_iterations=100).x
        np.testing.assert_allclose(x, tikhonov(2.0), atol=1e-4)


def test_a_start_at_the_answer_stops_at_once():
    solution = run(q=2, initial=tikhonov(2.0), tolerance=1e-5)
    assert solution.converged
    assert len(solution.history["change"]) == 10
    assert run(max_iterations=3).stop_reason.startswith("not converged after 3")


def test_breakdown_at_the_start():
    identity = {"operator": np.eye(4), "regulariser": np.eye(4), "q": 2, "max_iterations": 5}
    np.testing.assert_allclose(run(data=[3, 6, 9, 0], **identity).x, [1, 2, 3, 0], atol=1e-6)
    rule = DiscrepancyPrinciple(noise_norm=1)
    assert not run(data=np.zeros(4), parameter=rule, nonnegative=True, **identity).x.any()


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"data": B[:-1]}, "data must have shape"),
        ({"data": B * np.nan}, "NaN"),
        ({"operator": H * np.inf}, "NaN or infinite"),
        ({"operator": H * 1j}, "complex"),
        ({"operator": LinearOperator(H.shape, matvec=lambda x: H @ x)}, "no adjoint"),
        ({"regulariser": np.eye(3)}, "columns"),
        ({"q": 0}, "q must"),
        ({"p": 3}, "p must"),
        ({"parameter": -1}, "parameter"),
        ({"basis_size": 2}, "basis_size"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_bad_input_is_named(changes, cause):
    with pytest.raises(ValueError, match=cause):
        run(**changes)


@pytest.mark.parametrize("initial", [np.ones(30), 1e3 * RNG.random(30)])
def test_the_start_does_not_change_the_problem(initial):
    np.testing.assert_allclose(run(initial=initial).x, run().x, atol=5e-3)


@pytest.mark.parametrize("noise_norm", [1e-3, 1e3])
def test_a_discrepancy_that_cannot_be_met_is_not_convergence(noise_norm):
    rule = DiscrepancyPrinciple(noise_norm=noise_norm)
    solution = run(parameter=rule, tolerance=1e-4, max_iterations=150)
    assert solution.converged is False
    assert "its rule was not met" in solution.stop_reason


def test_a_list_of_blocks_is_a_block_diagonal():
    blocks = [sparse.csr_array(H[:20, :15]), sparse.csr_array(H[20:, 15:])]
    expected = run(operator=sparse.block_diag(blocks).toarray(), q=2).x
    np.testing.assert_allclose(run(operator=blocks, q=2).x, expected, atol=1e-4)
