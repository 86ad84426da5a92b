"""A folder of results loses nothing and mixes nothing."""

import argparse
import contextlib
import csv
import functools
import json
import shutil
import signal

import gymnasium as gym
import pytest
from pytest import approx

from freshma_agents import benchmark, load_results, sweep, train
from freshma_agents.learners import settings
from freshma_agents.studies import effort
from freshma_agents.studies.records import read_folder
from freshma_agents.studies.summary import summarise
from freshma_env import FreshmaError, FreshmaWarning, Scheduling
from freshma_planners import evaluate
from support import ROOT, freshma, freshma_json

TASK, OTHER = "freshma/FD-Short-v0", "freshma/FD-Coarse-v0"
PROTOCOL = """
import dataclasses
from freshma_env import Model, compiled, register

@compiled
def pay(state, action, p, chance, tally):
    tally[0] += p.rent + action + 1

@dataclasses.dataclass(frozen=True, kw_only=True)
class Rent(Model):
    stages = (pay,)
    def fields(self): return {"unused": 1}
    def action_names(self): return ["cheap", "dear"]
    def constants(self): return {**super().constants(), "rent": SETTINGS["rent"]}

register("test/Rent-v0", Rent)
"""


def fixed(env, seed, steps):
    return "fixed"


def costs(study):
    return [record["figures"]["average_cost"] for record in study.records]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_a_smoke_run_and_a_real_one_are_never_pooled(tmp_path):
    smoke, real = (benchmark(tmp_path, "q-learning", [TASK, OTHER], seeds=2, steps=steps) for steps in (999, 50_000))
    assert summarise(read_folder(tmp_path))["overall"] == smoke.to_json()["overall"] + real.to_json()["overall"]
    assert set(load_results(tmp_path)["variant"]) == {"q-learning (999 steps)", "q-learning (50k steps)"}


def test_a_run_is_made_again_after_its_defaults_or_target_changed_and_the_old_one_is_kept(tmp_path, monkeypatch):
    run = functools.partial(benchmark, tmp_path, tasks=TASK, seeds=1, steps=999)
    assert [run({"mine": "q-learning"}).ran for _ in range(2)] == [1, 0]
    before = contents(tmp_path / "runs")
    monkeypatch.setattr(settings, "tuned_for", lambda *given: {"steps": 10**6, "exploration": 0.9})
    with pytest.warns(FreshmaWarning, match="kept and reported apart"):
        assert run({"mine": "q-learning"}).records[0]["settings"]["exploration"] == 0.9
    assert run({"mine": fixed}).ran == 1
    assert before.items() < contents(tmp_path / "runs").items()
    assert len(summarise(read_folder(tmp_path))["overall"]) == load_results(tmp_path)["variant"].nunique() == 3


def test_an_own_algorithm_runs_again_and_the_warning_says_how_to_reuse_it(tmp_path):
    config = argparse.Namespace(rule="fixed")
    run = functools.partial(benchmark, tmp_path, {"mine": lambda env, seed, steps: config.rule, "fixed": "fixed"}, TASK)
    first, before = run(seeds=1), contents(tmp_path / "runs")
    config.rule = "random"
    with pytest.warns(FreshmaWarning, match=f"cannot tell.*: mine.*code_version='{first.code_version}'"):
        second = run(seeds=1)
    assert (second.ran, second.reused) == (1, 1) and costs(second)[0] == approx(evaluate(TASK, "random").average_cost)
    assert before.items() < contents(tmp_path / "runs").items()
    for study in (first, second):
        again = run(seeds=1, code_version=study.code_version)
        assert (again.ran, again.to_json()["reused"], costs(again)) == (0, 2, costs(study))
    with pytest.warns(FreshmaWarning, match="mine are from several versions"):
        assert load_results(tmp_path)["variant"].nunique() == 3


def test_each_algorithm_may_have_its_own_version(tmp_path):
    run = functools.partial(benchmark, tmp_path, {"a": fixed, "b": fixed}, TASK, seeds=1)
    assert [run(code_version=each).ran for each in ("v1", {"a": "v1", "b": "v2"}, {"b": "v2"})] == [2, 1, 1]
    for wrong, message in (
        ({"c": "v1"}, "code_version: 'c'"),
        (True, "a label"),
        (" ", "a label"),
        ({"a": 1}, "label"),
    ):
        with pytest.raises(FreshmaError, match=message):
            run(code_version=wrong)
    with pytest.warns(FreshmaWarning, match="code_version is not used"):
        benchmark(tmp_path, "fixed", TASK, code_version="v1")


def test_a_users_protocol_that_is_edited_between_two_studies_is_run_and_solved_again(tmp_path):
    run = functools.partial(benchmark, tmp_path, ["optimal", "q-learning"], "test/Rent-v0", seeds=1, steps=999)
    names = {"__name__": "__main__", "SETTINGS": {"rent": 1.0}}
    exec(PROTOCOL, names)
    studies = [run()]
    names["SETTINGS"]["rent"] = 3.0
    studies.append(run())
    exec(PROTOCOL.replace("action + 1", "action + 5"), names)
    with pytest.warns(FreshmaWarning, match="cannot tell whether your code changed: test/Rent-v0"):
        studies.append(run())
    for study, optimum in zip(studies, (2, 4, 8), strict=True):
        assert study.ran == 2 and costs(study)[0] == approx(optimum)
        # The two actions cost the optimum and one more.
        assert optimum <= costs(study)[1] <= optimum + 1
        assert study.records[1]["baselines"][0]["average_cost"] == approx(optimum)
    assert run(code_version=studies[-1].code_version).reused == 2
    assert [row["tasks"] for row in summarise(read_folder(tmp_path))["overall"]] == [1, 1, 1]
    assert load_results(tmp_path)["variant"].nunique() == 6
    network = functools.partial(benchmark, tmp_path, "round-robin", Scheduling([names["Rent"]()] * 2))
    assert [network(code_version=version).ran for version in (None, None, "v1", "v1")] == [1, 1, 1, 0]


def test_after_ctrl_c_the_command_says_how_to_resume(in_empty_folder):
    source = "import os\ndef learn(env, seed, steps):\n    if seed == 2 and os.path.exists('stop'):\n"
    (in_empty_folder / "stopped.py").write_text(source + "        raise KeyboardInterrupt\n    return 'fixed'\n")
    (in_empty_folder / "stop").touch()
    command = ["benchmark", "--task", TASK, "--algo", "stopped:learn", "--seeds", 3, "--workers", 1]
    result = freshma(*command)
    label = result.stderr.rpartition("--code-version ")[2].partition(")")[0]
    (in_empty_folder / "stop").unlink()
    assert result.exit_code == 130 and "1 of them new and 2 reused" in freshma(*command, "--code-version", label).stdout
    assert freshma_json(*command, "--code-version", f"stopped:learn={label}")["reused"] == 3
    assert freshma(*command, "--code-version", "a", "--code-version", "b").exit_code == 2


def test_a_study_resumes_with_one_search_for_each_problem(tmp_path, monkeypatch):
    searched, compare = [], effort.compare
    monkeypatch.setattr(
        effort, "compare", lambda problem, _, **how: searched.append(problem.env_id) or compare(problem)
    )
    run = functools.partial(benchmark, tmp_path, fixed, [TASK, OTHER], code_version="v1")
    assert [run(seeds=seeds).ran for seeds in (1, 2, 2)] == [2, 2, 0]
    assert searched == [TASK, OTHER]


def test_a_run_that_swallows_ctrl_c_is_not_stored(with_ctrl_c, tmp_path):
    def swallows(env, seed, steps):
        with contextlib.suppress(KeyboardInterrupt):
            seed and signal.raise_signal(signal.SIGINT)
        return "fixed"

    def stops_early(env, seed, steps):
        agent = train(env, "q-learning", steps=999)
        agent.interrupted = True
        yield 1, agent

    for algorithm in (swallows, stops_early):
        with pytest.raises(KeyboardInterrupt):
            benchmark(tmp_path, algorithm, TASK, seeds=3)
    assert load_results(tmp_path)[["algorithm", "seed"]].values.tolist() == [["swallows", 0]]


def test_results_csv_holds_every_run_and_no_formula(tmp_path):
    names = ["=1+1", "@A1", " -2", "a;+3"]
    benchmark(tmp_path, dict.fromkeys(names, lambda env, seed, steps: "fixed"), TASK, seeds=1)
    rows = list(csv.DictReader((tmp_path / "results.csv").read_text(encoding="utf-8").splitlines()))
    assert [row["algorithm"] for row in rows] == ["'=1+1", "'@A1", "' -2", "a;'+3"]
    assert [float(row["gap"]) for row in rows] == load_results(tmp_path)["gap"].tolist()
    (tmp_path / "results.csv").write_text("mine")
    with pytest.warns(FreshmaWarning, match="left as it is"):
        benchmark(tmp_path, "fixed", TASK)
    assert (tmp_path / "results.csv").read_text() == "mine"


@pytest.mark.parametrize(
    "version, statuses", [(1, {"done": 3, "failed": 2}), (2, {"done": 5}), (3, {"done": 4}), (4, {"done": 6})]
)
def test_a_sweep_of_each_format_still_loads_reports_and_resumes(tmp_path, version, statuses):
    folder = shutil.copytree(ROOT / "tests" / "samples" / f"format-{version}" / "results", tmp_path / "results")
    before = contents(folder / "runs")
    assert load_results(folder)["status"].value_counts().to_dict() == statuses
    assert freshma_json("report", folder)["runs"] == sum(statuses.values())
    assert sweep(folder / "sweep.toml", folder).ran == 0 and contents(folder / "runs") == before
    assert load_results(folder).query("status == 'done'")["best_rule"].notna().all()


def test_a_users_runs_of_format_1_are_reused_under_their_version(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "samples" / "format-1" / "benchmark", tmp_path / "benchmark")
    before, run = contents(folder), functools.partial(benchmark, folder, tasks=TASK, steps=4096)
    study = run({"q-learning": "q-learning", "mine:learn": fixed, "fixed": "fixed"}, seeds=3, code_version="format-1")
    assert study.ran == 2 and study.to_json()["results"][2]["median_gap"] == approx(0.2982, abs=1e-4)
    assert [row["runs"] for row in summarise(read_folder(folder))["results"] if row["algorithm"] != "ppo"] == [3, 3, 1]
    with pytest.warns(FreshmaWarning, match="code_version='format-1'"):
        assert run({"mine:learn": fixed}, seeds=2).ran == 2
    assert before.items() < contents(folder).items()


def test_runs_of_format_1_keep_the_version_that_an_earlier_release_gave_them(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "samples" / "format-1" / "benchmark", tmp_path / "benchmark")
    entry = {"method": {"target": "own", "code": "0123456789abcdef", "settings": None}, "model": {}}
    adopted = {path.stem: entry for path in folder.glob("runs/*") if "mine:learn" in path.read_text()}
    (folder / "adopted.json").write_text(json.dumps({"format_version": 2, "runs": adopted}))
    assert benchmark(folder, {"mine:learn": fixed}, TASK, seeds=2, steps=4096, code_version="0123456789abcdef").ran == 0


def test_a_learner_that_format_1_stored_under_another_name_resumes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "samples" / "format-1" / "benchmark", tmp_path / "benchmark")
    for path in folder.glob("runs/*"):
        path.write_text(path.read_text().replace('"algorithm": "q-learning"', '"algorithm": "tabular"'))
    assert benchmark(folder, {"tabular": "q-learning"}, TASK, seeds=2, steps=4096).reused == 2


def test_a_users_runs_of_format_2_are_reused_under_the_versions_that_they_hold(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "samples" / "format-2" / "benchmark", tmp_path / "benchmark")
    versions = dict(load_results(folder)[["algorithm", "code_version"]].values)
    env = gym.make("freshma/FD-v0", queue_limit=3, bandwidths=[0.3, 0.7])
    run = functools.partial(benchmark, folder, dict.fromkeys(versions, fixed), [env], seeds=1, steps=100)
    assert run(code_version=versions).reused == 2
    with pytest.warns(FreshmaWarning, match=f"--code-version first={versions['first']}"):
        assert run().ran == 2
