"""The harness counts what an entrant does, and ranks those that keep to the terms."""

import copy
import functools
import multiprocessing
import threading
import time

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx
from scipy import stats

import freshma
from freshma_agents import benchmark, load_results, sweep
from freshma_agents.scorer import Scorer
from freshma_agents.studies.published import TERMS, published_results
from freshma_agents.studies.ranking import rank
from freshma_env import TASK_GROUPS, FreshmaError, FreshmaWarning

TASK, OTHER = "freshma/FD-Short-v0", "freshma/FD-Coarse-v0"


def walk(env, count, **options):
    env.reset(**options)
    for _ in range(count):
        env.step(env.action_space.sample())


def in_a_thread(env):
    thread = threading.Thread(target=walk, args=(copy.deepcopy(env), 30))
    thread.start()
    thread.join()


def in_a_process(method, env):
    process = multiprocessing.get_context(method).Process(
        target=walk, args=(env, 30), kwargs={"options": {"state": {"contending": 2}}}
    )
    process.start()
    process.join()


def from_a_saved_state(env):
    env.reset(seed=0)
    while not any(env.unwrapped.state.values()):
        env.step(0)
    copy.deepcopy(env).step(0)


@pytest.mark.parametrize(
    "act, steps, chosen_resets",
    [
        (lambda env: walk(gym.make_vec(TASK, 7), 10), 70, 0),
        (lambda env: walk(gym.make_vec(TASK, 7), 1, options={"state": {"contending": np.arange(7)}}), 7, 6),
        (lambda env: walk(env, 5, options={"state": {"contending": 0}}), 5, 0),
        (lambda env: walk(gym.make(TASK, start={"contending": 3}), 5), 5, 1),
        (lambda env: Scorer(env).gap(lambda observation: 3), 0, 0),
        (in_a_thread, 30, 0),
        (functools.partial(in_a_process, "forkserver"), 30, 1),
        (from_a_saved_state, None, 1),
    ],
)
def test_steps_and_chosen_resets_are_counted_over_all_copies(tmp_path, act, steps, chosen_resets):
    def entrant(env, seed, steps):
        act(env)
        return "fixed"

    (run,) = benchmark(tmp_path, entrant, TASK, seeds=1, steps=100).records
    assert run["chosen_resets"] == chosen_resets and steps in (None, run["steps"])
    assert bool(run["figures"].get("exploring_starts")) == bool(chosen_resets)


def entrant(policy, share=1.0, **options):
    def learn(env, seed, steps):
        walk(gym.make_vec(env.unwrapped.problem.env_id, 10), round(share * steps / 10), **options)
        return policy(env) if callable(policy) else policy

    return learn


def test_only_those_that_keep_to_the_terms_are_ranked(tmp_path):
    best = lambda env: freshma.solve(env).policy  # noqa: E731
    entrants = {
        "plain": entrant("fixed"),
        "within": entrant(best, 1.05),
        "greedy": entrant(best, 1.06),
        "jumpy": entrant(best, options={"state": {"contending": 1}}),
        "broken": entrant("no such rule"),
    }
    with pytest.warns(FreshmaWarning) as caught:
        benchmark(tmp_path, entrants, [TASK, OTHER], seeds=2, steps=1000)
        benchmark(tmp_path, {"partial": entrant(best)}, TASK, seeds=2, steps=1000)
    said = " ".join(str(each.message) for each in caught)
    assert "greedy took 1,060 steps of 1,000" in said and "jumpy started from a state of its choice 10 times" in said
    table = rank(tmp_path).set_index("algorithm")
    assert table["rank"].dropna().to_dict() == {"within": 1, "plain": 2, "broken": 3}
    reasons = {"greedy": "took too many steps", "jumpy": "chose resets", "partial": "lacks 1 of the tasks"}
    assert table["unranked"].dropna().to_dict() == reasons
    scores = [freshma.solve(task).average_cost / freshma.evaluate(task, "fixed").average_cost for task in (TASK, OTHER)]
    assert table.loc[["within", "plain", "broken"], "iqm"].tolist() == approx([1, np.mean(scores), 0])
    assert table.loc["broken", ["failed", "trapped"]].tolist() == [1, 0]
    assert rank(load_results(tmp_path)).equals(rank(tmp_path))
    with pytest.raises(FreshmaError, match="nothing to rank"):
        rank(tmp_path, steps=5)


def test_a_run_over_budget_fails_and_a_bracket_stands_in_for_the_optimum(tmp_path):
    def learn(env, seed, steps):
        return ("threshold:12", "threshold:1", "threshold:60")[seed]

    benchmark(tmp_path, learn, "freshma/Fading-Budget-v0", seeds=3, steps=10)
    benchmark(tmp_path, lambda env, seed, steps: "threshold:3", "freshma/Fading-Hidden-v0", seeds=1, steps=20)
    scores = load_results(tmp_path).sort_values(["budget", "seed"])["score"].tolist()
    assert scores[:2] + scores[3:] == approx([6.3484895 / 7.633694, 0, 9.11142 / 9.83477], abs=1e-5)
    budgeted, hidden = rank(tmp_path).to_dict("records")
    assert (budgeted["failed"], budgeted["trapped"], budgeted["against_upper_end"]) == (1 / 3, 1 / 3, [])
    assert hidden["against_upper_end"] == ["freshma/Fading-Hidden-v0"]


def test_cpu_time_leaves_out_waiting(tmp_path):
    (run,) = benchmark(tmp_path, lambda env, seed, steps: time.sleep(0.3) or "fixed", TASK, seeds=1).records
    assert run["cpu_seconds"] < run["seconds"] - 0.25


def test_an_own_algorithm_gets_each_point_of_its_settings(tmp_path):
    def learn(env, seed, steps, rule="random"):
        return rule

    sweep({"env": TASK, "algorithms": [learn], "settings": {"learn": {"rule": ["fixed", "random"]}}}, tmp_path)
    costs = load_results(tmp_path).set_index("variant")["average_cost"].to_dict()
    assert costs == {
        f"learn (rule={rule})": approx(freshma.evaluate(TASK, rule).average_cost) for rule in ("fixed", "random")
    }


def test_the_published_runs_keep_to_the_terms():
    runs = published_results()
    assert set(runs["env_id"]) == {task.id for task in TASK_GROUPS["core"]} and set(runs["budget"]) == set(TERMS)
    done = runs[runs["status"] == "done"]
    assert (done["steps"] <= 1.05 * done["budget"]).all() and (done["steps"] > 0.8 * done["budget"]).all()
    assert not done["chosen_resets"].any() and done["cost_curve"].map(len).min() >= 1
    table = rank().set_index(["steps", "algorithm"])
    assert table.loc[TERMS[0], "rank"].notna().all() and table["unranked"].dropna().str.startswith("lacks").all()
    assert table["iqm"].between(table["iqm_low"], table["iqm_high"]).all()
    fair = done["over_budget"].fillna(False).eq(False)
    assert done["score"].tolist() == approx(
        ((done["yardstick_cost"] / done["average_cost"]).clip(upper=1) * fair).tolist()
    )
    means = runs.groupby(["budget", "algorithm"])["score"].agg(lambda scores: stats.trim_mean(scores, 0.25))
    assert table["iqm"].to_dict() == approx(means.to_dict())


def test_a_users_algorithm_is_ranked_among_the_published_ones(tmp_path):
    study = benchmark(
        tmp_path, {"mine": lambda env, seed, steps: "fixed"}, [TASK, "freshma/TD-Aloha-v0"], seeds=1, steps=TERMS[0]
    )
    table = rank(study)
    assert set(table["algorithm"]) == {"mine", *published_results()["algorithm"]} and set(table["tasks"]) == {1}
    assert table["algorithm"].tolist() == [row["algorithm"] for row in study.to_json()["ranking"]]
    assert rank(study, published=False)[["algorithm", "tasks"]].values.tolist() == [["mine", 2]]
