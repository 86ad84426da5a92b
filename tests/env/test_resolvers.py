import itertools
import json
import math

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from freshma_env import FreshmaError, MatrixResolver
from freshma_planners import evaluate, simulate, solve
from support import TD, XD, freshma_json


def aloha_matrices(most):
    success = np.array([0, *((1 - 1 / n) ** (n - 1) for n in range(1, most + 1))])
    first = np.eye(most + 1)[0]
    return {
        "x0": np.outer(1 - success, first),
        "x1": np.outer(success, first),
        "y": np.array([np.tile(row, (most + 1, 1)) for row in np.eye(most + 1)]),
    }


def tree_matrices(most, depth):
    """The matrices over stacks of counts, and the stacks."""
    every = (itertools.product(range(most + 1), repeat=layers) for layers in range(depth + 2))
    stacks = [stack for stack in itertools.chain(*every) if sum(stack) <= most]
    x0, x1 = np.zeros((2, len(stacks), len(stacks)))
    y = np.tile(np.eye(len(stacks)), (most + 1, 1, 1))
    x0[0, 0], y[:, 0, 0] = 1, 0
    for contenders in range(most + 1):
        y[contenders, 0, stacks.index((contenders,))] = 1
    for row, (*below, top) in enumerate(stacks[1:], start=1):
        if top < 2 or len(below) == depth:
            (x1 if top == 1 else x0)[row, stacks.index(tuple(below))] = 1
            continue
        for moved in range(top + 1):
            x0[row, stacks.index((*below, top - moved, moved))] = math.comb(top, moved) / 2**top
    return {"x0": x0, "x1": x1, "y": y}


@pytest.mark.parametrize("env_id, size", [(TD, {"queue_limit": 3}), (XD, {"num_nodes": 3, "max_packets": 6})])
@pytest.mark.parametrize("name, matrices", [("aloha", aloha_matrices(3)), ("tree", tree_matrices(3, 2))])
def test_matrices_reproduce_the_built_in_resolvers(env_id, size, name, matrices):
    own, built_in = (solve(env_id, resolver=each, max_depth=2, **size) for each in (MatrixResolver(**matrices), name))
    assert own.average_cost == approx(built_in.average_cost, abs=1e-6)


def test_matrices_run_on_the_node_simulator():
    values = {"resolver": tree_matrices(3, 1), "queue_limit": 3}
    result = simulate(TD, "fixed", **values)
    low, high = result.intervals["peak_aoii"]
    assert result.peak_aoii == approx(evaluate(TD, "fixed", **values).peak_aoii, abs=high - low)


def test_matrices_come_from_a_file_on_the_command_line(tmp_path):
    path = tmp_path / "aloha.json"
    path.write_text(json.dumps(MatrixResolver(**aloha_matrices(5)).to_json()), encoding="utf-16")
    result = freshma_json("evaluate", TD, "--policy", "fixed", "--set", f"resolver={path}")
    assert result["peak_aoii"] == approx(evaluate(TD, "fixed", resolver="aloha").peak_aoii)


@pytest.mark.parametrize("signals, slots", [(2, 5), (3, 23 / 3), (4, 221 / 21)])
def test_mean_length_of_a_round_in_a_deep_tree(signals, slots):
    copies = 20_000
    envs = gym.make_vec(TD, copies, arrival_rate=1e-12, max_depth=40, queue_limit=9)
    envs.reset(seed=0)
    fields, states = list(envs.problem.model.fields()), envs.batch.states
    states[:, fields.index("contending")] = signals
    lengths, running = np.zeros(copies), np.ones(copies, bool)
    while running.any():
        envs.step(np.zeros(copies, int))
        lengths += running
        running &= states[:, fields.index("open_layers")] > 0
    assert lengths.mean() == approx(slots, abs=4 * lengths.std() / math.sqrt(copies))


@pytest.mark.parametrize(
    "change, message",
    [
        ({"x0": np.zeros((3, 2))}, "square"),
        ({"x1": np.zeros((2, 2))}, "match"),
        ({"y": np.eye(3)}, "for each number of contenders"),
        ({"x0": [[1, 0], [1]]}, "rectangular"),
        ({"x1": np.full((3, 3), np.nan)}, "probability"),
        ({"x0": -np.eye(3)}, "probability"),
        ({"x1": np.zeros((3, 3))}, r"Row 1 of the resolver's x0 \+ x1 sums to 0"),
        ({"y": np.zeros((3, 3, 3))}, r"y\[0\] sums to 0"),
        ({"y": aloha_matrices(2)["y"][[1, 1, 2]]}, "no contenders"),
        ({}, "Give y 6 matrices"),
    ],
)
def test_bad_matrices_are_refused(change, message):
    with pytest.raises(FreshmaError, match=message):
        gym.make(TD, resolver=MatrixResolver(**{**aloha_matrices(2), **change}))
