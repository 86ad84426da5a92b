"""The sparse GTH factorisation and the Krylov methods, against dense arithmetic and closed forms."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse

from freshma_planners.chains.factorisation import factorise, factorise_if_thin, factorise_reordered
from freshma_planners.chains.gauss_seidel import OffDiagonal
from freshma_planners.chains.krylov import MOST_STEPS, fixed_point
from oracles import limit_by_squaring


def random_chain(generator, size, rarest_exponent):
    """A cycle through all states makes it irreducible."""
    matrix = np.roll(np.eye(size), 1, axis=1) + (generator.random((size, size)) < 3 / size)
    matrix *= 10.0 ** -generator.uniform(0, rarest_exponent, matrix.shape)
    return matrix / matrix.sum(axis=1, keepdims=True)


@given(st.integers(0, 10**6), st.integers(2, 40), st.sampled_from([0, 15]))
def test_any_order_solves_the_equations_and_keeps_the_digits_of_rare_states(seed, size, rarest_exponent):
    generator = np.random.default_rng(seed)
    matrix, right = random_chain(generator, size, rarest_exponent), generator.random(size)
    chain, rows = OffDiagonal(sparse.csr_array(matrix)), np.arange(size)
    leaking = factorise(chain, rows, 0.01, generator.permutation(size), np.inf)
    assert leaking.solve(right) == approx(np.linalg.solve(1.01 * np.eye(size) - matrix, right), rel=1e-11)
    shares = factorise_reordered(chain, 0.0, np.inf, chain).stationary_distribution()
    assert shares == approx(limit_by_squaring(matrix)[0], rel=1e-11, abs=0)


def test_a_queue_whose_probabilities_span_more_than_floats_do():
    size = 5000
    for up, down in ((0.6, 0.2), (0.2, 0.6)):
        matrix = sparse.diags_array([[down] * (size - 1), [up] * (size - 1)], offsets=[-1, 1], format="csr")
        shares = factorise_if_thin(OffDiagonal(matrix), np.arange(size), 0.0).stationary_distribution()
        assert (shares[::-1] if up > down else shares)[:300] == approx(2 / 3 * 3.0 ** -np.arange(300), rel=1e-11, abs=0)


def test_a_chain_without_structure_is_given_up():
    size, generator = 5000, np.random.default_rng(0)
    targets = np.concatenate([generator.permutation(size) for _ in range(4)])
    chain = OffDiagonal(sparse.csr_array((np.full(4 * size, 0.25), (np.tile(np.arange(size), 4), targets))))
    assert (
        factorise_if_thin(chain, np.arange(size), 0.0) is None and factorise_reordered(chain, 0.0, 1e8, chain) is None
    )
    assert factorise(chain, np.arange(size), 0.0, np.arange(size), 1e6) is None


def test_a_slow_fixed_point_is_found_after_gmres_has_run_out_of_steps():
    matrix, right = 0.4999 * (np.eye(200, k=1) + np.eye(200, k=-1)), np.random.default_rng(0).random(200)
    solution, steps = fixed_point(lambda x: np.copyto(x, matrix @ x), right.copy(), 1e-9, 2000)
    assert MOST_STEPS < steps < 2000 and solution == approx(np.linalg.solve(np.eye(200) - matrix, right), rel=1e-7)
