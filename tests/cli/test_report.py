"""The report, as a browser shows it."""

import html
import json
import os
import re
import shutil
import subprocess

import numpy as np
import pytest

from freshma_agents import benchmark
from freshma_env import ARQ, RandomAccess
from freshma_env.problem import problem_of
from freshma_planners import evaluate, solve
from freshma_planners.analyses.diagnosis import policy_map
from support import SMALL, XD, freshma, freshma_json

HOSTILE = "<script>document.title='run'</script> $\\oops{$"
PROBE = """<script>addEventListener('load', () => document.body.replaceChildren(JSON.stringify({
  title: document.title, text: document.body.innerText, widths: [...document.images].map(each => each.naturalWidth),
  overflow: document.documentElement.scrollWidth > innerWidth})))</script>"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    def broken(env, seed, steps):
        raise RuntimeError("<b>no luck</b>")

    out = tmp_path_factory.mktemp("results")
    algorithms = {"q-learning": "q-learning", HOSTILE: lambda env, seed, steps: lambda observation: 1, "broken": broken}
    benchmark(out, algorithms, ["freshma/FD-Short-v0", "freshma/TD-Aloha-v0"], seeds=3, steps=20_000)
    freshma_json("report", out)
    return out


def in_chromium(page, scratch):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None and not os.environ.get("CI"):
        pytest.skip("Chromium is not installed")
    (scratch / "page.html").write_text(page + PROBE, encoding="utf-8")
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = ["--headless", "--no-first-run", *(f"--disable-{part}" for part in quiet), "--window-size=600,800"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    command = [
        browser,
        *flags,
        f"--user-data-dir={scratch / 'profile'}",
        "--dump-dom",
        (scratch / "page.html").as_uri(),
    ]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    return json.loads(html.unescape(re.search(r"<body>(.*)</body>", shown, re.DOTALL)[1]))


def test_the_page_shows_everything_and_users_text_stays_text(folder, tmp_path):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)"', page))
    seen = in_chromium(page, tmp_path)
    assert seen["title"] == "freshma report" and not seen["overflow"]
    assert len(seen["widths"]) == 4 and min(seen["widths"]) > 500
    assert "In words: optimal" in seen["text"] and "In words: q-learning, seed" in seen["text"]
    assert f"In words: {HOSTILE}, seed" in seen["text"] and "The criterion is the long-run average" in seen["text"]
    for words in (HOSTILE, "RuntimeError: <b>no luck</b>", "3 (3 failed)", "loses most", "advantage lost", "range"):
        assert words in seen["text"]
    assert "The interquartile mean" in seen["text"] and "gap at usage" not in seen["text"]
    assert "contending packets = " in seen["text"] and not re.search(r"contending ?=", seen["text"])
    # A line that is almost never used is in the page, and folded away.
    rare = re.findall(r"<details.*?<td>(.*?)</td>", page, re.DOTALL)
    assert rare and html.unescape(rare[0]) not in seen["text"]


def test_only_the_folders_own_report_is_replaced_unasked(tmp_path):
    benchmark(tmp_path, "threshold:3", "freshma/Fading-Budget-v0")
    (tmp_path / "mine.html").write_text("mine")
    assert freshma("report", tmp_path, "--out", tmp_path / "mine.html").exit_code == 2
    assert (tmp_path / "mine.html").read_text() == "mine"
    assert [freshma("report", tmp_path).exit_code for _ in range(2)] == [0, 0]


def test_a_local_policy_is_shown_in_a_picture_and_in_words(tmp_path, monkeypatch):
    for name, value in (("_MOST_STARTS", 3), ("_STEPS", 2), ("_LAST_STEPS", 2)):
        monkeypatch.setattr(f"freshma_planners.access.bracketing.{name}", value)

    def mine(env, seed, steps):
        env.reset(seed=seed)
        env.step(dict.fromkeys(env.agents, 0))
        return lambda observation: [0.5, 0.5] if observation[0] > 0.6 else [1.0, 0.0]

    network = RandomAccess([ARQ(max_age=4)] * 2)
    run, rule = benchmark(tmp_path, [mine, "threshold-aloha:3,0.5"], network, seeds=1, steps=1).records
    assert run["figures"]["average_cost"] == pytest.approx(rule["figures"]["average_cost"])
    assert run["steps"] == 1 and run["maps"]["mine"]["cells"] == [[age, 0, 0.5 * (age > 2)] for age in range(5)]
    assert run["figures"]["gap"] == pytest.approx(run["figures"]["average_cost"] / run["bracket"]["upper_bound"] - 1)
    freshma_json("report", tmp_path)
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "In words: the best policy found" in page and "if age ≥ 3 then send with probability 0.5" in page
    assert list((tmp_path / "report-plots").glob("policies*.png"))


def test_a_tie_is_drawn_as_no_disagreement():
    problem = problem_of(XD, SMALL[XD])
    best = solve(problem)
    # With nobody there, sending and reserving are equally idle.
    other = np.array(best.policy)
    other[0] = 0 if other[0] else 1
    assert evaluate(problem, other).average_cost == pytest.approx(best.average_cost)
    picture = policy_map(problem, other, best)
    assert picture == policy_map(problem, best.policy, best) and [0, 0] in picture["ties"]
    assert picture != policy_map(problem, "transmit-first", best)
