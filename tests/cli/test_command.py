import importlib.metadata
import json
import re
import signal
import subprocess
import sys
import time

import numpy as np
import pandas
import pytest
from pytest import approx
from scipy import optimize, sparse
from typer.testing import CliRunner

import freshma_agents
from freshma_agents import load_agent
from freshma_agents.learners.settings import SETTINGS
from freshma_cli.app import COMMANDS, app
from freshma_cli.commands.options import ALGORITHMS
from freshma_env import TASKS
from freshma_env.files import write_atomically
from freshma_planners import best_rule, build_kernel
from freshma_planners.paper import FIGURES
from support import ARQ, FADING, FD, POLLING, ROOT, SMALL, SOURCES, XD, freshma, freshma_json, python, set_options

pytestmark = pytest.mark.usefixtures("in_empty_folder")
SMALL_XD = (XD, *set_options(SMALL[XD]))


def optimum_by_linear_program(env_id, **parameters):
    """The least mean cost over all stationary frequencies of states and actions."""
    kernel = build_kernel(env_id, **parameters)
    matrices, costs = kernel.transitions, kernel.costs
    balance = sparse.hstack([matrix.T - sparse.identity(len(costs)) for matrix in matrices])
    equations = sparse.vstack([balance, np.ones((1, costs.size))])
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    return optimize.linprog(costs.T.ravel(), A_eq=equations, b_eq=np.r_[np.zeros(len(costs)), 1], options=tight).fun


def test_list_names_every_environment_and_task():
    listed = freshma_json("list")
    assert {each["id"] for each in listed["environments"]} >= set(SMALL)
    assert [task["optimum"] for task in listed["tasks"]] == [task.optimum for task in TASKS]
    assert all(task.id in freshma("list").stdout for task in TASKS)
    assert "max_packets" in freshma("list", XD).stdout
    assert freshma_json("list", XD)["rules"] == ["transmit-first", "reserve-first"]


@pytest.mark.parametrize(
    "arguments, unwanted",
    [
        (["--help"], "numpy"),
        (["list"], "numba"),
        (["compare", *SMALL_XD, "--algo", "q-learning", "--steps", "999"], "torch"),
    ],
)
def test_a_command_imports_only_what_it_needs(arguments, unwanted):
    script = f"import sys, freshma_cli.app as m; m.app({arguments}, standalone_mode=False); print(list(sys.modules))"
    modules = python("-c", script).splitlines()[-1]
    assert "'typer'" in modules and f"'{unwanted}'" not in modules


def test_solve_reports_its_certificate_and_saves_a_policy_that_evaluate_reads():
    solved = freshma_json("solve", *SMALL_XD, "--out", "best")
    assert solved["converged"] and 0 <= solved["upper_bound"] - solved["lower_bound"] <= 1e-6
    assert solved["lower_bound"] - 1e-8 <= optimum_by_linear_program(XD, **SMALL[XD]) <= solved["upper_bound"] + 1e-8
    assert solved["average_cost"] == approx(solved["lower_bound"], abs=2e-6)
    assert {"states", "build_seconds", "solve_seconds", "peak_aoii", "packet_delay", "loss_rate"} <= set(solved)
    for policy in ("best", "best/policy.npz", "optimal"):
        assert freshma_json("evaluate", *SMALL_XD, "--policy", policy)["average_cost"] == approx(solved["average_cost"])
    assert freshma_json("solve", *SMALL_XD, "--solver", "mdptoolbox")["average_cost"] == approx(solved["average_cost"])
    assert freshma_json("solve", *SMALL_XD, "--discount", 0.5)["gap"] > 0.01


@pytest.mark.parametrize("case", json.loads((ROOT / "tests/reference-values-budgets.json").read_text()))
def test_the_reference_values_of_the_single_sources(case):
    solved = freshma_json(*case["command"].split(), *set_options(case["params"]))
    assert {name: solved[name] for name in case["expect"]} == approx(case["expect"], rel=case["rtol"])
    for name, limit in solved.get("budgets", {}).items():
        assert solved[name] == approx(limit) and solved["prices"][name] > 0 and not solved["over_budget"]


def test_a_budget_reaches_every_table():
    # The threshold k sends in 2/(k + 1) of the slots: k = 3 costs 2.75 at 0.5, and k = 4 costs 3.2 at 0.4.
    problem = [ARQ, "--budget", "transmissions=0.45"]
    assert re.search(r"price of transmissions +4.5\n", freshma("solve", *problem, "--out", "best").stdout)
    saved, over = (freshma_json("evaluate", *problem, "--policy", name) for name in ("best", "threshold:3"))
    assert (saved["average_cost"], saved["gap"], saved["over_budget"]) == (approx(2.975), approx(0, abs=1e-6), False)
    assert (over["gap"], over["gap_at_usage"], over["over_budget"]) == (None, approx(0, abs=1e-6), True)
    compared = freshma_json("compare", *problem, "--policy", "threshold:3")
    assert compared["prices"] == freshma_json("bracket", *problem)["prices"] == {"transmissions": approx(4.5)}
    assert [row["gap"] for row in compared["policies"]] == [0, approx(3.2 / 2.975 - 1), None]
    trained = freshma_json("train", *problem, "--algo", "actor-critic", "--steps", 999)
    assert trained["budgets"] == {"transmissions": 0.45} and (trained["gap"] is None) == trained["over_budget"]


def test_evaluate_gives_the_discounted_cost():
    # A node that never delivers has the age t in step t.
    never = freshma_json("evaluate", ARQ, "--set", "p=1e-12", "--policy", "threshold:1", "--discount", 0.5)
    assert never["discounted_cost"] == approx(sum(age * 0.5**age for age in range(60)))


def test_tradeoff_matches_the_closed_form_and_saves_its_files(in_empty_folder):
    found = freshma_json("tradeoff", "arq", "transmissions", "--set", "N=30", "--policy", "random", "--out", "curve")
    rows = pandas.read_csv("curve/tradeoff.csv")
    curve, (random,) = rows.query("kind == 'curve'"), rows.query("kind == 'policy'").itertuples()
    cycles = np.arange(1, 4.1, 0.5)
    costs = np.interp(1 / cycles, curve["usage"], curve["average_cost"])
    assert costs == approx((cycles**2 + 0.5) / cycles + 0.5, rel=1e-4) and len(curve) == len(found["curve"])
    assert (random.usage, random.gap_at_usage) == approx((0.5, random.average_cost / 2.75 - 1), rel=1e-4)
    assert set(rows["format_version"]) == {1} and (in_empty_folder / "curve/tradeoff.png").exists()
    assert freshma("tradeoff", "arq", "transmissions", "--out", "curve").exit_code == 2


@pytest.mark.parametrize("command", [["solve"], ["evaluate", "--policy", "optimal"], ["tradeoff", "transmissions"]])
def test_a_hidden_field_gets_a_note_that_the_optimum_sees_more(command):
    hidden = set_options({**SOURCES[FADING], "channel_seen": False})
    assert "optimum sees the whole state" in freshma(command[0], FADING, *command[1:], *hidden).stdout


def test_warnings_go_to_standard_error_and_tables_to_standard_output():
    result = freshma("solve", *SMALL_XD)
    assert result.stderr.count("Warning: ") == 1 and "Warning" not in result.stdout and "average_cost" in result.stdout
    assert "lower bound for any scheme" in freshma("solve", POLLING, "--set", "arrival_weights=1,3").stdout


def test_an_infinite_figure_is_null_in_json():
    result = freshma_json("evaluate", *SMALL_XD, "--policy", "threshold:3,inf")
    assert result["peak_aoii"] is None and result["loss_rate"] == 1


def test_train_saves_an_agent_that_other_commands_take():
    trained = freshma_json("train", *SMALL_XD, "--steps", 2048, "--out", "mine", "--tune", "width=8")
    assert trained["settings"]["width"] == 8 and trained["gap"] >= 0
    assert freshma_json("evaluate", *SMALL_XD, "--policy", "mine")["average_cost"] == trained["average_cost"]
    simulated = freshma_json("simulate", *SMALL_XD, "--policy", "mine", "--slots", 5000)
    assert simulated["chain"]["average_cost"] == trained["average_cost"]
    assert freshma_json("compare", *SMALL_XD, "--policy", "mine")["policies"][-1]["gap"] == trained["gap"]
    again = freshma("train", *SMALL_XD, "--out", "mine")
    assert again.exit_code == 2 and "--overwrite" in again.stderr


def test_compare_prints_gaps_and_saves_pictures_in_a_new_folder_each_time(in_empty_folder):
    result = freshma_json("compare", *SMALL_XD, "--steps", 2048)
    optimal, *others = result["policies"]
    names = dict.fromkeys(["transmit-first", "reserve-first", best_rule(XD, **SMALL[XD])[0], "ppo"])
    assert [row["name"] for row in others] == list(names)
    assert all(row["gap"] == approx(row["average_cost"] / optimal["average_cost"] - 1) for row in others)
    saved = {path.name for path in (in_empty_folder / result["out"]).rglob("*.*")}
    pictures = {f"{name}.{kind}" for name in ("learning_curve", "policies") for kind in ("png", "pdf")}
    assert saved == {"agent.npz", "comparison.json", "report.html", *pictures}
    assert freshma_json("compare", *SMALL_XD, "--algo", "none")["out"] != result["out"]
    assert freshma_json("report", result["out"])["runs"] == 1


def test_compare_bounds_a_receiver_by_the_full_optimum(short_simulations):
    result = freshma("compare", POLLING, "--set", "observation=receiver", "--algo", "none", "--no-bracket")
    assert all(words in result.stdout for words in ("longest-wait", "±", "lower bound"))


def test_compare_prints_markdown_and_latex():
    rows = freshma("compare", "fd-short", "--algo", "none", "--format", "markdown").stdout.splitlines()
    assert rows[0].startswith("| policy | average cost |") and rows[2].startswith("| optimal | 0.7183 |")
    latex = freshma("compare", "fd-short", "--algo", "none", "--format", "latex").stdout
    assert latex.startswith(r"\begin{tabular}{lrr") and r"10.20\% \\" in latex


def test_a_small_models_bracket_is_its_optimum():
    found, optimum = freshma_json("bracket", *SMALL_XD), optimum_by_linear_program(XD, **SMALL[XD])
    assert (found["lower_bound"], found["upper_bound"]) == approx((optimum, optimum), abs=1e-6)


def test_explain_saves_lines_that_cost_what_it_says():
    explained = freshma_json("explain", *SMALL_XD, "--lines", 3, "--out", "lines")
    cost = freshma_json("evaluate", *SMALL_XD, "--policy", "lines")["average_cost"]
    assert 1 <= len(explained["lines"]) <= 3 and explained["average_cost"] == approx(cost)
    assert explained["lines"][0] in freshma("explain", *SMALL_XD, "--lines", 3).stdout


def test_evaluate_simulates_a_model_that_is_too_large():
    arguments = ["evaluate", *SMALL_XD, "--policy", "reserve-first"]
    simulated = freshma_json(*arguments, "--set", "max_states=10", "--steps", "2e5")
    assert not simulated["exact"] and simulated["simulated_steps"] < 300_000
    assert simulated["average_cost"] == approx(freshma_json(*arguments)["average_cost"], rel=0.05)


@pytest.mark.parametrize(
    "typed",
    [
        ["xd", "--set", "M=3", "--set", "λ=0.15", "--set", "c=2", "--set", "N2=1"],
        ["XD-v0", "--set", "num-nodes='3'", "--set", 'lambda="0.15"', "--set", "c=2e0", "--set", "N₂=1"],
    ],
)
def test_what_people_type_has_its_one_meaning(typed):
    solved = freshma_json("solve", *typed, "--set", "max_packets=4", "--max-sweeps", "1e4")
    meant = {"num_nodes": 3, "arrival_rate": 0.15, "packet_size": 2, "max_reserved": 1}
    assert solved["env_id"] == XD and meant.items() <= solved["parameters"].items()


def test_everything_fits_80_columns_with_no_word_broken(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    commands = [["--help"], ["list"], ["list", FD], ["compare", *SMALL_XD, "--algo", "none"], ["solve", *SMALL_XD]]
    summaries, listed, _, compared, solved = outputs = [freshma(*each).stdout for each in commands]
    assert max(len(line) for output in outputs for line in output.splitlines()) <= 80
    assert "..." not in summaries.partition("Commands:")[2]
    assert "transmit-first" in compared and all(task.best_rule in listed for task in TASKS)
    assert re.search(r"solve_seconds +\d+\.\d\d?\n", solved)


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_output_survives_any_encoding(encoding):
    commands = [["--version"], ["list", XD], ["list", "λ"], *([name, "--help"] for name in COMMANDS)]
    results = [CliRunner(charset=encoding).invoke(app, each, catch_exceptions=False) for each in commands]
    assert results[0].stdout == f"freshma {importlib.metadata.version('freshma')}\n"
    assert "(lambda)" in results[1].stdout and "'lambda'" in results[2].stderr


def test_the_help_names_every_learner():
    assert set(re.split(", | or ", ALGORITHMS)) == set(SETTINGS)


def test_list_names_the_tunable_rules():
    assert "linear:0.55,0.09,0.24" in freshma_json("list", "fd-short")["tunable_rules"]["linear"]
    assert "threshold:0,1" in freshma("list", XD).stdout


@pytest.mark.parametrize("place", [[], ["--out", "same"]])
def test_two_trainings_at_once_keep_both_agents(monkeypatch, in_empty_folder, place):
    arguments, train = ["train", *SMALL_XD, "--algo", "q-learning", "--steps", 999, *place], freshma_agents.train

    def overtaken(*given, **options):
        monkeypatch.setattr(freshma_agents, "train", train)
        freshma_json(*arguments, "--seed", 1)
        return train(*given, **options)

    monkeypatch.setattr(freshma_agents, "train", overtaken)
    assert load_agent(freshma_json(*arguments)["agent"]).seed == 0
    assert sorted(load_agent(path).seed for path in in_empty_folder.rglob("agent.npz")) == [0, 1]


def test_overwriting_keeps_a_files_mode_and_its_link(in_empty_folder):
    private, link = in_empty_folder / "private", in_empty_folder / "link"
    private.write_text("old")
    private.chmod(0o600)
    link.symlink_to(private)
    write_atomically(link, "new", overwrite=True)
    assert link.is_symlink() and private.read_text() == "new" and private.stat().st_mode & 0o777 == 0o600
    assert len(list(in_empty_folder.iterdir())) == 2


def test_simulate_shows_intervals_beside_the_chain():
    result = freshma_json("simulate", FD, "--policy", "fixed", "--slots", 100_000)
    exact = freshma_json("evaluate", FD, "--policy", "fixed")
    cost, (low, high) = exact["average_cost"], result["intervals"]["average_cost"]
    assert result["chain"]["average_cost"] == approx(cost)
    assert abs(result["average_cost"] - cost) < high - low < 0.2 * cost
    assert result["throughput"] == approx(exact["parameters"]["arrival_rate"], rel=0.05)
    assert {"average_cost", "peak_aoii", "loss_rate", "throughput", "delay_p99"} <= set(result["intervals"])
    assert "delay_p90" in freshma("simulate", "network", "--set", "access=tdma", "--slots", 10_000).stdout


@pytest.mark.parametrize(
    "arguments, named",
    [
        (["solve", "freshma/XD-v1"], "Did you mean 'freshma/XD-v0'"),
        (["solve", XD, "--set", "arrival_rate=-1"], "arrival_rate=-1"),
        (["solve", XD, "--set", "arrival_rate=nan"], "arrival_rate=nan"),
        (["solve", XD, "--set", "num_nodes=five"], "num_nodes='five'"),
        (["solve", XD, "--set", "num_node=5"], "num_nodes"),
        (["solve", XD, "--set", "num_nodes"], "name=value"),
        (["solve", XD, "--set", "max_packets=5000"], "Lower max_packets"),
        (["solve", XD, "--solver", "storm"], "mdptoolbox"),
        (["solve", ARQ, "--budget", "transmission=0.4"], "Did you mean 'transmissions'"),
        (["solve", ARQ, "--budget", "transmissions=0,4"], "as in 0.4"),
        (["solve", ARQ, "--budget", "transmissions=0.4", "--budget", "Transmissions<=0.3"], "given twice"),
        (["train", ARQ, "--budget", "transmissions=-1"], "No policy meets"),
        (["explain", ARQ, "--budget", "transmissions=0.4"], "does not take budgets"),
        (["simulate", "network", "--budget", "signals=1"], "takes no --budget"),
        (["simulate", ARQ], "Use evaluate"),
        (["benchmark", "--budget", "transmissions=0.4"], "transmissions"),
        (["tradeoff", ARQ, "energy"], "transmissions"),
        (["evaluate", XD, "--policy", "fixed"], "reserve-first"),
        (["evaluate", XD, "--policy", "runs/missing"], "no saved"),
        (["evaluate", XD, "--policy", "transmit-first", "--policy", "reserve-first"], "--policy is given more than"),
        (["train", XD, "--seed", "1", "--seed=2"], "--seed is given more than"),
        (["train", XD, "--steps", "1.5"], "not an integer"),
        (["solve", XD, "--set", "λ=0,05"], "as in 0.05"),
        (["solve", XD, "--discount", "0,9"], "as in 0.9"),
        (["solve", XD, "--set", "M=3", "--set", "num_nodes=4"], "num_nodes is given twice"),
        (["compare", XD, "--algo", "none", "--steps", "5"], "nothing is trained"),
        (["compare", XD, "--format", "latex"], "Keep one"),
        (["train", XD, "--algo", "sac"], "ppo"),
        (["compare", XD, "--seed", "-1"], "seed=-1"),
        (["simulate", XD, "--slots", "0"], "slots=0"),
        (["analyze", "fd-bandwidth", "--set", "arrival_rate=0.3"], "stable range"),
        (["benchmark", "--task", "freshma/FD-Shrot-v0"], "FD-Short"),
        (["sweep", "missing.toml"], "missing.toml"),
        (["report", "."], "no results"),
        (["figures", "--only", "best"], "best-scheme"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(arguments, named, in_empty_folder):
    result = freshma(*arguments, "--json")
    assert (result.exit_code, result.stdout) == (2, "") and named in result.stderr
    assert not list(in_empty_folder.iterdir())


def test_a_real_ctrl_c_saves_the_agent(in_empty_folder):
    arguments = ["train", *SMALL_XD, "--steps", "100000000", "--out", "kept", "--tensorboard", "log"]
    with subprocess.Popen(
        [sys.executable, "-m", "freshma_cli", *arguments],
        stdout=subprocess.DEVNULL,
        # A test run that a shell put in the background ignores SIGINT, and would pass that on.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            deadline = time.monotonic() + 120
            while not any(b"average_cost" in log.read_bytes() for log in in_empty_folder.glob("log/*")):
                assert time.monotonic() < deadline and process.poll() is None
                time.sleep(0.1)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
    agent = load_agent("kept")
    assert agent.interrupted and agent.steps > 0


def test_quick_figures_write_every_plot_with_simulated_points(in_empty_folder):
    assert len(freshma_json("figures", "--quick")["files"]) == 3 * len(FIGURES) == 33
    for name in FIGURES:
        files = {path.suffix: path for path in in_empty_folder.glob(f"figures/{name}.*")}
        assert files[".png"].read_bytes()[:4] == b"\x89PNG" and files[".pdf"].read_bytes()[:4] == b"%PDF"
        points = pandas.read_csv(files[".csv"])
        assert "simulation" in set(points["source"]) and (points["value"] > 0).all()
        assert ((points["mark"] == "loss") == (points["loss_rate"] > 1e-3)).all()
    assert freshma("figures", "--quick").exit_code == 2
