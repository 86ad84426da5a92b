"""`solve` beside three solvers written with SciPy, on varied problems. It prints the table of docs/speed.md.

Every solver has one thread, gets the same kernel, and must reach bounds that are a relative 1e-6 apart. Times are CPU
seconds. freshma's time includes the evaluation of its policy, which the others leave out.
"""

import os

os.environ.update(dict.fromkeys(("FRESHMA_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1"))

import math
import multiprocessing
import signal
import statistics
import sys
import time
import warnings

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

import freshma
from race_problems import PROBLEMS

ACCURACY, MOST_SECONDS = 1e-6, 5.0


def sweep(rows, costs, discount, values):
    """T v − v, and the Q-values with one row for each action. State 0 has the value 0."""
    q = costs + discount * (rows @ values).reshape(costs.shape)
    return q.min(axis=0) - values, q


def is_proven(residual):
    return np.ptp(residual) <= ACCURACY * np.abs(residual).max()


def value_iteration(rows, costs, discount):
    values, step = np.zeros(costs.shape[1]), 0.9 if discount == 1 else 1.0
    while not is_proven(residual := sweep(rows, costs, discount, values)[0]):
        values += step * (residual - residual[0])
    return residual.mean()


def policy_iteration(rows, costs, discount, solve_equations):
    """The first unknown is the gain. A discount just under 1 allows for policies with several closed classes."""
    size = costs.shape[1]
    states, policy, unknowns = np.arange(size), costs.argmin(axis=0), np.zeros(size)
    without_first = sparse.diags_array(1.0 * (states > 0))
    gain = sparse.csr_array((np.ones(size), (states, 0 * states)), (size, size))
    while True:
        chain = min(discount, 1 - 1e-14) * rows[policy * size + states]
        equations = (sparse.eye_array(size) - chain) @ without_first + gain
        unknowns = solve_equations(equations, costs[policy, states], unknowns)
        residual, q = sweep(rows, costs, discount, without_first @ unknowns)
        if is_proven(residual):
            return residual.mean()
        is_better = q.min(axis=0) < q[policy, states] - 1e-13 * np.abs(unknowns)
        policy = np.where(is_better, q.argmin(axis=0), policy)


def directly(equations, right, _):
    return linalg.splu(equations.tocsc()).solve(right)


def roughly(equations, right, guess):
    return guess + linalg.bicgstab(equations, right - equations @ guess, rtol=1e-3, maxiter=2000)[0]


PEERS = {
    "value iteration": value_iteration,
    "policy iteration with `splu`": lambda *given: policy_iteration(*given, directly),
    "policy iteration with `bicgstab`": lambda *given: policy_iteration(*given, roughly),
}


def timed(call):
    """The median of three runs, or one that takes over a second; and the result."""
    times = []
    while len(times) < 3 and sum(times[:1]) < 1:
        started, result = time.process_time(), call()
        times.append(time.process_time() - started)
    return statistics.median(times), result


def timed_within(limit, call):
    """In a process of its own, which ends if one run takes too long. The time is then infinite."""

    def limited():
        signal.setitimer(signal.ITIMER_PROF, limit)
        return call()

    receiver, sender = multiprocessing.Pipe(duplex=False)
    process = multiprocessing.get_context("fork").Process(target=lambda: sender.send(timed(limited)))
    process.start()
    process.join()
    return receiver.recv() if receiver.poll() else (math.inf, None)


def race(name):
    make, discount = PROBLEMS[name]
    given = make()
    model = freshma.from_arrays(given[0], costs=given[1]) if isinstance(given, tuple) else given
    kernel = freshma.build_kernel(model)
    freshma.solve(model, discount=discount, relative_tolerance=ACCURACY)
    ours, best = timed(lambda: freshma.solve(model, discount=discount, relative_tolerance=ACCURACY))
    assert best.converged, name
    arrays = sparse.vstack(kernel.transitions, format="csr"), kernel.costs.T.copy(), discount or 1.0
    least, winner = MOST_SECONDS, None
    for label, peer in PEERS.items():
        spent, per_step = timed_within(1.2 * least, lambda peer=peer: peer(*arrays))
        if spent < least:
            assert math.isclose(per_step / (1 - (discount or 0)), best.criterion_cost, rel_tol=3 * ACCURACY), label
            least, winner = spent, label
    over = "" if winner else "over "
    peer = f"{winner or 'none finished'} | {over}{1e3 * least:,.0f} ms"
    print(f"| {name} | {kernel.num_states:,} | {1e3 * ours:,.0f} ms | {peer} | {over}{least / ours:.1f}× |", flush=True)
    return least / ours


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| problem | states | freshma | the fastest peer | its time | ratio |\n|---|---:|---:|---|---:|---:|")
    ratios = [race(name) for name in sys.argv[1:] or PROBLEMS]
    print(f"The geometric mean is {statistics.geometric_mean(ratios):.1f}×, and the least ratio {min(ratios):.2f}×.")
