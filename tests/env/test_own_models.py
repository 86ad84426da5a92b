"""Users' models: each mistake is named, in the environment and in the kernel."""

import dataclasses
import math
import random
import re
import sys
import types

import cloudpickle
import gymnasium as gym
import numba
import numpy as np
import pytest
from numpy.random import rand
from pytest import approx

from freshma_env import FreshmaError, Model, binomial, compiled, flip, integer, pick, real, register
from freshma_env.kernel.exploring import explore
from freshma_env.modeling.checks.checking import check_class, check_model
from freshma_env.models.protocols.polling import Polling
from freshma_env.stepping.batch import Batch
from freshma_planners import build_kernel, solve
from support import ROOT

PRICE, PRICES, RATE = 1.0, np.zeros(2), 0.3
PMFS = np.array([[0.7, 0.3], [0.6, 0.3], [1.1, -0.1]])
MISTAKES = {
    1: "Stage `serve` of Queue draws with a probability of 1.2",
    2: "Stage `serve` of Queue draws with a probability of nan",
    3: "Stage `serve` of Queue draws a binomial with -1 trials",
    4: "Stage `serve` of Queue uses an index out of .* `state` has 1",
    5: "Stage `serve` of Queue uses an index out of",
    6: "Stage `serve` of Queue uses an index out of .* `tally` has 1",
    7: r"Stage `serve` of Queue made tally\[0\], the cost, inf",
    8: "Stage `serve` of Queue set queue=-1, outside the range 0 to 5",
    9: "Stage `arrive` of Queue set queue=6, outside the range 0 to 5",
    10: "Stage `arrive` of Queue picks from probabilities that sum to 0.9",
    11: r"Stage `arrive` of Queue picks with probabilities\[1\]=-0.1",
    12: "Queue.allowed forbids every action",
    13: "Queue.allowed uses an index out of",
    14: "Stage `serve` of Queue uses an index out of",
}


@numba.njit
def entry(array, place):
    return array[place]


@compiled
def serve(state, action, p, chance, tally):
    # Every mistake waits in a state that the first steps cannot reach.
    mistake = p.mistake * (state[0] == 3)
    tally[int(mistake == 6)] += state[-1] / (mistake != 7) + PRICE * action + PRICES[action]
    tally[0] += 0 * (state[(mistake == 4) - 2 * (mistake == 5)] + entry(state, int(mistake == 14)))
    success = 1.2 if mistake == 1 else math.nan if mistake == 2 else 0.5 * action
    state[0] = max(state[0] - flip(chance, success), 0) + binomial(chance, -int(mistake == 3), 0.5)
    if mistake == 8:
        state[0] = -1


@compiled
def arrive(state, p, chance, tally):
    row = (state[0] == 3) * ((p.mistake == 10) + 2 * (p.mistake == 11))
    state[0] = min(state[0] + pick(chance, p.pmf[row]), 5 + (p.mistake == 9))
    tally[0] = 0.25


@compiled
def allowed(state, action, p):
    return state[int(state[0] == 3 and p.mistake == 13)] != 3 or p.mistake != 12


@dataclasses.dataclass(frozen=True, kw_only=True)
class Queue(Model):
    mistake: int = integer(0, "which of MISTAKES to make", least=0)
    stages = (serve, arrive)
    allowed = allowed

    def fields(self):
        return {"queue": 5}

    def action_names(self):
        return ["wait", "serve"]

    def constants(self):
        # In single precision, the probabilities sum to 1 only roughly.
        return {**super().constants(), "pmf": np.vstack([[1 - RATE, RATE], PMFS[1:]]).astype(np.float32)}


QUEUE = "test/Queue-v0"
register(QUEUE, Queue)


def first_step(model):
    batch = Batch(model, 1)
    batch.restart()
    return batch.step(np.zeros(1, int))


def with_parts(**parts):
    return type("Mine", (Queue,), {"__module__": __name__, **parts})()


def test_a_sound_model_matches_its_closed_form_in_kernel_and_environment():
    ratios = [0.3 / (0.5 * 0.7), *[0.3 * 0.5 / (0.5 * 0.7)] * 4]
    weights = np.cumprod([1, *ratios])
    weights /= weights.sum()
    kernel = build_kernel(QUEUE)
    assert kernel.transitions[1].sum(axis=1) == approx(1, abs=1e-15)
    assert solve(QUEUE).average_cost == approx(weights @ np.arange(6) + PRICE * (1 - weights[0]) + 0.25, rel=1e-6)
    env = gym.make(QUEUE)
    env.reset(seed=0)
    assert -env.step(1)[1] == approx(kernel.costs[0, 1]) == PRICE + 0.25


@pytest.mark.parametrize("use", [first_step, explore])
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_mistake_at_run_time_names_its_stage(mistake, use):
    with pytest.raises(FreshmaError, match=MISTAKES[mistake]) as caught:
        use(Queue(mistake=mistake))
    assert len(str(caught.value)) < 300


def test_a_mistake_is_caught_when_it_happens_after_the_first_step(monkeypatch):
    monkeypatch.setattr(Batch, "_trial_run", lambda *arguments: None)
    env = gym.make(QUEUE, mistake=1)
    env.reset(seed=0)
    with pytest.raises(FreshmaError, match=MISTAKES[1]):
        while True:
            queue = env.unwrapped.state["queue"]
            env.step(0)
    assert queue == 3


@compiled
def noise():
    return random.random()


@numba.njit
def hidden_noise():
    return rand()  # noqa: NPY002


def plain(count):
    return count


GENERATOR = np.random.default_rng(0)


@pytest.mark.parametrize(
    "stage, message",
    [
        (compiled(lambda s, a, p, c, t: np.random.rand()), r"uses `np.random.rand`\. Draw only with flip"),  # noqa: NPY002
        (compiled(lambda s, a, p, c, t: noise()), "in its helper `noise`, uses `random.random`"),
        (compiled(lambda s, a, p, c, t: hidden_noise()), "in its helper `hidden_noise`, uses `rand`"),
        (compiled(lambda s, a, p, c, t: GENERATOR.random()), "uses `GENERATOR`"),
        (lambda s, a, p, c, t: None, "is not compiled. Put @compiled"),
        (compiled(lambda s, a, p, c, t: plain(a)), "calls `plain`, which is not compiled. Put @compiled above"),
        (arrive, r"must be a @compiled function of \(state, action, p, chance, tally\)"),
        (compiled(lambda s, a, p, c, t: np.zeros(2)[a]), "allocates"),
        (compiled(lambda s, a, p, c, t: [0.5, 0.5][a]), "allocates"),
        (compiled(lambda s, a, p, c, t: p.price), "reads p.price, which is not among its constants"),
        (compiled(lambda s, a, p, c, t: flip(0.5)), "calls a draw wrongly"),
        (compiled(lambda s, a, p, c, t: undefined), "cannot be compiled on line .*'undefined'"),  # noqa: F821
    ],
)
def test_a_stage_that_cannot_be_right_is_refused(stage, message):
    with pytest.raises(FreshmaError, match=f"Stage `.*` of Mine.* {message}") as caught:
        explore(with_parts(stages=(stage,)))
    assert len(str(caught.value)) < 300


TABLE = np.ones(3)


@numba.njit("float64(int64)", cache=True)
def declared(level):
    return TABLE[level]


@numba.njit
def tried(level, depth):
    return declared(level) if depth == 0 else tried(level, depth - 1)


@numba.extending.register_jitable
def jitable(level):
    return TABLE[level]


def test_a_helper_that_numba_compiled_before_is_checked_and_left_as_it_was():
    assert tried(np.int32(0), 1) == 1
    helpers = types.ModuleType("helpers")
    helpers.tried, before = tried, (dict(tried.targetoptions), tried.signatures)

    @compiled
    def look_up(state, action, p, chance, tally):
        tally[0] += declared(3 * (p.mistake == 1)) + helpers.tried(np.int32(3 * (p.mistake == 2)), action)
        tally[0] += jitable(3 * (p.mistake == 3))

    model = with_parts(stages=(look_up,))
    assert explore(model).tallies[0, 0] == 3
    for mistake in (1, 2, 3):
        with pytest.raises(FreshmaError, match="Stage `look_up` of Mine uses an index out of"):
            explore(dataclasses.replace(model, mistake=mistake))
    assert (tried.targetoptions, tried.signatures) == before and not declared.targetoptions.get("boundscheck")


def test_a_mask_may_not_change_the_state():
    @compiled
    def meddling(state, action, p):
        state[0] = 0
        return True

    with pytest.raises(FreshmaError, match=r"Mine\.allowed changes a read-only array"):
        first_step(with_parts(allowed=meddling))


@pytest.mark.parametrize(
    "parts, message",
    [
        ({"stages": serve}, "needs a tuple"),
        ({"fields": lambda self: {"queue": 2.5}}, "queue=2.5"),
        ({"constants": lambda self: {"pmf": [0.5, 0.5]}}, "Make it a NumPy array"),
        ({"constants": lambda self: {"generator": GENERATOR}}, "random generator"),
        ({"constants": lambda self: {"rate": GENERATOR.random()}}, "without random numbers"),
    ],
)
def test_a_malformed_class_is_refused(parts, message):
    with pytest.raises(FreshmaError, match=message):
        check_model(with_parts(**parts))


@pytest.mark.parametrize("name, value", [("price", real(1.0, "a new parameter")), ("mistake", 1)])
def test_a_parameter_outside_a_dataclass_is_refused(name, value):
    with pytest.raises(FreshmaError, match=f"`{name}`, but is not a dataclass. Put @dataclasses.dataclass"):
        check_class(type("Mine", (Queue,), {name: value}))


@pytest.mark.parametrize("use", [lambda: solve(QUEUE), lambda: first_step(Queue())])
@pytest.mark.parametrize("name, value", [("PRICE", 3.0), ("PRICES", np.ones(2)), ("entry", numba.njit(plain))])
def test_a_changed_global_is_refused(monkeypatch, use, name, value):
    solve(QUEUE)
    monkeypatch.setattr(sys.modules[__name__], name, value)
    with pytest.raises(FreshmaError, match=f"Stage `serve` of Queue reads the global `{name}`, which has changed"):
        use()


def test_changed_constants_give_a_new_kernel_and_spoil_an_old_environment(monkeypatch):
    env = gym.make(QUEUE)
    before = solve(env).average_cost
    monkeypatch.setattr(sys.modules[__name__], "RATE", 0.4)
    assert solve(QUEUE).average_cost > 1.2 * before
    with pytest.raises(FreshmaError, match=r"constants\(\)\['pmf'\] has changed"):
        solve(env)


def test_a_stage_that_was_pickled_by_value_still_compiles():
    copy = cloudpickle.loads(cloudpickle.dumps(compiled(lambda s, a, p, c, t: None)))
    assert explore(with_parts(stages=(copy,))).num_states == 1


def test_a_subclass_of_a_built_in_model_is_checked_in_the_built_in_stages():
    @dataclasses.dataclass(frozen=True, kw_only=True)
    class Narrow(Polling):
        missing: int = integer(0, "fields left out", least=0)

        def fields(self):
            return dict(list(super().fields().items())[: -self.missing or None])

    same, built_in = explore(Narrow(max_age=4)), explore(Polling(max_age=4))
    assert np.array_equal(same.keys, built_in.keys) and same.tallies == approx(built_in.tallies)
    with pytest.raises(FreshmaError, match=r"Narrow.* uses an index out of"):
        explore(Narrow(max_age=4, missing=2))


def test_a_stage_with_a_stream_of_its_own_ignores_the_first_stream():
    def queues(stream_per_stage, shift):
        batch = Batch(Queue(), 100, stream_per_stage)
        batch.seed(np.random.default_rng(0))
        batch.streams[:, 0] += shift
        batch.step(np.zeros(100, int))
        return batch.states.tolist()

    assert queues(True, 0) == queues(True, 1) and queues(False, 0) != queues(False, 1)


def test_a_stage_is_checked_behind_a_receivers_view():
    @compiled
    def noisy(state, p, chance, tally):
        tally[0] += noise()

    model = type("Noisy", (Polling,), {"__module__": __name__, "stages": (*Polling.stages, noisy)})()
    with pytest.raises(FreshmaError, match=r"Stage `noisy` .* uses `random.random`"):
        first_step(model.receiver_view())


def test_the_model_in_the_manual_has_the_optimum_that_it_states(capsys):
    code, *_ = re.findall(r"```python\n(.*?)```", (ROOT / "docs/own-protocol.md").read_text("utf-8"), re.DOTALL)
    exec(code, {"__name__": __name__})
    # Serving each packet in the step after it arrives costs rate · (1 + price).
    assert float(capsys.readouterr().out) == approx(0.9) and code.endswith("# 0.9\n")
