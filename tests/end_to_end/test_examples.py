"""Every example runs, as do the README's code and the tutorial."""

import os
import re
import runpy

import nbclient
import nbformat
import numpy as np
import pytest
import torch

from support import ROOT, freshma_json, python

EXAMPLES = ROOT / "examples"
STACKED = EXAMPLES / "normalised_frame_stack.py"
EXPECTED = {
    "plain_stable_baselines3.py": (2048, r"gap \d+\.\d+%"),
    "solve_and_compare.py": (4096, r"split_when_busy .*%.*\nppo .*%"),
    "own_protocol.py": (500_000, r"q-learning .* [0-4]\.\d+%"),
    "own_algorithm.py": (20_000, r"best_constant_action +0\.\d+"),
    "shared_policy.py": (16_384, r"shared PPO policy +\d\.\d+ ±"),
    "rl_zoo.py": (2048, r"gap \d+\.\d+%"),
}


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py") if path != STACKED))
def test_example_runs(name, tmp_path):
    steps, expected = EXPECTED[name]
    assert re.search(expected, python(EXAMPLES / name, "--steps", steps, cwd=tmp_path))


def test_a_normalised_frame_stack_scores_what_its_own_rollout_does():
    found = re.findall(r"(\d\.\d+) \+- (\d\.\d+)", python(STACKED, "--steps", 12_000))
    (score, margin), (rollout, rollout_margin) = (map(float, pair) for pair in found)
    # A policy that lost its wrappers would starve a node, at a cost above 5.
    assert abs(score - rollout) < margin + rollout_margin < 0.05 * rollout and rollout < 2


def test_the_shared_policy_was_trained_blind_to_the_other_nodes():
    example = runpy.run_path(EXAMPLES / "shared_policy.py")
    policy = example["train"](32_768, 0, "numbered").policy
    seen = np.random.default_rng(0).random((1, 4, 12), np.float32).repeat(2, axis=0)
    seen[1, 1:] = 0
    rows = torch.from_numpy(example["with_others"](seen)[[0, 4]])
    odds, values = policy.get_distribution(rows).distribution.probs, policy.predict_values(rows)
    assert torch.allclose(*odds) and not torch.allclose(*values)


def test_the_example_sweep_runs(tmp_path):
    assert freshma_json("sweep", EXAMPLES / "sweep.toml", "--out", tmp_path, "--workers", 1)["runs"] == 8


def test_a_users_protocol_is_short_and_works_on_the_command_line():
    assert len((EXAMPLES / "own_protocol.py").read_text().splitlines()) < 80
    options = {"env": {**os.environ, "PYTHONPATH": str(EXAMPLES)}}
    assert "average_cost" in python("-m", "freshma_cli", "solve", "own_protocol:example/Sleepy-v0", **options)


def test_the_readmes_code_runs(tmp_path):
    code = "".join(re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL))
    printed = python("-c", code.replace("300_000", "4096"), cwd=tmp_path)
    assert "reserve-first" in printed and float(printed.split()[-1]) == pytest.approx(float(code.split()[-1]))


def test_the_tutorial_runs_and_shows_tables_and_a_plot(tmp_path):
    notebook = nbformat.read(ROOT / "docs/tutorial.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    for cell in cells:
        cell.source = cell.source.replace("400_000", "4096").replace("bracket(network)", "bracket(network, seconds=1)")
        cell.source = cell.source.replace("1_000_000", "20_000")
    nbclient.execute(notebook, cwd=tmp_path)
    shown = [output.get("data", {}) for cell in cells for output in cell.outputs]
    tables = [each["text/html"] for each in shown if "<table" in each.get("text/html", "")]
    assert len(tables) == 5 and sum("image/png" in each for each in shown) == 1
    assert f"{1 / (0.6 * 0.8):.6g}" in tables[0] and "price of transmissions" in tables[1] and "proven" in tables[3]
    assert all(words in tables[4] for words in ("gap range", "whittle", "plain PPO", "shared PPO"))
    assert "cost 29" not in tables[4]


def test_links_in_the_docs_lead_somewhere():
    for page in [*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")]:
        for target in re.findall(r"\]\(([^)#]+)", page.read_text(encoding="utf-8")):
            assert target.startswith("http") or (page.parent / target).exists(), (page, target)
