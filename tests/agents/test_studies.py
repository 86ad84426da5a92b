"""Benchmarks and sweeps."""

import os
import subprocess
import sys
import time

import dask
import gymnasium as gym
import numpy as np
import pytest
from distributed import LocalCluster
from pytest import approx

from freshma_agents import benchmark, load_agent, load_results, sweep
from freshma_agents.studies.summary import interquartile_mean
from freshma_cli.display.tables import overall_tables, result_tables
from freshma_env import TASKS, FreshmaError, FreshmaWarning, from_arrays, make
from freshma_env.problem import problem_of
from freshma_planners import best_rule, build_kernel, evaluate, solve
from support import ARQ, FADING, XD, freshma, freshma_json, python

GRID = """# Größe: 4 problems
env = "freshma/Polling-v0"
algorithms = ["optimal", "round-robin", "q-learning"]
seeds = [0, 1]
steps = 20_000

[parameters]
max_age = 5

[grid]
arrival_rate = [0.2, 0.4]
packet_size = [1, 2]
"""
ON_LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
TASK = next(task for task in TASKS if task.id == "freshma/FD-Short-v0")


def written(folder, text, encoding="utf-8"):
    path = folder / "grid.toml"
    path.write_bytes(text.encode(encoding))
    return path


def outcomes(folder):
    return load_results(folder).drop(columns=["seconds", "cpu_seconds"])


def stored(folder):
    return {path: path.stat().st_mtime_ns for path in folder.glob("runs/*.json")}


def test_a_sweep_loads_into_pandas_and_resumes_when_it_grows(tmp_path):
    study = sweep(written(tmp_path, GRID))
    results, before = load_results(study.out), stored(study.out)
    assert study.out == tmp_path / "grid-results" and len(results) == study.ran == 4 * (1 + 1 + 2)
    for run in results.itertuples():
        policy = load_agent(study.out / run.agent) if run.algorithm == "q-learning" else run.algorithm
        values = {"max_age": 5, "arrival_rate": run.arrival_rate, "packet_size": run.packet_size}
        expected = run.optimum if policy == "optimal" else evaluate(run.env_id, policy, **values).average_cost
        assert (run.average_cost, run.gap) == approx((expected, expected / run.optimum - 1))
    assert sweep(written(tmp_path, GRID.replace("[0, 1]", "[0, 1, 2]"))).ran == 4
    assert before.items() < stored(study.out).items()


def test_processes_and_a_dask_cluster_give_the_same_results(tmp_path, monkeypatch):
    path = written(tmp_path, GRID.replace('"round-robin"', '"a2c"').replace("[1, 2]", "[1]").replace("20_000", "2000"))
    sweep(path, tmp_path / "here")
    sweep(path, tmp_path / "processes", workers=2)
    (tmp_path / "far").mkdir()
    monkeypatch.chdir(tmp_path / "far")
    with LocalCluster(n_workers=1, threads_per_worker=3, **ON_LOOPBACK) as cluster:
        # A relative folder, and workers that started elsewhere: only this process can have written it.
        monkeypatch.chdir(tmp_path)
        assert freshma_json("sweep", path, "--out", "dask", "--scheduler", cluster.scheduler_address)["ran"] == 10
    assert outcomes("here").equals(outcomes("processes")) and outcomes("here").equals(outcomes("dask"))
    assert not list((tmp_path / "far").iterdir())


def test_after_a_kill_the_same_command_repeats_nothing(tmp_path):
    path, out = written(tmp_path, GRID.replace("20_000", "1e6")), tmp_path / "grid-results"
    with subprocess.Popen([sys.executable, "-m", "freshma_cli", "sweep", path]) as process:
        try:
            deadline = time.monotonic() + 120
            while len(stored(out)) < 3 and time.monotonic() < deadline:
                time.sleep(0.02)
        finally:
            process.kill()
    before = stored(out)
    assert 3 <= len(before) < 16
    assert freshma_json("sweep", path, "--workers", 1)["ran"] == 16 - len(before)
    assert before.items() < stored(out).items()


def test_a_failing_run_is_recorded_and_the_rest_go_on(tmp_path, short_simulations):
    text = GRID.replace("packet_size = [1, 2]", "max_states = [5, 1000]").replace(', "round-robin", "q-learning"', "")
    path = written(tmp_path, text.replace("Polling", "TreeSplitting").replace("[0.2, 0.4]", "0.2"))
    result = freshma("sweep", path, "--workers", 1)
    assert load_results(tmp_path / "grid-results")["status"].tolist() == ["failed", "done"]
    assert result.exit_code == 1 and "too large" in result.stderr
    assert (sweep(path).ran, sweep(path, retry_failed=True).ran) == (0, 1)


def test_a_worker_that_dies_fails_only_its_own_run(tmp_path):
    def dies_on_seed_one(env, seed, steps):
        return os._exit(9) if seed == 1 else "fixed"

    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        LocalCluster(n_workers=1, threads_per_worker=2, **ON_LOOPBACK) as cluster,
    ):
        far = benchmark(tmp_path / "dask", dies_on_seed_one, TASK.id, seeds=3, scheduler=cluster.scheduler_address)
    assert [record["status"] for record in far.records] == ["done", "failed", "done"]
    study = benchmark(tmp_path, dies_on_seed_one, TASK.id, seeds=4, workers=2)
    assert [record["status"] for record in study.records] == ["done", "failed", "done", "done"]
    assert "exit code 9" in study.records[1]["error"]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\r\n", "\r"])
def test_the_file_may_be_saved_as_people_save_it(tmp_path, encoding, line_end):
    text = GRID.replace(', "round-robin", "q-learning"', "")
    assert sweep(written(tmp_path, text)).ran == 4
    again = sweep(written(tmp_path, text.replace("\n", line_end), encoding))
    assert (again.ran, len(again.records)) == (0, 4)


@pytest.mark.parametrize(
    "right, wrong, message",
    [
        ("seeds", "seed", "Unknown key 'seed'. Did you mean 'seeds'"),
        ("[0, 1]", "5", "seeds=5"),
        ("[0, 1]", "[0, -1]", "seeds=-1"),
        ("20_000", "'many'", "steps='many'"),
        ("20_000", "20 000", "line 5.*steps = 20 000"),
        ("Polling", "Poling", "env: .*Did you mean 'freshma/Polling-v0'"),
        ('env = "freshma/Polling-v0"', "", "'env' is missing"),
        ("round-robin", "fixed", "algorithms: .*'fixed'"),
        ("round-robin", "nowhere:learn", "algorithms: .*cannot be imported"),
        ("max_age", "max_ages", "Did you mean 'max_age'"),
        ("max_age = 5", "packet_size = 5", "'packet_size' is in both"),
        ("max_age = 5", "steps = 5", r"'steps' is under \[parameters\]"),
        ("[0.2, 0.4]", "[0.2, -0.4]", "arrival_rate=-0.4"),
        ("[0.2, 0.4]", "[]", "'arrival_rate' is missing or empty"),
        ("[grid]", "[settings.q-learning]\nexplore = 1\n[grid]", "settings.q-learning: .*'exploration'"),
        ("[grid]", "[settings.ppo]\n[grid]", "settings.ppo: It is not among"),
        ("[1, 2]", str(list(range(1, 1000))), "11,988 runs, and max_runs=10,000"),
        ("[0.2, 0.4]", "0,2", "as in 0.2"),
        ("[0.2, 0.4]", "'0,2'", "as in 0.2"),
        ("[0.2, 0.4]", "{from = 0.2, to = 0.4}", "a range with a step"),
        ("[0.2, 0.4]", "{from = 0.4, to = 0.2, step = 0.1}", "a range with a step"),
        ("[0.2, 0.4]", "{from = 0.2, to = 0.4, stepp = 0.1}", "Did you mean 'step'"),
        ("[0.2, 0.4]", "{from = 0.2, to = 0.4, step = 1e-12}", "max_runs"),
        ("max_age = 5", "c = 5", "'packet_size' is in both"),
        ("[grid]", "[budgets]\nenergy = 1\n[grid]", "budgets: .*'energy'"),
        ("[grid]", "[budgets]\naverage_aoii = 1\n[grid]\nbudgets.average_aoii = [2]", "given twice"),
        ("[grid]", "[grid]\nbudgets = [0.1, 0.2]", "a table of limits"),
        ("steps", "format_version = 2\nsteps", "format version 2"),
    ],
)
def test_a_mistake_names_its_key_before_any_work(tmp_path, right, wrong, message):
    with pytest.raises(FreshmaError, match=message):
        sweep(written(tmp_path, GRID.replace(right, wrong)))
    assert [path.name for path in tmp_path.iterdir()] == ["grid.toml"]


@pytest.mark.parametrize(
    "typed, meant",
    [
        ("{from = 0.1, to = 0.3, step = 0.1}", [0.1, 0.2, 0.3]),
        ("{from = 0.3, to = 0.14, step = -0.1}", [0.3, 0.2]),
        ("{from = 0.1, to = 0.3, count = 3}", [0.1, 0.2, 0.3]),
        ("{from = 0.01, to = 1, count = 3, log = true}", [0.01, 0.1, 1]),
        ("{from = 1, to = 2}", [1, 2]),
        ('["0.1", 0.2]', [0.1, 0.2]),
    ],
)
def test_the_grid_takes_ranges_symbols_and_quoted_numbers(tmp_path, typed, meant):
    text = f'env = "polling"\nalgorithms = "optimal"\n[parameters]\nN = "2"\n[grid]\nλ = {typed}'
    assert load_results(sweep(written(tmp_path, text)).out)["arrival_rate"].tolist() == meant


def test_a_sweep_shows_the_tuned_rule_and_warns_of_losses(tmp_path):
    text = 'env = "xd"\nalgorithms = ["transmit-first", "best-rule"]\n[parameters]\nM = 3\nmax_packets = 5\n'
    path = written(tmp_path, text + "reservation_price = 2\n[grid]\nlambda = [0.01, 0.2]")
    result, rows = freshma("sweep", path, "--workers", 1), freshma_json("sweep", path)["results"]
    name, best = best_rule(XD, num_nodes=3, max_packets=5, reservation_price=2, arrival_rate=0.2)
    assert ":" in name and f"best rule {name}" in result.stdout and rows[2]["best_rule"] == name
    assert rows[3]["medians"]["average_cost"] == approx(best.average_cost)
    assert rows[2]["best_rule_gap"] == approx(rows[3]["median_gap"])
    assert [bool(row["caveats"]) for row in rows] == [False, False, True, True] and "transmit-first *" in result.stdout
    for told in (result.stderr, freshma("report", tmp_path / "grid-results").stderr):
        assert "arrival_rate=0.2: Under optimal, loss_rate is" in told and "arrival_rate=0.01" not in told
    plots = {path.name for path in tmp_path.glob("grid-results/report-plots/curves*")}
    assert plots == {"curves-xd-v0-by-arrival-rate.png", "curves-xd-v0-by-arrival-rate.pdf"}


@pytest.mark.parametrize("seeds, kind", [(4, "range"), (5, "95% bootstrap")])
def test_below_five_seeds_the_spread_is_their_range(tmp_path, seeds, kind):
    def by_seed(env, seed, steps):
        return f"fixed:0.{seed + 4}"

    study = benchmark(tmp_path, by_seed, TASK.id, seeds=seeds)
    summary, gaps = study.to_json(), load_results(tmp_path)["gap"]
    for row in (*summary["results"], *summary["overall"]):
        assert row["interval_kind"] == kind
        assert (row["iqm_interval"] == (gaps.min(), gaps.max())) == (kind == "range")
    assert ("95% interval" in result_tables(summary)[0][0]) == (kind != "range")


def test_a_problem_without_an_optimum_is_held_to_its_bracket(tmp_path, short_simulations):
    text = 'env = "polling"\nalgorithms = ["round-robin", "bracket"]\n[parameters]\nmax_age = 3\nmax_states = 5\n'
    study = sweep(written(tmp_path, text))
    rule, own = study.to_json()["results"]
    cost, ends = rule["medians"]["average_cost"], rule["bracket"]
    assert ends["lower_bound"] <= solve("freshma/Polling-v0", max_age=3).average_cost <= ends["upper_bound"]
    assert rule["gap_range"] == approx([cost / ends["upper_bound"] - 1, cost / ends["lower_bound"] - 1])
    assert rule["median_gap"] is None and not rule["exact"] and own["gap_range"][0] <= 0
    assert freshma_json("report", study.out)["runs"] == 2 and "gap range" in (study.out / "report.html").read_text()


def test_exploring_starts_are_marked_in_every_table(tmp_path):
    text = 'env = ["fd-short", "fd-coarse"]\nalgorithms = "q-learning"\nsteps = 999\n'
    summary = sweep(written(tmp_path, text + "[settings.q-learning]\nexploring_starts = 0.1")).to_json()
    assert all("†" in table[-1][0] for table in (*result_tables(summary), *overall_tables(summary)))
    assert (load_results(tmp_path / "grid-results")["exploring_starts"] == 0.1).all()


def test_a_trap_is_marked_and_explained(tmp_path):
    def falls_in(env, seed, steps):
        kernel = build_kernel(env)
        return np.where(kernel.states[:, kernel.fields.index("backlog")] >= 10, 0, np.asarray(solve(env).policy))

    with pytest.warns(FreshmaWarning, match="falls_in, seed 0: The long-run cost comes from a trap"):
        summary = benchmark(tmp_path, falls_in, [gym.make(XD, max_packets=14, arrival_rate=0.1)], seeds=1).to_json()
    assert result_tables(summary)[0][-1][0].endswith("‡")


def test_a_users_algorithm_gets_a_curve_and_a_summary(tmp_path):
    def improves(env, seed, steps):
        yield steps // 2, "fixed"
        yield steps, solve(env).policy if seed else "fixed"

    (row,) = benchmark(tmp_path, [improves], [TASK.id], steps=100).to_json()["results"]
    fixed_gap = evaluate(TASK.id, "fixed").average_cost / TASK.optimum - 1
    assert (row["median_gap"], row["worst_gap"], row["iqm_gap"]) == approx((0, fixed_gap, 0), abs=1e-6)
    assert row["steps_to_1_percent"] == 100 and row["best_rule_gap"] == approx(TASK.best_rule_gap, abs=1e-6)
    assert 0 < row["iqm_interval"][1] <= fixed_gap + 1e-6


def test_the_command_finds_an_algorithm_in_the_current_folder(in_empty_folder):
    (in_empty_folder / "my_learner.py").write_text("def learn(env, seed, steps):\n    return 'fixed'\n")
    result = freshma_json("benchmark", "--task", TASK.id, "--algo", "my_learner:learn", "--seeds", 2)
    assert (result["runs"], result["failed"], result["overall"][0]["algorithm"]) == (2, 0, "my_learner:learn")


@pytest.mark.parametrize(
    "budgets",
    [
        "[grid]\nbudgets.transmissions = [0.4, 0.5]",
        "[grid]\nbudgets = [{transmissions = 0.4}, {transmissions = '0.5'}]",
        "[budgets]\ntransmissions = {from = 0.4, to = 0.5, count = 2}",
    ],
)
def test_a_sweep_varies_a_budget(tmp_path, budgets):
    path = written(tmp_path, f'env = "arq"\nalgorithms = ["optimal", "threshold:3"]\n{budgets}')
    with pytest.warns(FreshmaWarning, match="budget_transmissions=0.4: threshold:3 is over budget"):
        study = sweep(path)
    runs = load_results(study.out)
    assert runs["budget_transmissions"].tolist() == [0.4, 0.4, 0.5, 0.5] and sweep(path).ran == 0
    assert runs["average_cost"].tolist() == approx([3.2, 2.75, 2.75, 2.75])
    assert runs["gap"].tolist() == approx([0, np.inf, 0, 0], abs=1e-6)


def test_a_run_that_overspends_never_counts_as_good(tmp_path):
    def spends(env, seed, steps):
        yield 1, "threshold:1"
        yield 2, "threshold:1" if seed < 3 else "threshold:4"

    study = benchmark(tmp_path, spends, ARQ, budgets={"transmissions": 0.4})
    (row,) = study.to_json()["results"]
    assert row["median_gap"] == row["iqm_gap"] == row["medians"]["average_cost"] == np.inf
    assert (row["runs_over_budget"], row["steps_to_1_percent"], row["gap_range"]) == (3, None, None)
    assert load_results(tmp_path)["steps_to_1_percent"].fillna(0).tolist() == [0, 0, 0, 2, 2]
    assert result_tables(study.to_json())[0][-1][:2] == ["spends !", "5 (3 over budget)"]
    assert benchmark(tmp_path, spends, ARQ, seeds=1, code_version=study.code_version).ran == 1


def test_measures_count_as_a_users_code(tmp_path):
    def run(age, **how):
        late = {"late": lambda state, action: state["age"] > age}
        return benchmark(tmp_path, "threshold:0", ARQ, measures=late, budgets={"late": 0.3}, **how)

    assert [run(age).records[0]["figures"]["late"] for age in (2, 3)] == approx([0.25, 0.125])
    assert [run(3, code_version="v1").ran for _ in range(2)] == [1, 0]
    twins = [make(ARQ, measures={"late": lambda state, action, age=age: state["age"] > age}) for age in (2, 3)]
    with pytest.raises(FreshmaError, match="their classes or measures differ"):
        benchmark(tmp_path, "optimal", twins)


def test_a_study_gives_no_gap_to_an_optimum_of_zero(tmp_path):
    study = benchmark(tmp_path, ["optimal", "random"], from_arrays(np.ones((2, 1, 1)), costs=[[0, 1]]))
    assert [(row["median_gap"], row["gap_range"]) for row in study.to_json()["results"]] == [(None, None)] * 2
    assert result_tables(study.to_json())[0][-1] == ["random", "1", "0.5000"]
    assert "a gap has no meaning" in freshma("report", tmp_path).stdout + (tmp_path / "report.html").read_text()


def test_a_hidden_field_is_not_held_to_the_optimum_that_sees_it(tmp_path):
    env = make(FADING, max_age=8, channel_seen=False, budgets={"transmissions": 0.5})
    summary = benchmark(tmp_path, "threshold:4", env, simulation_steps=20_000).to_json()
    assert summary["results"][0]["yardstick"] == "bracket" and "median gap" not in result_tables(summary)[0][0]


def test_a_sweep_builds_a_network_from_an_id_and_a_count(tmp_path):
    text = 'env = "scheduling"\nalgorithms = "round-robin"\n[parameters]\nnode = "arq"\nmax_age = 5\n'
    study = sweep(written(tmp_path, text + "delivery_probability = 1\n[grid]\nnum_nodes = [2, 3]"))
    runs = load_results(study.out)
    assert runs["average_cost"].tolist() == approx((runs["num_nodes"] + 1) / 2) and study.code_version is None
    assert runs["max_age"].tolist() == [5, 5]
    node = problem_of(ARQ, {"max_age": 5, "delivery_probability": 1}).model
    plan = {"env": "scheduling", "algorithms": "round-robin", "grid": {"nodes": [[node] * 2, [node] * 3]}}
    assert sweep(plan, study.out).reused == 2


SCRIPT = """
import dataclasses, sys
import numpy as np
import freshma

@freshma.compiled
def wear(state, repair, p, chance, tally):
    tally[0] += p.costs[state[0]] + repair
    state[0] = 0 if repair else min(state[0] + 1, len(p.costs) - 1)

@dataclasses.dataclass(frozen=True, kw_only=True)
class Machine(freshma.Model):
    costs: np.ndarray
    stages = (wear,)
    def fields(self): return {"wear": len(self.costs) - 1}
    def action_names(self): return ["run", "repair"]
    def rule_variants(self): return self.threshold_rules("wear")

if __name__ == "__main__":
    grid = {"costs": np.array([[0, 0, 5.0], [0, 5, 5]])}
    plan = {"env": Machine(costs=np.zeros(3)), "algorithms": ["q-learning"], "steps": 9999, "grid": grid}
    print([freshma.sweep(plan, sys.argv[1], workers=count, code_version="v1").ran for count in (2, 1)])
"""


def test_a_model_from_a_script_runs_on_workers_and_its_report_needs_no_code(tmp_path):
    (tmp_path / "machine.py").write_text(SCRIPT)
    assert python(tmp_path / "machine.py", tmp_path / "out").strip() == "[2, 0]"
    runs = load_results(tmp_path / "out")
    assert runs["costs"].tolist() == [[0, 0, 5], [0, 5, 5]] and runs["optimum"].tolist() == approx([0.5, 1])
    freshma_json("report", tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert page.count("In words: optimal") == page.count("In words: q-learning") == 2 and "not tuned" not in page


def test_the_interquartile_mean_ignores_both_tails():
    mean, (low, high) = interquartile_mean(np.array([0.0, 1, 2, 3]), np.array([4.0, 5, 6, 1000]))
    assert mean == 3.5 and low < mean < high


def test_a_damaged_result_is_named(tmp_path):
    study = benchmark(tmp_path, "fixed", TASK.id)
    (path,) = stored(study.out)
    path.write_text(path.read_text()[:100])
    with pytest.raises(FreshmaError, match=f"{path.name} is damaged"):
        load_results(tmp_path)
