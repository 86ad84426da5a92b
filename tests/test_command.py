import signal
import subprocess
import sys
import time

import pandas
import pytest
from pytest import approx

from freshma_agents import load_agent
from freshma_env import TASKS
from freshma_planners.paper import FIGURES
from support import FD, POLLING, SMALL, XD, freshma, freshma_json, python, set_options

pytestmark = pytest.mark.usefixtures("in_empty_folder")
SMALL_XD = (XD, *set_options(SMALL[XD]))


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
    assert solved["converged"] and solved["lower_bound"] <= solved["average_cost"] <= solved["upper_bound"]
    assert {"states", "build_seconds", "solve_seconds", "peak_aoii", "packet_delay", "loss_rate"} <= set(solved)
    for policy in ("best", "best/policy.npz", "optimal"):
        assert freshma_json("evaluate", *SMALL_XD, "--policy", policy)["average_cost"] == approx(solved["average_cost"])
    assert freshma_json("solve", *SMALL_XD, "--solver", "mdptoolbox")["average_cost"] == approx(solved["average_cost"])
    assert freshma_json("solve", *SMALL_XD, "--discount", 0.5)["gap"] > 0.01


def test_warnings_go_to_standard_error_and_tables_to_standard_output():
    result = freshma("solve", *SMALL_XD)
    assert result.stderr.startswith("Warning: ") and result.stderr.count("\n") == 1 and "average_cost" in result.stdout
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
    assert [row["name"] for row in others] == ["transmit-first", "reserve-first", "ppo"]
    assert all(row["gap"] == approx(row["average_cost"] / optimal["average_cost"] - 1) for row in others)
    saved = {path.name for path in (in_empty_folder / result["out"]).rglob("*.*")}
    assert saved == {"agent.npz", "comparison.json", "learning_curve.png", "policies.png", "report.html"}
    assert freshma_json("compare", *SMALL_XD, "--algo", "none")["out"] != result["out"]
    assert freshma_json("report", result["out"])["runs"] == 1


def test_compare_bounds_a_receiver_by_the_full_optimum():
    result = freshma("compare", POLLING, "--set", "observation=receiver", "--algo", "none")
    assert all(words in result.stdout for words in ("longest-wait", "±", "lower bound"))


def test_simulate_shows_intervals_beside_the_chain():
    result = freshma_json("simulate", FD, "--policy", "fixed", "--slots", 100_000)
    assert all(low <= result[name] <= high for name, (low, high) in result["intervals"].items())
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
        (["evaluate", XD, "--policy", "fixed"], "reserve-first"),
        (["evaluate", XD, "--policy", "runs/missing"], "no saved"),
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
