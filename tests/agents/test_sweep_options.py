"""A sweep's criteria, effort and grids of settings, and a cluster that loses its workers."""

import dataclasses
import os
import subprocess
import sys
from unittest import mock

import pytest
from distributed import LocalCluster
from pytest import approx

import freshma
from freshma import FreshmaError, FreshmaWarning, load_results, sweep
from freshma_agents.studies import effort, workers
from freshma_agents.studies.sweep_file import listed
from support import ARQ, FADING

PRICED = 'env = "fading"\nalgorithms = ["optimal", "threshold:3"]\n{top}\n[parameters]\nprice = 4\n{tables}'


def swept(folder, top="", tables=""):
    path = folder / "grid.toml"
    path.write_text(PRICED.format(top=top, tables=tables))
    return sweep(path)


@pytest.mark.parametrize(
    "top, tables",
    [
        ("horizon = 20\nstart = [{}, {age = 10, bad_channel = 1}]", ""),
        ("", "horizon = '20'\n[grid]\nstart = [{age = 0}, {age = 10, bad_channel = 1}]"),
    ],
)
def test_a_sweep_takes_a_horizon_and_starts(tmp_path, top, tables):
    runs = load_results(swept(tmp_path, top, tables).out)
    best, rule = (runs[runs["algorithm"] == name] for name in ("optimal", "threshold:3"))
    assert best["total_cost"].tolist() == rule["optimum"].tolist() == approx([76.770307, 152.599059])
    assert rule["gap"].tolist() == approx((rule["total_cost"] / rule["optimum"] - 1).tolist())


def test_runs_under_another_criterion_are_not_reused(tmp_path):
    assert [swept(tmp_path, top).ran for top in ("", "discount = 0.95", "start.age = [0, 5]", "")] == [2, 2, 2, 0]
    runs = load_results(tmp_path / "grid-results").query("algorithm == 'optimal'")
    assert runs["discounted_cost"].dropna().tolist() == approx([85.382488])


@pytest.mark.parametrize(
    "top, tables, message",
    [
        ("horizon = 5", "horizon = 6", "horizon is given twice"),
        ("horizon = 5", "[budgets]\ntransmissions = 0.3", "with a horizon"),
        ("start = 3", "", "start.age = 10"),
        ("start.agee = 3", "", "Did you mean 'age'"),
        ("simulation_steps = 0", "", "simulation_steps=0"),
        ("", "[bracket]\nsecond = 5", r"\[bracket\]: .*Did you mean 'seconds'"),
        ("", "[settings.optimal]\nx = 1", "Only a learner or an algorithm of your own"),
        ("steps = 200,000", "", "as in 200000,"),
        ("steps = 1,000,000 # many", "", "as in 1000000,"),
    ],
)
def test_a_mistake_is_named_before_any_work(tmp_path, top, tables, message):
    with pytest.raises(FreshmaError, match=message):
        swept(tmp_path, top, tables)
    assert not (tmp_path / "grid-results").exists()


@pytest.mark.parametrize("log", [False, True])
@pytest.mark.parametrize("first, last", [(0.999999, 0.9999999), (0.1234567, 0.7), (1e6 + 0.5, 1e6 + 1)])
def test_a_range_with_a_count_keeps_its_ends_and_its_count(first, last, log):
    values = listed({"p": {"from": first, "to": last, "count": 10, "log": log}}, "p", 100)
    assert (values[0], values[-1], len(set(values))) == (first, last, 10)


def test_a_third_of_a_span_stays_short():
    assert listed({"p": {"from": 0, "to": 1, "count": 4}}, "p", 100) == [0, 0.333333, 0.666667, 1]


def test_an_algorithm_of_ones_own_gets_a_grid_of_settings(tmp_path):
    def tuned(env, seed, steps, age=1, layers=(8,)):
        calls.append((age, list(layers)))
        return f"threshold:{age}"

    calls, settings = [], {"tuned": {"age": {"from": 2, "to": 3}, "layers": [4, 4]}}
    plan = {"env": ARQ, "algorithms": [tuned], "settings": settings}
    assert [sweep(plan, tmp_path, code_version="v1").ran for _ in range(2)] == [2, 0]
    assert calls == [(2, [4, 4]), (3, [4, 4])] and load_results(tmp_path)["variant"].nunique() == 2
    for wrong, message in (({"agee": 1}, "Did you mean 'age'"), ({"seed": 1}, "itself gives"), ({"age": max}, "store")):
        with pytest.raises(FreshmaError, match=message):
            sweep({**plan, "settings": {"tuned": wrong}}, tmp_path)


def test_a_learner_gets_a_grid_of_settings(tmp_path):
    plan = {"env": ARQ, "algorithms": "q-learning", "steps": 999}
    runs = load_results(sweep({**plan, "settings": {"q-learning": {"exploration": [0.1, 0.3]}}}, tmp_path).out)
    assert [settings["exploration"] for settings in runs["settings"]] == [0.1, 0.3]


def test_a_sweep_brackets_again_when_the_effort_changes(tmp_path, short_simulations):
    plan = {"env": FADING, "algorithms": "threshold:3", "parameters": {"channel_seen": False, "max_age": 4}}
    with mock.patch.object(effort, "bracket", wraps=effort.bracket) as bracket:
        studies = [sweep({**plan, "bracket": {"width": width, "seconds": "9"}}, tmp_path) for width in (1, 1, 0.5)]
    assert [(call.kwargs["width"], call.kwargs["seconds"]) for call in bracket.call_args_list] == [(1, 9), (0.5, 9)]
    assert [study.ran for study in studies] == [1, 0, 0]


def test_a_sweep_sets_the_length_of_its_simulations(tmp_path, short_simulations):
    plan = {"env": ARQ, "algorithms": "random", "parameters": {"max_states": 2, "max_age": 3}}
    runs = [sweep({**plan, "simulation_steps": steps}, tmp_path / steps).records[0] for steps in ("20k", "2M")]
    rough, fine = (high - low for low, high in (run["figures"]["intervals"]["average_cost"] for run in runs))
    assert rough > 3 * fine


def test_a_models_parameters_and_measures_may_have_the_names_of_keys_and_columns(tmp_path):
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Counted(freshma.ARQ):
        steps: int = freshma.integer(1, "like a key of the file")
        horizon: int = freshma.integer(1, "like a part of the criterion")

    measures = dict.fromkeys(("price", "error", "optimum"), lambda state, action: 0 * action + 0.25)
    fixed = {"steps": 7, "horizon": 8, "price": 2, "measures": measures}
    sweep({"env": Counted(), "algorithms": "optimal", "horizon": 3, "parameters": fixed}, tmp_path)
    (run,) = load_results(tmp_path).itertuples()
    assert (run.parameter_steps, run.parameter_horizon, run.horizon, run.price, run.status) == (7, 8, 3, 2, "done")
    assert (run.mean_price, run.mean_error, run.mean_optimum) == approx([0.25] * 3)


def test_a_sweep_builds_a_random_access_network(tmp_path):
    fixed = {"node": "arq", "max_age": 12, "delivery_probability": [0.9, 0.7, 0.5]}
    plan = {"env": "randomaccess", "algorithms": "threshold-aloha:3,0.5", "parameters": fixed}
    plan |= {"grid": {"reception": [[1], [1, 0.5, 0.2]]}, "bracket": {"seconds": 0.1}}
    assert load_results(sweep(plan, tmp_path).out)["average_cost"].tolist() == approx([6.703797, 4.572073])


def test_a_sweep_ends_when_its_cluster_has_lost_the_last_worker(tmp_path, monkeypatch):
    def dies_on_seed_one(env, seed, steps):
        return os._exit(9) if seed == 1 else "threshold:1"

    monkeypatch.setattr(workers, "SECONDS_UNTIL_WARNING", 0.0)
    monkeypatch.setattr(workers, "SECONDS_UNTIL_GIVING_UP", 2.0)
    plan, loopback = {"env": ARQ, "algorithms": [dies_on_seed_one]}, ["--host", "127.0.0.1", "--no-dashboard"]
    with LocalCluster(n_workers=0, processes=False, protocol="tcp://", host="127.0.0.1", dashboard_address=None) as far:
        running = {"scheduler": far.scheduler_address, "code_version": "v1"}
        # With no nanny, nothing starts it again.
        command = ["-m", "distributed.cli.dask_worker", far.scheduler_address, "--no-nanny", "--nthreads=1", *loopback]
        with subprocess.Popen([sys.executable, *command], cwd=tmp_path) as worker:
            try:
                with pytest.warns(FreshmaWarning, match="has no worker"):
                    assert sweep({**plan, "seeds": [0]}, tmp_path / "out", **running).ran == 1
                    with pytest.raises(FreshmaError, match=r"last worker is gone.* finished runs are stored"):
                        sweep({**plan, "seeds": [0, 1]}, tmp_path / "out", **running)
            finally:
                worker.kill()
    assert load_results(tmp_path / "out")["seed"].tolist() == [0]
