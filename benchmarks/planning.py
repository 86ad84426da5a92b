"""The speed of building, solving and evaluating."""

import functools
import tracemalloc

import numpy as np

import peers
from freshma_env.kernel.exploring import explore
from freshma_env.problem import problem_of
from freshma_planners import analyze, build_kernel, evaluate, solve
from freshma_planners.solver.bellman import Bellman
from timing import XD, Line, medians, peak_bytes, seconds

PEER_CASE = {"num_nodes": 5, "arrival_rate": 0.25, "max_interval": 1, "max_packets": 40}
HEAVY_CASE = {"num_nodes": 10, "arrival_rate": 0.3, "max_reserved": 10, "max_interval": 1, "max_packets": 86}


def solving():
    model = problem_of(XD, PEER_CASE).model
    build, ours = medians(lambda: explore(model), lambda: solve(XD, **PEER_CASE))
    best, peak, space = solve(XD, **PEER_CASE), peak_bytes(), explore(model)
    assert best.converged
    for peer in (peers.mdptoolbox, peers.storm, peers.mdpsolver):
        if (outcome := peer(space, 1e-6)) is None:
            continue
        spent, cost = outcome
        assert abs(cost - best.average_cost) < 1e-5, (peer.__name__, cost, best.average_cost)
        yield Line(
            f"Solve XD, {best.states:,} states",
            ours,
            peer.__name__,
            spent,
            25 if peer is peers.mdptoolbox else 10,
            peak,
        )
        if peer is peers.mdptoolbox:
            yield Line("Build that kernel", build, "mdptoolbox's solve", spent, 10, peak)


def heavy():
    solve(XD)
    best = solve(XD, relative_tolerance=1e-4, **HEAVY_CASE)
    assert best.converged and best.loss_rate < 1e-4, best
    peak, space = peak_bytes(), explore(problem_of(XD, HEAVY_CASE).model)
    # For over ten times as long as we took, so that the target does not rest on the extrapolation.
    spent, how = peers.plain_sweeps(space, 1e-4 * best.average_cost, 11 * best.solve_seconds)
    note = f"loss_rate {best.loss_rate:.1e}; built in {best.build_seconds:.1f} s; SciPy: {how}"
    yield Line(f"Solve XD, M = 10, {best.states:,} states", best.solve_seconds, "SciPy sweeps", spent, 10, peak, note)


def evaluating():
    kernel, generator = build_kernel(XD), np.random.default_rng(0)
    shape = kernel.num_states, kernel.num_actions
    policies = {
        "reserve-first": "reserve-first",
        "transmit-first": "transmit-first",
        "never reserves": np.zeros(shape[0], int),
        "never transmits": np.ones(shape[0], int),
        "random": "random",
        "a random table of actions": generator.integers(shape[1], size=shape[0]),
        "a random table of probabilities": generator.dirichlet(np.ones(shape[1]), shape[0]),
    }
    for name, policy in policies.items():
        assert evaluate(XD, policy).converged
        ours, peer = medians(functools.partial(evaluate, XD, policy), lambda: solve(XD), repeats=15)
        yield Line(f"Evaluate: {name}", ours, "one solve", peer, 0.5 if "random" in name else 1, peak_bytes())


def _traced_peak(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _sweep(space):
    with Bellman(space) as bellman:
        bellman(np.ones(space.num_states))


def scaling():
    for cap in (30, 90):
        model = problem_of(XD, {"max_packets": cap}).model
        space = explore(model)
        entries, values = sum(stage.nnz for stage in space.stages), np.ones(space.num_states)
        with Bellman(space) as bellman:
            (sweep,) = medians(functools.partial(bellman, values), repeats=51)
        (build,) = medians(functools.partial(explore, model), repeats=5)
        build_bytes, sweep_bytes = map(_traced_peak, [functools.partial(explore, model), lambda s=space: _sweep(s)])
        yield (
            f"XD with {space.num_states:,} states and {entries:,} non-zeros, per non-zero: building takes "
            f"{1e9 * build / entries:.0f} ns and {build_bytes / entries:.1f} bytes, "
            f"a sweep {1e9 * sweep / entries:.2f} ns and {sweep_bytes / entries:.1f} bytes"
        )
    for nodes in (1000, 10_000, 100_000):
        call = functools.partial(analyze, "aloha-aoii", num_nodes=nodes, arrival_rate=0.4)
        yield f"aloha-aoii at M = {nodes:,}: {1e3 * medians(call)[0]:.0f} ms, {_traced_peak(call) / 1e6:.1f} MB"


def _largest(env_id, **parameters):
    solve(env_id)
    results = []
    spent = seconds(lambda: results.append(solve(env_id, **parameters)))
    assert results[0].converged
    yield f"{env_id} with {parameters}: {results[0].states:,} states, {spent:.1f} s, {peak_bytes() / 1e9:.2f} GB"


def polling():
    return _largest("freshma/Polling-v0", num_nodes=5)


def tree():
    return _largest("freshma/TreeSplitting-v0", num_nodes=4)
