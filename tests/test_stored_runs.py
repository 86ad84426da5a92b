"""A folder of results loses nothing and mixes nothing."""

import contextlib
import csv
import functools
import os
import shutil
import signal
import sys

import pytest
from pytest import approx

from freshma_agents import benchmark, load_results, sweep, train
from freshma_agents.learners import settings
from freshma_agents.studies import runs
from freshma_agents.studies.fingerprints import fingerprint
from freshma_agents.studies.records import read_folder
from freshma_agents.studies.summary import summarise
from freshma_env import FreshmaWarning
from support import ROOT, freshma_json, python

TASK, OTHER = "freshma/FD-Short-v0", "freshma/FD-Coarse-v0"
SOURCE = """
import functools, numpy as np
RULES, SHARES, NAMES = {"best": "fixed"}, np.array([0.5]), {"a", "b", "c"}
class Chooser:
    def pick(self): return RULES["best"] if SHARES[0] in {0.5, "x", "y"} and NAMES else "random"
@functools.cache
def helper(): return Chooser().pick()
def learn(env, seed, steps, rate=0.1):
    if dict(fast=rate):
        steps += 1
    steps += 2
    return helper()
"""


def defined(source):
    names = {"__name__": "__main__"}
    exec(source, names)
    return names["learn"]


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
    assert run({"mine": defined(SOURCE)}).ran == 1
    assert before.items() < contents(tmp_path / "runs").items()
    assert len(summarise(read_folder(tmp_path))["overall"]) == load_results(tmp_path)["variant"].nunique() == 3


@pytest.mark.parametrize(
    "old, new, same",
    [
        ("if dict", '"""Words."""\n    # More.\n\n    if dict', True),
        ("class", "UNUSED = 1\nclass", True),
        ("return helper()", "return 'random'", False),
        ('"fixed"', '"fixed:0.5"', False),
        ("[0.5]", "[0.6]", False),
        ('else "random"', 'else "fixed"', False),
        ("rate=0.1", "rate=0.2", False),
        ("dict(fast=", "dict(slow=", False),
        ("    steps += 2", "        steps += 2", False),
    ],
)
def test_a_fingerprint_follows_what_the_code_does(old, new, same):
    assert (fingerprint(defined(SOURCE)) == fingerprint(defined(SOURCE.replace(old, new)))) == same


def test_a_fingerprint_covers_closures_partials_objects_and_imports(tmp_path, monkeypatch):
    class Learner:
        def __init__(self, rule):
            self.rule = rule

        def __call__(self, env, seed, steps):
            return self.rule

    def imports(rule):
        (tmp_path / "my_rules.py").write_text(f"RULE = {rule!r}")
        sys.modules.pop("my_rules", None)
        return defined("def learn(env, seed, steps):\n    from my_rules import RULE\n    return RULE")

    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    for make in (lambda rule: lambda: rule, lambda rule: functools.partial(max, key=rule), Learner, imports):
        first, again, other = (fingerprint(make(rule)) for rule in ("fixed", "fixed", "random"))
        assert first == again != other


def test_a_fingerprint_is_the_same_in_another_process():
    script = f"{SOURCE}\nfrom freshma_agents.studies.fingerprints import fingerprint\nprint(fingerprint(learn))"
    assert python("-c", script, env={**os.environ, "PYTHONHASHSEED": "7"}).strip() == fingerprint(defined(SOURCE))


def test_an_algorithm_that_keeps_a_log_resumes_with_one_search_for_each_problem(tmp_path, monkeypatch):
    log, searched, compare = [], [], runs.compare

    def learn(env, seed, steps):
        log.append(seed)
        return "fixed"

    monkeypatch.setattr(runs, "compare", lambda problem, **how: searched.append(problem.env_id) or compare(problem))
    assert [benchmark(tmp_path, learn, [TASK, OTHER], seeds=seeds).ran for seeds in (1, 2, 2)] == [2, 2, 0]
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


@pytest.mark.parametrize("version, statuses", [(1, {"done": 3, "failed": 2}), (2, {"done": 5})])
def test_a_sweep_of_each_format_still_loads_reports_and_resumes(tmp_path, version, statuses):
    folder = shutil.copytree(ROOT / "tests" / "samples" / f"format-{version}" / "results", tmp_path / "results")
    before = contents(folder / "runs")
    assert load_results(folder)["status"].value_counts().to_dict() == statuses
    assert freshma_json("report", folder)["runs"] == sum(statuses.values())
    assert sweep(folder / "sweep.toml", folder).ran == 0 and contents(folder / "runs") == before
    assert load_results(folder).query("status == 'done'")["best_rule"].notna().all()


def test_a_benchmark_of_format_1_is_reused_until_the_users_code_changes(tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "samples" / "format-1" / "benchmark", tmp_path / "benchmark")
    before, run = contents(folder), functools.partial(benchmark, folder, tasks=TASK, steps=4096)
    with pytest.warns(FreshmaWarning, match="without a record of your code"):
        study = run({"q-learning": "q-learning", "mine:learn": defined(SOURCE), "fixed": "fixed"}, seeds=3)
    assert study.ran == 2 and study.to_json()["results"][2]["median_gap"] == approx(0.2982, abs=1e-4)
    assert [row["runs"] for row in summarise(read_folder(folder))["results"] if row["algorithm"] != "ppo"] == [3, 3, 1]
    assert run({"mine:learn": defined(SOURCE.replace("0.1", "0.2"))}, seeds=3).ran == 3
    assert before.items() < contents(folder).items()
