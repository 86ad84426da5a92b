"""Every example runs, as do the README's code and the tutorial."""

import itertools
import os
import re
import runpy
import sys
from unittest import mock

import gymnasium
import nbclient
import nbformat
import numpy as np
import pytest
from pytest import approx

import freshma
from freshma_env import registry
from support import ROOT, freshma_json, python

EXAMPLES = ROOT / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::freshma.FreshmaWarning")


@pytest.fixture
def run(in_empty_folder, monkeypatch, capsys):
    """Runs a script as the main program, and returns what it printed. A new process would import torch again."""

    def run_script(path, *arguments):
        monkeypatch.setattr(sys, "argv", [str(path), *map(str, arguments)])
        with mock.patch.dict(registry.ENTRIES), mock.patch.dict(gymnasium.registry):
            runpy.run_path(str(EXAMPLES / path), run_name="__main__")
        return capsys.readouterr().out

    return run_script


def numbers_after(label, printed):
    """Those in the rest of the first line that starts with the label."""
    line = re.search(rf"^{re.escape(label)}(.*)", printed, re.MULTILINE)[1]
    return [float(each) for each in re.findall(r"-?\d+\.\d+", line)]


def test_every_example_is_run_here():
    here = (ROOT / "tests/end_to_end/test_examples.py").read_text("utf-8")
    assert not [path.name for path in EXAMPLES.glob("*.py") if path.name not in here]


@pytest.mark.parametrize(
    "name, label, env_id, parameters",
    [
        ("plain_stable_baselines3.py", "PPO", "freshma/Polling-v0", {"num_nodes": 3, "arrival_rate": 0.3}),
        ("rl_zoo.py", "Zoo PPO", "freshma/Polling-Unequal-v0", {}),
    ],
)
def test_an_agent_from_elsewhere_gets_its_gap_to_the_optimum(run, name, label, env_id, parameters):
    cost, optimum, percent = numbers_after(label, run(name, "--steps", 2048))
    assert optimum == approx(freshma.solve(env_id, **parameters).average_cost, abs=1e-4) and cost > optimum
    assert percent / 100 == approx(cost / optimum - 1, rel=1e-3, abs=2e-4)


def test_the_comparison_agrees_with_the_bounds_above_it(run):
    printed = run("solve_and_compare.py", "--steps", 4096)
    lower, upper = numbers_after("The optimum lies", printed)
    assert 0 <= upper - lower < 1e-5 and numbers_after("optimal", printed)[0] == approx(lower, abs=1e-4)
    assert numbers_after("With a discount of 0.8", printed)[0] > upper
    for name in ("split_when_busy", "ppo"):
        cost, percent = numbers_after(name, printed)[0], float(re.search(rf"\n{name} .* (\S+)%", printed)[1])
        assert cost > lower and percent / 100 == approx(cost / lower - 1, rel=1e-3, abs=3e-4)


def test_q_learning_beats_the_rule_on_a_users_protocol(run):
    printed = run("own_protocol.py", "--steps", 500_000)
    optimum, learned, rule = (numbers_after(name, printed)[0] for name in ("optimal", "q-learning", "on-demand"))
    assert optimum <= learned < min(1.05 * optimum, rule)


def test_a_users_algorithm_is_ranked_with_the_score_of_the_best_constant_actions(run):
    best_scores = []
    for task in ("freshma/FD-Short-v0", "freshma/FD-Coarse-v0"):
        kernel = freshma.build_kernel(task)
        tables = (np.full(kernel.num_states, action) for action in range(kernel.num_actions))
        least = min(freshma.evaluate(task, table).average_cost for table in tables)
        best_scores.append(freshma.solve(task).average_cost / least)
    printed = run("own_algorithm.py")
    score = float(re.search(r"best_constant_action +([\d.]+)", printed)[1])
    assert 0.95 * np.mean(best_scores) < score < np.mean(best_scores) + 1e-5 and "q-learning" in printed


def test_the_best_local_policy_beats_the_rules_and_no_learner_beats_the_scheduler(run, in_empty_folder, monkeypatch):
    monkeypatch.setattr("freshma_planners.access.tuning._LOCAL_STEPS", ())
    monkeypatch.setattr("freshma_planners.access.racing._NODE_STEPS_IN_ROUND", (0, 1_000_000, 1_000_000))
    printed = run("shared_policy.py", "--steps", 8192, "--seconds", 0.1)
    bound, found = numbers_after("The best cost that these observations allow", printed)
    threshold, aloha, learned = (
        float(re.search(rf"^{name}\S*[ *]+([\d.]+)", printed, re.MULTILINE)[1])
        for name in ("threshold-aloha", "aloha", "actor-critic")
    )
    assert bound < found < threshold < aloha and bound < learned and (in_empty_folder / "shared_policy.png").exists()


def test_a_normalised_frame_stack_scores_what_its_own_rollout_does(run):
    found = re.findall(r"(\d\.\d+) \+- (\d\.\d+)", run("normalised_frame_stack.py", "--steps", 12_000))
    (score, margin), (rollout, rollout_margin) = (map(float, pair) for pair in found)
    # A policy that lost its wrappers would starve a node, at a cost above 5.
    assert abs(score - rollout) < margin + rollout_margin < 0.05 * rollout and rollout < 2


def test_the_example_sweep_runs(tmp_path):
    assert freshma_json("sweep", EXAMPLES / "sweep.toml", "--out", tmp_path, "--workers", 1)["runs"] == 8


def test_a_users_protocol_is_short_and_works_on_the_command_line():
    assert len((EXAMPLES / "own_protocol.py").read_text().splitlines()) < 80
    options = {"env": {**os.environ, "PYTHONPATH": os.pathsep.join([str(EXAMPLES), *sys.path])}}
    assert "average_cost" in python("-m", "freshma", "solve", "own_protocol:example/Sleepy-v0", **options)


def test_the_readmes_code_runs(run, tmp_path):
    code = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL))
    (tmp_path / "readme.py").write_text(code.replace("300_000", "4096"), "utf-8")
    printed = run(tmp_path / "readme.py")
    assert "reserve-first" in printed and float(printed.split()[-1]) == pytest.approx(float(code.split()[-1]))


def test_the_tutorial_runs_and_shows_tables_and_a_plot(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    smaller = {"400_000": "4096", "1_000_000": "20_000", "bracket(network)": "bracket(network, seconds=1)"}
    smaller |= {"(0.4, 1, 30)": "(0.4, 1, 8)", "integer(200,": "integer(40,"}
    assert all(any(large in cell.source for cell in cells) for large in smaller)
    for cell, (large, small) in itertools.product(cells, smaller.items()):
        cell.source = cell.source.replace(large, small)
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [output.get("data", {}) for cell in cells for output in cell.outputs]
    tables = [each["text/html"] for each in shown if "<table" in each.get("text/html", "")]
    assert len(tables) == 5 and sum("image/png" in each for each in shown) == 1
    assert f"{1 / (0.6 * 0.8):.6g}" in tables[0] and "price of transmissions" in tables[1] and "proven" in tables[3]
    assert all(words in tables[4] for words in ("gap range", "whittle", "plain PPO", "shared PPO"))
    assert "cost 7" not in tables[4]


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert target.startswith("http") or (page.parent / target).exists(), (page, target)
