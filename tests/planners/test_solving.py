import dataclasses
import multiprocessing

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from freshma_env import FreshmaWarning
from freshma_env.problem import problem_of
from freshma_planners import build_kernel, evaluate, solve
from freshma_planners.chains import gauss_seidel
from freshma_planners.optimum import solving
from freshma_planners.solver import policy_iteration
from oracles import occupancy_programme, totals_by_induction
from strategies import PARAMETERS
from support import FD, POLLING, SMALL, TD, TREE, XD, python


@pytest.mark.parametrize("env_id", SMALL)
@given(data=st.data())
def test_random_models_have_sound_kernels_and_no_policy_beats_the_optimum(env_id, data):
    problem = problem_of(env_id, data.draw(PARAMETERS[env_id]))
    kernel, best = build_kernel(problem), solve(problem)
    assert problem.model.fewest_states() <= kernel.num_states and not kernel.states[0].any()
    for matrix in kernel.transitions:
        assert matrix.min() >= 0 and matrix.sum(axis=1) == approx(1, abs=1e-12)
    assert best.converged and best.upper_bound - best.lower_bound <= 1e-6
    assert best.lower_bound - 1e-9 <= evaluate(problem, best.policy).average_cost <= best.upper_bound + 1e-9

    variants = list(problem.model.rule_variants())
    table = np.random.default_rng(data.draw(st.integers(0, 99))).integers(kernel.num_actions, size=kernel.num_states)
    for policy in [*problem.model.rules(), "random", table, *variants[:: len(variants) // 3 + 1]]:
        assert evaluate(problem, policy).average_cost >= best.lower_bound - 1e-9


@pytest.mark.parametrize("env_id", SMALL)
def test_agrees_with_linear_programming(env_id):
    kernel = build_kernel(env_id, **SMALL[env_id])
    program = occupancy_programme(kernel.transitions, kernel.costs)
    assert solve(env_id, **SMALL[env_id]).average_cost == approx(program.fun, rel=1e-5)


@pytest.mark.parametrize("env_id", SMALL)
def test_agrees_with_mdptoolbox(env_id):
    ours, theirs = (solve(env_id, solver=solver, **SMALL[env_id]) for solver in ("freshma", "mdptoolbox"))
    assert theirs.converged and theirs.average_cost == approx(ours.average_cost, abs=1e-6)


@pytest.mark.parametrize("discount", [0.5, 0.95, 0.9999])
def test_the_discounted_solution_solves_its_bellman_equation(discount):
    kernel, result = build_kernel(XD, **SMALL[XD]), solve(XD, discount=discount, **SMALL[XD])
    states, actions = np.arange(kernel.num_states), np.asarray(result.policy)
    matrices = np.array([matrix.toarray() for matrix in kernel.transitions])
    values = np.linalg.solve(np.eye(len(states)) - discount * matrices[actions, states], kernel.costs[states, actions])
    assert (kernel.costs.T + discount * matrices @ values).min(axis=0) == approx(values, abs=1e-6)
    assert result.converged and result.lower_bound - 1e-7 <= values[0] <= result.upper_bound + 1e-7
    assert result.upper_bound - result.lower_bound <= 1e-6


def test_a_short_horizon_costs_more_in_the_long_run():
    values = {"max_packets": 12, "max_interval": 1}
    assert solve(XD, discount=0.8, **values).average_cost > 1.1 * solve(XD, **values).average_cost


@pytest.mark.parametrize("solver", ["freshma", "mdptoolbox"])
def test_stopping_early_is_reported_and_the_bounds_still_hold(solver):
    with pytest.warns(FreshmaWarning, match="did not converge"):
        early = solve(XD, max_sweeps=5, solver=solver, **SMALL[XD])
    assert not early.converged and early.sweeps <= 5
    assert early.lower_bound <= solve(XD, **SMALL[XD]).average_cost <= early.upper_bound


@pytest.mark.parametrize("error", [-1e-5, 1e-5])
def test_a_cost_outside_the_bounds_is_shown_and_not_called_converged(monkeypatch, error):
    right, honest = solve(XD, **SMALL[XD]), solving.evaluate_table

    def skewed(*arguments):
        evaluation = honest(*arguments)
        return dataclasses.replace(evaluation, average_cost=evaluation.average_cost + error)

    monkeypatch.setattr(solving, "evaluate_table", skewed)
    with pytest.warns(FreshmaWarning, match="outside the solver's bounds"):
        wrong = solve(XD, **SMALL[XD])
    assert right.converged and right.lower_bound <= right.average_cost <= right.upper_bound
    assert not wrong.converged and not wrong.lower_bound <= wrong.average_cost <= wrong.upper_bound


def test_a_tolerance_below_rounding_ends_promptly_as_not_converged():
    with pytest.warns(FreshmaWarning, match="did not converge"):
        assert solve(XD, tolerance=1e-30, **SMALL[XD]).sweeps < 5000


@pytest.mark.parametrize("step", [1e6, np.nan, 0.0])
def test_plain_sweeps_rescue_a_broken_accelerator_on_a_periodic_chain(monkeypatch, step):
    monkeypatch.setattr(policy_iteration.PolicyIteration, "run", lambda *arguments: False)
    expected = solve(TD, **SMALL[TD])
    honest = gauss_seidel.OffDiagonal.correction

    def broken(self, residual, damping, *limits):
        # Only the solver's steps: the evaluation has almost no damping.
        noise = np.random.default_rng(0).normal(size=len(residual))
        return (step * noise, 1) if damping > 1e-13 else honest(self, residual, damping, *limits)

    monkeypatch.setattr(gauss_seidel.OffDiagonal, "correction", broken)
    result = solve(TD, **SMALL[TD])
    assert result.converged and result.sweeps > expected.sweeps
    assert result.average_cost == approx(expected.average_cost, abs=1e-6)


def test_converges_when_a_rare_transition_decides_the_long_run():
    # Two nodes that collide once collide for ever in a tree that cannot split, and the system fills up.
    jammed = {"num_nodes": 2, "arrival_rate": 0.01, "packet_size": 1, "max_packets": 2, "max_interval": 1}
    with pytest.warns(FreshmaWarning, match="raise max_depth"):
        best = solve(XD, resolver="tree", max_depth=0, max_reserved=0, **jammed)
    assert best.converged and best.sweeps < 2000 and best.average_cost == approx(2)


def test_a_policy_that_has_to_avoid_a_jam_is_proven_optimal():
    # A policy that never finishes a packet keeps the last place taken, and so can avoid the jam.
    values = {"num_nodes": 2, "arrival_rate": 0.3, "packet_size": 2, "max_packets": 2, "max_depth": 0}
    best = solve(XD, resolver="tree", max_sweeps=500, **values)
    kernel = build_kernel(XD, resolver="tree", **values)
    moves = np.array([matrix.toarray() for matrix in kernel.transitions])
    slope = np.diff([totals_by_induction(moves, kernel.costs, slots)[0] for slots in (2000, 4000)]) / 2000
    assert best.converged and best.average_cost == approx(slope[0], rel=1e-3) and best.upper_bound < 0.9


def test_the_policy_runs_in_the_environment_and_earns_its_cost():
    envs = gym.make_vec(XD, 200, max_episode_steps=3000, **SMALL[XD])
    best, observations, costs = solve(envs), envs.reset(seed=0)[0], []
    for _ in range(2100):
        observations, rewards, *_ = envs.step(best.policy(observations))
        costs.append(-rewards)
    means = np.mean(costs[100:], axis=0)
    assert means.mean() == approx(best.average_cost, abs=4 * means.std() / np.sqrt(len(means)))


def test_fd_takes_separate_queue_limits():
    kernel = build_kernel(FD, reservation_limit=3, transmission_limit=7, reservation_bandwidth=0.5)
    assert kernel.states.max(axis=0).tolist() == [3, 7]


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    results = []
    for threads in ("1", "3"):
        monkeypatch.setenv("FRESHMA_THREADS", threads)
        best = solve(XD)
        results.append((best.values.tobytes(), best.occupancy.tobytes(), evaluate(XD, "random").average_cost))
    assert results[0] == results[1]


def optimum_of_default_xd():
    return solve(XD).average_cost


def test_forked_workers_solve_after_their_parent():
    expected = optimum_of_default_xd()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(optimum_of_default_xd).get(timeout=120) == expected


@pytest.mark.parametrize("env_id, nodes", [(POLLING, 5), (TREE, 4)])
def test_millions_of_states_solve_in_under_four_gigabytes(env_id, nodes):
    script = f"""
import resource, freshma_planners
best = freshma_planners.solve("{env_id}", num_nodes={nodes})
print(int(best.converged), best.states, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""
    converged, states, kilobytes = map(int, python("-c", script).split())
    assert converged and states > 1e6 and kilobytes < 4e6
