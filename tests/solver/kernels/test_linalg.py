import numba
import numpy as np

from tests.problems import normal
from torchlc.solver.kernels.linalg import cholesky, semidefinite, vectors
from torchlc.solver.kernels.memory import workspace
from torchlc.solver.kernels.memory.allocation import Arena
from torchlc.solver.kernels.runtime.compiler import by_reference


def test_the_exponential_is_exact_to_rounding():
    exponents = np.concatenate([np.linspace(-700, 700, 1001), np.linspace(-1, 1, 1001)])
    found = exponents.copy()
    numba.njit(lambda values: vectors.exponentiate(values))(found)
    assert (np.abs(found / np.exp(exponents) - 1) < 3e-16 * (2 + np.abs(exponents))).all()


def test_the_factor_follows_its_matrix():
    rows, constraints, extra = normal(20, 9).numpy(), normal(2, 9, seed=1).numpy(), np.zeros(2)
    matrix, root, border = rows.T @ rows, np.zeros((9, 9)), constraints.copy()
    for size in range(9):
        column = matrix[size].copy()
        cholesky.forward_solve(root, size, column)
        cholesky.append(root, border, size, column, matrix[size, size] - column[:size] @ column[:size])
    cholesky.update(root, border, 0, 9, np.ones(9), extra.copy())
    assert cholesky.downdate(root, border, 9, rows[0].copy(), extra.copy())
    cholesky.remove(root, border, 9, 3, extra)
    kept = np.arange(9) != 3
    expected = np.linalg.cholesky((rows[1:].T @ rows[1:] + 1)[kept][:, kept])
    assert np.allclose(np.triu(root[:8, :8]), expected.T)
    assert np.allclose(border[:, :8].T, np.linalg.solve(expected, constraints[:, kept].T))
    cholesky.back_solve(root, 8, vector := np.ones(8))
    assert np.allclose(expected.T @ vector, 1)


def test_vectors_are_solved_together_and_finished_after_the_factor_has_grown():
    rows = normal(20, 11).numpy()
    root, given = np.linalg.cholesky(rows.T @ rows).T.copy(), normal(3, 11, seed=1).numpy()
    found = given.copy()
    cholesky.forward_solve_all(root, 6, found)
    for vector in found:
        cholesky.finish_forward_solve(root, 6, 11, vector)
    assert np.allclose(found @ root, given)


def test_a_singular_system_shows_its_rank_and_is_solved():
    rows, system = normal(25, 40).numpy(), by_reference(Arena(workspace._semidefinite(40), None).record)
    system.matrix[:] = np.triu(matrix := rows.T @ rows)
    semidefinite.factorise(system, 1e-11)
    semidefinite.solve(system, vector := matrix.sum(1))
    assert system.rank == 25 and np.allclose(matrix @ vector, matrix.sum(1))
