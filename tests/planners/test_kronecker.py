"""Sums of Kronecker products and the long run of an operator, against dense matrices."""

import functools
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

from freshma_planners.products import kronecker
from freshma_planners.products.kronecker import KroneckerSum, Term
from freshma_planners.products.long_run import discounted, long_run

SEEDS = st.integers(0, 2**32)


def dense(term):
    return functools.reduce(np.kron, [factor.toarray() for factor in term.factors])


def random_sum(generator, sizes):
    """With three layers, of which the last is never used, and with terms that come twice."""
    pairs = [
        [sparse.csr_array(generator.random((n, n)) * (generator.random((n, n)) < 0.3)) for _ in "ab"] for n in sizes
    ]
    terms = [
        Term([pair[generator.integers(2)] for pair in pairs], *generator.integers([0, 0, -1], [2, 2, 3]).tolist())
        for _ in range(20)
    ]
    return KroneckerSum(terms, 3, generator.random((3, math.prod(sizes))))


@pytest.mark.parametrize("sizes", [(3,), (3, 4), (2, 1, 5), (2, 20, 15), (2, 2, 17, 4, 4)])
def test_both_directions_equal_the_multiplied_matrix(sizes):
    generator = np.random.default_rng(0)
    operator = random_sum(generator, sizes)
    x = generator.random((3, math.prod(sizes)))
    backward, forward = np.zeros((2, *x.shape))
    for term in operator.terms:
        matrix = dense(term) * (operator.weights[term.weight][:, None] if term.weight >= 0 else 1)
        backward[term.source] += matrix @ x[term.target]
        forward[term.target] += x[term.source] @ matrix
    assert np.allclose(operator.expected(x.ravel()), backward.ravel(), rtol=1e-12, atol=0)
    assert np.allclose(operator.advance(x.ravel()), forward.ravel(), rtol=1e-12, atol=0)


def test_the_number_of_threads_changes_no_bit(monkeypatch):
    monkeypatch.setattr(kronecker, "_WORK_PER_THREAD", 1)
    results = []
    for threads in "15":
        monkeypatch.setenv("FRESHMA_THREADS", threads)
        operator = random_sum(np.random.default_rng(1), (3, 7, 20, 15))
        x = np.random.default_rng(2).random(operator.num_states)
        results.append([operator.expected(x), operator.advance(x)])
    assert np.array_equal(*results)


def awkward_matrix(generator, size):
    """With one or two outcomes a row, so that it is often periodic, or has several closed classes."""
    matrix = np.zeros((size, size))
    for row in matrix:
        np.add.at(row, generator.integers(size, size=2), [share := generator.choice([0, 0.02, 0.5]), 1 - share])
    return sparse.csr_array(matrix)


def limit_of(matrix):
    lazy = (matrix + np.eye(len(matrix))) / 2
    for _ in range(50):
        lazy = lazy @ lazy
        lazy /= lazy.sum(axis=1, keepdims=True)
    return lazy


@settings(max_examples=60, deadline=None, derandomize=True)
@given(SEEDS, st.sampled_from([1e-12, 1.0, 1e12]))
def test_the_long_run_of_an_awkward_chain_is_enclosed(seed, scale):
    generator = np.random.default_rng(seed)
    term = Term([awkward_matrix(generator, size) for size in (6, 5)])
    costs, start = scale * generator.random(30), int(generator.integers(30))
    shares, found = limit_of(dense(term))[start], long_run(KroneckerSum([term]), costs, start)
    assert found.converged and np.allclose(found.shares, shares, rtol=0, atol=1e-7)
    assert found.lower - 1e-14 * scale <= shares @ costs <= found.upper + 1e-14 * scale
    assert found.upper - found.lower < 2e-7 * scale

    total = np.linalg.solve(np.eye(30) - 0.99 * dense(term), costs)[start]
    found = discounted(KroneckerSum([term]), costs, 0.99, start)
    assert found.converged and found.lower - 1e-12 * total <= total <= found.upper + 1e-12 * total
    assert found.cost == pytest.approx(total, rel=1e-7, abs=0)


def test_a_guess_from_another_closed_class_does_not_mislead():
    chain = KroneckerSum([Term([sparse.csr_array([[0, 0.25, 0.75], [0, 1, 0], [0, 0, 1.0]])])])
    costs = np.array([0.0, 4.0, 8.0])
    assert long_run(chain, costs, 0, guess=long_run(chain, costs, 1)).cost == pytest.approx(7)


def test_a_slow_chain_takes_far_fewer_sweeps_than_its_mixing_time():
    slow = [sparse.csr_array([[1 - rate, rate], [3 * rate, 1 - 3 * rate]]) for rate in (1e-5, 1e-4, 0.1)]
    found = long_run(KroneckerSum([Term(slow)]), np.indices((2, 2, 2)).sum(axis=0).ravel().astype(float))
    assert found.converged and found.cost == pytest.approx(0.75, rel=1e-7) and found.sweeps < 1000
