import re

import numpy as np
import pytest
from pytest import approx

from freshma_env import ARQ, TASKS, Fading, FreshmaError, FreshmaWarning, Harvesting, MarkovSource
from freshma_env.problem import problem_of
from freshma_planners import build_kernel, evaluate, load_policy, solve
from freshma_planners.analyses.diagnosis import policy_map
from freshma_planners.analyses.explaining import explain
from freshma_planners.analyses.lines import Line, seen_ranges
from support import ALOHA, POLLING, SMALL, TD, XD


def read(line, model, states):
    """Where a line holds and the action that it names, for someone who has only the text."""
    quantities, holds = model.summaries(states), np.ones(len(states), bool)
    conditions, choice = re.fullmatch(r"(?:if (.*) then|always) (.*)", line).groups()
    for condition in conditions.split(" and ") if conditions else ():
        least, name, sign, value = re.fullmatch(r"(?:(-?\d+) ≤ )?(.*) ([=≤≥]) (-?\d+)", condition).groups()
        holds &= {"=": np.equal, "≤": np.less_equal, "≥": np.greater_equal}[sign](quantities[name], int(value))
        holds &= least is None or quantities[name] >= int(least)
    return holds, model.spoken_actions(states)[choice]


def follow(lines, model, states):
    actions, matches = np.zeros(len(states), int), np.zeros(len(states), int)
    for line in lines:
        holds, action = read(line, model, states)
        actions, matches = np.where(holds, action, actions), matches + holds
    assert (matches == 1).all()
    return actions


@pytest.mark.parametrize("task", [task for task in TASKS if task.states < 50_000], ids=lambda task: task.id)
def test_the_text_of_sixteen_lines_comes_within_half_a_percent_of_the_optimum(task):
    result, kernel = explain(task.id, lines=16), build_kernel(task.id)
    free, table = kernel.masks.sum(axis=1) > 1, np.zeros(kernel.num_states, int)
    table[free] = follow(result.lines, problem_of(task.id).model, kernel.states[free])
    cost = evaluate(task.id, table).average_cost
    assert len(result.lines) <= 16 and sum(result.shares) == approx(1)
    assert (result.average_cost, result.gap) == approx((cost, cost / task.optimum - 1), abs=2e-6)
    assert result.gap < 0.005


@pytest.mark.parametrize("env_id", ["freshma/FD-Short-v0", "freshma/TD-Aloha-v0"])
def test_each_line_has_its_own_share_and_the_most_used_is_first(env_id):
    result, kernel = explain(env_id), build_kernel(env_id)
    free, model = kernel.masks.sum(axis=1) > 1, problem_of(env_id).model
    visits = evaluate(env_id, result.policy).occupancy[free]
    shares = [visits[read(line, model, kernel.states[free])[0]].sum() / visits.sum() for line in result.lines]
    assert len(shares) > 2 and result.shares == approx(shares, abs=1e-6)
    assert result.shares == sorted(result.shares, reverse=True)


def test_a_poor_policy_is_described_and_not_improved(tmp_path):
    result = explain(XD, "transmit-first", **SMALL[XD])
    assert {line.rpartition(" then ")[2] for line in result.lines} == {"reserve", "data"} and len(result.lines) == 2
    assert result.average_cost == approx(result.explained_cost) and result.gap > 0.01
    saved = load_policy(result.policy.save(tmp_path))
    assert evaluate(XD, saved, **SMALL[XD]).average_cost == approx(result.average_cost)


def test_a_rule_is_named_as_a_person_would():
    assert explain(POLLING, "round-robin", num_nodes=3, max_age=4).lines == ["always poll the next node in turn"]


@pytest.mark.parametrize("lines", [1, 2, 3])
def test_no_more_lines_than_asked_for(lines):
    assert len(explain(TD, lines=lines, **SMALL[TD]).lines) <= lines


def test_says_what_it_cannot_describe():
    with pytest.warns(FreshmaWarning, match="likeliest actions"):
        explain(ALOHA, "random", **SMALL[ALOHA])
    with pytest.raises(FreshmaError, match="whole state"):
        explain(POLLING, "round-robin", observation="receiver")
    with pytest.raises(FreshmaError, match="nothing to explain"):
        explain(POLLING, num_nodes=1)
    with pytest.raises(FreshmaError, match="lines=0"):
        explain(POLLING, lines=0)
    with pytest.raises(FreshmaError, match="does not take budgets"):
        explain(ARQ(), budgets={"transmissions": 0.3})


@pytest.mark.parametrize(
    "model", [ARQ(price=9), MarkovSource(price=2), Fading(price=5), Harvesting()], ids=lambda m: type(m).__name__
)
def test_a_source_is_explained_as_a_model(model):
    result, kernel = explain(model), build_kernel(model)
    free, table = kernel.masks.sum(axis=1) > 1, np.zeros(kernel.num_states, int)
    table[free] = follow(result.lines, model, kernel.states[free])
    assert evaluate(model, table).average_cost == approx(result.average_cost)
    assert result.gap < 0.001 and not result.notes


def test_the_lines_test_only_what_is_seen():
    model = Fading(price=5, channel_seen=False)
    with pytest.warns(FreshmaWarning, match="depends on hidden state"):
        result = explain(model)
    assert not any("bad_channel" in line for line in result.lines) and "sees the whole state" in str(result)
    # Called on observations, a table refuses if it needs more than they show.
    assert evaluate(model, lambda seen: result.policy(seen)).average_cost == approx(result.average_cost)
    assert explain(model, "threshold:4").lines == ["if age ≤ 3 then wait", "if age ≥ 4 then send"]
    assert any("bad_channel" in line for line in explain(model, observation="index").lines)


def test_a_saturating_feature_is_tested_only_up_to_its_cap():
    ages = np.arange(10)
    ranges = seen_ranges(ages, np.minimum(ages // 2, 2))
    assert ranges.tolist() == [[0, 1], [2, 3], [4, 9]] and len(seen_ranges(ages, ages % 2)) == 1
    assert Line({0: (1, 1)}, 0).on_values([ranges]).limits == {0: (2, 3)}


def test_the_map_of_a_randomised_optimum_shows_its_mixed_state():
    problem = problem_of(ARQ(), {"budgets": {"transmissions": 0.35}})
    best = solve(problem)
    assert sum(share < 1 for *_, share in policy_map(problem, best.policy, best)["cells"]) == 1
