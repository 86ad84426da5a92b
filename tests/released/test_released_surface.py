"""Programs that were written against a release keep working, and what they pickled still opens.

released_names.json and the sample of pickles were written by the release that they name.
"""

import importlib
import inspect
import json
import pickle
import pkgutil

import gymnasium as gym
import numpy as np
import pytest
import typer
from pytest import approx

import freshma
from freshma_cli.app import app
from support import ROOT, freshma_json

RELEASED = json.loads((ROOT / "tests/released_names.json").read_text("utf-8"))
PICKLED = pickle.loads((ROOT / "tests/samples/pickles-e74544c.pickle").read_bytes())


def test_every_name_and_id_is_still_there():
    assert set(RELEASED["names"]) <= set(freshma.__all__) and set(RELEASED["ids"]) <= set(gym.registry)


@pytest.mark.parametrize("name", RELEASED["model_modules"])
def test_a_models_module_imports_under_its_former_name(name):
    former = importlib.import_module(f"freshma_env.models.{name}")
    assert former.__name__.endswith(f".{name}") and former is pkgutil.resolve_name(f"{former.__name__}:")


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_a_function_keeps_its_arguments(name):
    positional, keywords = RELEASED["functions"][name].values()
    signature = inspect.signature(getattr(freshma, name))
    assert list(signature.parameters)[: len(positional)] == positional
    signature.bind(*positional, **dict.fromkeys(keywords))


@pytest.mark.parametrize("name", RELEASED["classes"])
def test_an_exported_class_keeps_its_attributes_and_hooks(name):
    exported = getattr(freshma, name)
    declared = {key for parent in exported.__mro__ for key in inspect.get_annotations(parent)}
    assert not RELEASED["classes"][name].keys() - {*dir(exported), *declared}
    for method, parameters in RELEASED["classes"][name].items():
        if parameters is not None:
            assert list(inspect.signature(getattr(exported, method)).parameters)[: len(parameters)] == parameters


@pytest.mark.parametrize("name", RELEASED["constants"])
def test_a_built_in_model_keeps_its_constants(name):
    constants = getattr(freshma, name)(**{"reservation_bandwidth": 0.5} if name == "FD" else {}).constants()
    for key, value in RELEASED["constants"][name].items():
        assert constants[key] == approx(np.array(value)), key


def test_every_command_keeps_its_flags():
    commands = typer.main.get_command(app).commands
    for name, flags in RELEASED["flags"].items():
        assert set(flags) <= {flag for option in commands[name].params for flag in option.opts + option.secondary_opts}


@pytest.mark.parametrize("line", RELEASED["json_keys"])
def test_a_command_keeps_its_json_keys(line, in_empty_folder):
    printed = freshma_json(*line.split())
    for outer, _, inner in (key.partition(".") for key in RELEASED["json_keys"][line].split()):
        value = printed[outer]
        assert not inner or inner in (value[0] if isinstance(value, list) else value), (outer, inner)


@pytest.mark.parametrize("name", PICKLED["policies"])
def test_a_pickled_policy_acts_as_it_did(name):
    sample = PICKLED["policies"][name]
    policy, env = pickle.loads(sample["pickle"]), gym.make(sample["env_id"], **sample["parameters"])
    seen, memory = env.reset(seed=0)[0], None
    for step, expected in enumerate(sample["actions"]):
        action, memory = policy.predict(seen, state=memory, episode_start=np.array([step == 0]), deterministic=True)
        assert action == expected
        seen = env.step(expected)[0]


@pytest.mark.parametrize("name", PICKLED["environments"])
def test_a_pickled_environment_goes_on_as_it_did(name):
    sample = PICKLED["environments"][name]
    env = pickle.loads(sample["pickle"])
    action = np.ones(env.action_space.shape, int)
    assert np.array_equal([env.step(action)[1] for _ in sample["rewards"]], sample["rewards"])


@pytest.mark.parametrize("name", PICKLED["results"])
def test_a_pickled_result_keeps_its_numbers(name):
    sample = PICKLED["results"][name]
    now = json.loads(json.dumps(pickle.loads(sample["pickle"]).to_json()))
    assert {key: now[key] for key in sample["json"]} == sample["json"]
