"""The public plots draw the stored numbers on the user's axes."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from pytest import approx

import freshma

TASK = "freshma/FD-Short-v0"


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    def mine(env, seed, steps):
        yield steps // 2, "random"
        yield steps, "fixed"

    return freshma.benchmark(tmp_path_factory.mktemp("runs"), mine, TASK, seeds=2, steps=100_000)


def lines_by_label(ax):
    legend = ax.get_legend()
    return dict(zip((text.get_text().split("\n")[0] for text in legend.get_texts()), ax.lines, strict=False))


def test_the_ranking_and_the_profile_show_a_users_algorithm_among_the_published(study, ax):
    table = freshma.rank(study)
    assert freshma.plot_ranking(study, ax=ax) is ax
    assert [label.get_text() for label in ax.get_yticklabels()] == table["algorithm"].tolist() and len(table) > 1
    assert [line.get_xdata()[0] for line in ax.lines] == approx(table["iqm"].tolist())
    profile = lines_by_label(freshma.plot_profile(freshma.load_results(study.out), ax=Figure().subplots()))
    score = freshma.solve(TASK).average_cost / freshma.evaluate(TASK, "fixed").average_cost
    assert profile["mine"].get_xydata() == approx(np.array([[0, 1], [score, 1], [1, 0]]))


def test_learning_curves_show_the_gaps_of_the_checkpoints(study, ax):
    lines = lines_by_label(freshma.plot_learning_curves(study.out, "fd-short", ax=ax))
    scorer = freshma.Scorer(TASK)
    assert lines["mine"].get_xydata() == approx(np.array([[5e4, scorer.gap("random")], [1e5, scorer.gap("fixed")]]))
    assert "q-learning" in lines
    with pytest.raises(freshma.FreshmaError, match=r"must name one problem.*FD-Coarse"):
        freshma.plot_learning_curves(ax=ax)


def test_a_policys_cells_hold_its_actions(ax):
    freshma.plot_policy("freshma/ARQ-v0", "threshold:3", price=9, ax=ax)
    shown = {text.get_position()[0]: text.get_text() for text in ax.texts}
    assert [shown[age] for age in (1, 2, 3, 4)] == ["0", "0", "1", "1"]


def test_a_sweep_under_a_criterion_stores_and_draws_that_cost(tmp_path, ax):
    plan = {"env": "arq", "algorithms": ["threshold:2"], "horizon": [3, 6], "start": {"age": 4}}
    study = freshma.sweep(plan, tmp_path)
    options = [{"horizon": horizon, "start": {"age": 4}} for horizon in (3, 6)]
    costs = np.array([freshma.evaluate("freshma/ARQ-v0", "threshold:2", **each).total_cost for each in options])
    optima = np.array([freshma.solve("freshma/ARQ-v0", **each).total_cost for each in options])
    runs = freshma.load_results(tmp_path)
    assert runs["criterion"].tolist() == [f"total cost over {horizon} slots, from age=4" for horizon in (3, 6)]
    assert runs[["horizon", "total_cost", "optimum", "gap"]].to_numpy() == approx(
        np.array([[3, 6], costs, optima, costs / optima - 1]).T
    )
    assert "total cost over 6 slots" in (tmp_path / "results.csv").read_text()
    assert [row["medians"]["total_cost"] for row in study.to_json()["results"]] == approx(costs)
    freshma.plot_sweep(tmp_path, ax=ax)
    assert ax.get_ylabel() == "total cost" and ax.lines[0].get_ydata() == approx(optima)
    with pytest.raises(freshma.FreshmaError, match="Unknown metric 'costs'"):
        freshma.plot_sweep(study, "horizon", "costs", ax=ax)
