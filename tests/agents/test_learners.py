"""The parts of the learners: the rollout buffer, exploring starts, masks, memory and the network for many nodes."""

import collections
import dataclasses

import gymnasium as gym
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from sb3_contrib import MaskablePPO

from freshma_agents import load_agent, make_vec_env, train
from freshma_agents.learners.actor_critic import ActorCritic
from freshma_agents.learners.critic import Critic
from freshma_agents.learners.layers import NodeScores
from freshma_agents.learners.preparation import Preparation
from freshma_agents.learners.rollout_buffer import TRANSITION, RolloutBuffer, average_reward, sum_td_errors
from freshma_agents.learners.sb3_trainer import SB3Trainer
from freshma_agents.learners.scaling import RankScaling
from freshma_agents.learners.settings import settings_for
from freshma_env import ARQ, Fading, FreshmaError, FreshmaWarning, Harvesting, Model, Scheduling, compiled, register
from freshma_env.problem import problem_of
from freshma_planners import build_kernel, evaluate, solve
from freshma_planners.kernel import space_of
from support import ALOHA, POLLING, ROOT, SMALL, TD, XD

MENU = "test/Menu-v0"
# A run of any length has about 48 rollouts, so their length decides the time that a short one takes.
SHORT_ROLLOUTS = {"n_steps": 8}


@compiled
def _order(state, action, p, chance, tally):
    tally[0] += 4 - action
    state[0] = 1 - state[0]


@compiled
def _on_offer(state, action, p):
    return state[0] == 0 or action < 2


@dataclasses.dataclass(frozen=True, kw_only=True)
class Menu(Model):
    """The actions cost 4, 3 and 2, and the last is forbidden at every other step: the optimum is 2.5.

    A built-in mask allows one action or all, so there a policy acts the same with or without it.
    """

    stages = (_order,)
    allowed = _on_offer

    def fields(self):
        return {"turn": 1}

    def action_names(self):
        return ["dear", "fair", "cheap"]


register(MENU, Menu)


def test_a_plain_masked_model_is_evaluated_with_its_masks():
    envs = make_vec_env(MENU, 4)
    model = MaskablePPO("MlpPolicy", envs, seed=0)
    model.policy.action_net.bias.data = torch.tensor([0.0, 5.0, 10.0])
    assert evaluate(envs, model).average_cost == approx(2.5)
    # Without its masks it asks for the forbidden action, and gets the dearest.
    assert evaluate(envs, lambda seen: model.predict(seen, deterministic=True)[0]).average_cost == approx(3.0)


@pytest.mark.parametrize("algorithm", ["actor-critic", "maskable-ppo", "q-learning"])
def test_an_agent_keeps_to_the_masks_that_it_is_given(algorithm):
    agent, kernel = train(MENU, algorithm, steps=2048, checkpoints=0), build_kernel(MENU)
    assert evaluate(MENU, agent).average_cost == approx(2.5, abs=0.01)
    masks = np.array([[1, 1, 0], [0, 1, 1]], bool)
    probabilities = agent.action_probabilities(kernel.features, masks)
    assert probabilities.sum(axis=1) == approx(1) and probabilities[~masks] == approx(0)
    assert masks[[0, 1], agent.predict(kernel.features, deterministic=False, action_masks=masks)[0]].all()
    single, batch = (agent.action_probabilities(kernel.features[rows], masks[rows]) for rows in (0, [0]))
    assert np.array_equal(single, batch[0])


def test_a_q_learner_predicts_what_is_scored():
    agent = load_agent(ROOT / "tests" / "samples" / "format-1" / "q-learning.npz")
    kernel = build_kernel(agent.problem)
    actions = agent.predict(kernel.features, action_masks=kernel.masks)[0]
    assert agent.randomised and kernel.masks[np.arange(len(actions)), actions].all()
    probabilities = agent.action_probabilities(kernel.features, kernel.masks)
    assert evaluate(agent.problem, probabilities).average_cost == approx(evaluate(agent.problem, agent).average_cost)
    rarest = probabilities.max(axis=1).argmin()
    drawn = agent.predict(np.tile(kernel.features[rarest], (20_000, 1)))[0]
    assert probabilities[rarest].max() < 0.9
    assert np.bincount(drawn, minlength=kernel.num_actions) / 20_000 == approx(probabilities[rarest], abs=0.025)


@given(st.integers(0, 10**6), st.integers(1, 5), st.integers(2, 9), st.integers(1, 30))
def test_rollouts_hold_the_transitions_that_a_plain_log_finds(seed, copies, steps, most):
    generator, rollout = np.random.default_rng(seed), RolloutBuffer(copies, 2, 3, steps, most)
    expected, found, open_transitions = [], [], {}
    for _ in range(40):
        features = generator.integers(3, size=(copies, 2)).astype(np.float32)
        masks, rewards = generator.integers(2, size=(copies, 3), dtype=np.int8), generator.integers(9, size=copies)
        draws = generator.random(copies, np.float32)
        actions = rollout.choose(features, masks, rewards * 1.0, draws, lambda _, on: on / on.sum(1, keepdims=True))
        for copy in range(copies):
            seen, transition = (*features[copy], *masks[copy]), open_transitions.get(copy)
            if transition:
                transition[-2:] = transition[-2] + rewards[copy], transition[-1] + 1
            if masks[copy].sum() > 1:
                assert actions[copy] == np.flatnonzero(masks[copy])[int(draws[copy] * masks[copy].sum())]
                expected += [(copy, *transition, seen)] if transition else []
                open_transitions[copy] = [seen, actions[copy], 0, 0]
        if generator.random() < 0.1:
            rollout.truncate(slice(1))
            open_transitions.pop(0, None)
        if rollout.full:
            known, allowed, _, transitions = rollout.contents()
            rows = [tuple(row) for row in np.hstack([known, allowed])]
            found += [
                (m["copy"], rows[m["source"]], m["action"], m["reward"], m["steps"], rows[m["target"]])
                for m in transitions
            ]
            assert len(set(rows)) == len(rows) and found == expected
            rollout.reset()
    assert found == expected[: len(found)]


def test_the_first_rollouts_are_short_and_grow_to_the_full_length():
    rollout, lengths = RolloutBuffer(1, 1, 2, 64, 10**4), [0]
    for _ in range(1000):
        rollout.choose(
            np.zeros((1, 1), np.float32),
            np.ones((1, 2), np.int8),
            np.zeros(1),
            np.zeros(1, np.float32),
            lambda _, on: on / 2,
        )
        lengths[-1] += 1
        if rollout.full:
            rollout.reset()
            lengths.append(0)
    assert lengths[:8] == [8] * 8 and lengths[:-1] == sorted(lengths[:-1]) and max(lengths) == lengths[-2] == 64


@pytest.mark.parametrize("tangent", [True, False])
def test_only_tangent_targets_rest_at_the_mean_of_long_tailed_returns(tangent):
    critic = Critic(problem_of(XD), settings_for("actor-critic", {"tangent_targets": tangent, "value_unit": 1}), None)
    critic.typical_cost = 1.0
    # The first row is the median. The others are one view, whose returns have the mean −10 that it is valued at.
    returns, values = np.array([0.0, -22, -6, -6, -6]), np.array([0.0, -10, -10, -10, -10])
    fitted = np.sinh(critic.targets(values, returns, np.array([9, 1, 1, 1, 1]))[1:].mean().item())
    assert fitted == approx(-10 if tangent else -((22 * 6**3) ** 0.25), rel=0.01)


def test_an_actor_whose_critic_saw_the_reward_acts_on_its_view_alone(tmp_path):
    env = gym.make(ALOHA, observation="receiver")
    agent = train(env, "actor-critic", steps=256, checkpoints=0)
    assert agent.settings["critic_sees_reward"]
    seen = np.random.default_rng(0).random((5, *env.observation_space.shape), np.float32)
    probabilities = agent.action_probabilities(seen)
    assert probabilities.std() > 0 and np.array_equal(
        load_agent(agent.save(tmp_path)).action_probabilities(seen), probabilities
    )
    with pytest.raises(FreshmaError, match="critic_sees_reward needs network='plain'"):
        train(POLLING, "actor-critic", settings={"network": "nodes", "critic_sees_reward": True})


def test_summed_errors_are_sums_of_lambda_returns():
    # (source, target, action, steps, reward, copy, follows): copy 0 is moved before its third transition.
    listed = [(0, 1, 1, 2, -3, 0, 0), (1, 1, 0, 1, -1, 1, 0), (1, 0, 0, 1, -2, 0, 1), (0, 0, 1, 1, -6, 0, 0)]
    transitions, values = np.array(listed, TRANSITION), np.array([0.0, -4.0])
    assert average_reward(transitions, values, 1.0, 0) == approx(-12 / 5) and average_reward(
        transitions, values, 1.0, 1
    ) == approx(-1)
    # With ρ = −2 the single errors are −3, 1, 4 and −4.
    visits, advantages, errors, sizes = sum_td_errors(transitions, values, 1.0, -2.0, (0.5, 1.0), (2, 2, 2))
    assert visits.tolist() == [[0, 2], [2, 0]] and advantages.tolist() == [[0, -3 + 0.5 * 4 - 4], [5, 0]]
    assert errors.tolist() == [-3 + 4 - 4, 5] and sizes.tolist() == [7, 5]


def test_a_long_wait_without_a_choice_is_split_into_single_steps():
    rollout, longest = RolloutBuffer(1, 1, 2, 64, 10**4), []
    for step in range(400):
        masks = np.array([[1, step % 40 == 0]], np.int8)
        seen, draws = np.zeros((1, 1), np.float32), np.zeros(1, np.float32)
        rollout.choose(seen, masks, np.zeros(1), draws, lambda _, on: on / on.sum())
        if rollout.full:
            longest.append(rollout.contents()[3]["steps"].max(initial=0))
            rollout.reset()
    assert max(longest) > 16 and set(longest[5:]) == {1}


def test_a_rare_success_weighs_as_much_as_its_common_failures():
    problem, settings = problem_of(ARQ()), settings_for("actor-critic", {"sweeps": 1, "num_envs": 4})
    learner = ActorCritic(problem, settings, 0, Preparation(problem, 0, 0))
    learner.critic.typical_cost = 1.0
    # Four observations wait 30 times for nothing, and send once. One of them gains 300, and the others lose 100.
    waits = [(seen, seen, 0, 1, 0, 0, 0) for seen in range(4)] * 30
    sends = [(seen, seen, 1, 1, reward, 0, 0) for seen, reward in enumerate([300, -100, -100, -100])]
    transitions = np.array(waits + sends, TRANSITION)
    advantages = learner._estimate_advantages(np.zeros(4), np.tile([0.97, 0.03], (4, 1)), transitions)[2]
    assert advantages[0, 1] > 0 and advantages[0, 1] == approx(-advantages[1:, 1].sum())


@pytest.mark.parametrize("cap", [20, 800])
def test_ranks_are_the_same_however_a_feature_is_written(cap):
    ages = np.arange(cap + 1.0)
    features = np.stack([ages / cap, np.log1p(ages), 7 - 1000 * ages], axis=1).astype(np.float32)
    scaling = RankScaling(3, gain=1.0)
    scaling.fit(features)
    plain, logarithmic, reversed_ = scaling(torch.from_numpy(features)).view(-1, 3, 2).permute(1, 0, 2).numpy()
    assert logarithmic == approx(plain, abs=0.01) and reversed_ == approx(plain, abs=1e-5)
    # A wide cap does not squeeze the small ages together.
    assert (np.diff(plain, axis=0) > 0).all() and plain[10, 0] - plain[5, 0] > 0.15


@pytest.mark.parametrize("algorithm, steps", [("actor-critic", 32_768), ("ppo", 4096)])
def test_the_unit_of_the_cost_does_not_matter(algorithm, steps):
    models = [ARQ(max_age=800, cost_weight=unit, price=20 * unit) for unit in (1, 2**-20)]
    agents = [train(model, algorithm, steps=steps, checkpoints=0, settings=SHORT_ROLLOUTS) for model in models]
    first, second = (agent.action_probabilities(build_kernel(models[0]).features) for agent in agents)
    assert first[:, 1].std() > 0.01 and first == approx(second, abs=1e-3)


def test_the_actor_critic_finds_a_threshold_far_below_a_wide_cap():
    model = ARQ(max_age=800, price=20)
    agent = train(model, "actor-critic", steps=500_000, checkpoints=0, settings=SHORT_ROLLOUTS)
    assert agent.exploring_starts == agent.summary()["exploring_starts"] == 0.2
    assert evaluate(model, agent).average_cost < 1.01 * solve(model).average_cost


def test_no_learner_reads_a_hidden_field_in_silence():
    problem = problem_of(Fading(channel_seen=False, max_age=8))
    with pytest.warns(FreshmaWarning, match="sees the whole state"):
        table = train(problem, "q-learning", steps=2048, checkpoints=0)
    assert "reads more of the state" in evaluate(problem, table).notes[0]
    # A list of all states would tell that the channel is as often bad as good, whatever the age.
    ages, bad = Preparation(problem, 0, 200_000).states_to_start_from.T
    assert bad[ages == 1].mean() < 0.35
    agent = train(problem.observed_as("index"), "actor-critic", steps=128, checkpoints=0)
    assert agent.exploring_starts == 0 and agent.action_probabilities([0.5]).shape == (2,)


def test_without_chosen_resets_the_actor_critic_beats_the_best_rule_and_knows_the_way_out_of_a_trap():
    task = "freshma/TD-Frame4-v0"
    agent = train(task, "actor-critic", steps=1_000_000, checkpoints=0, settings={"exploring_starts": 0})
    assert evaluate(task, agent).average_cost < 1.06 * solve(task).average_cost
    assert agent.exploring_starts == agent.summary()["exploring_starts"] == 0


def test_start_states_are_reachable_also_where_they_cannot_be_listed():
    problem = problem_of(TD, SMALL[TD])
    space = space_of(problem)
    assert np.array_equal(Preparation(problem, 0, 0).states_to_start_from, space.states)
    sampled = Preparation(dataclasses.replace(problem, max_states=10), 0, 10**6).states_to_start_from
    numbers = space.index_of(sampled)
    assert (numbers >= 0).all() and len(set(numbers)) < len(numbers)
    assert sampled.max(axis=0).tolist() == space.states.max(axis=0).tolist()


def test_explorers_are_moved_with_a_truncation_and_left_out_of_the_mean_cost():
    problem = problem_of(XD, {**SMALL[XD], "arrival_rate": 1e-9})
    settings = settings_for("ppo", {"num_envs": 64, "exploring_starts": 0.25, "exploring_steps": 3})
    envs, ended = SB3Trainer(problem, "ppo", settings, 0, Preparation(problem, 0, 0), None).env, collections.Counter()
    empty = envs.reset()
    for step in range(1, 7):
        observations, _, dones, infos = envs.step(np.zeros(64, int))
        ended.update((step, copy) for copy in np.flatnonzero(dones) if infos[copy]["TimeLimit.truncated"])
        if step == 3:
            assert np.array_equal(infos[0]["terminal_observation"], empty[0])
    assert set(ended) == {(step, copy) for step in (3, 6) for copy in range(16)}
    assert observations[:16].any(axis=1).mean() > 0.8 and not observations[16:].any() and envs.mean_cost == 0


def test_a_recurrent_agent_carries_its_memory_and_reloads_the_same(tmp_path):
    env = gym.make(ALOHA, observation="receiver")
    agent = train(env, "recurrent-ppo", steps=1024, checkpoints=0)
    seen = np.random.default_rng(0).random((5, *env.observation_space.shape), np.float32)
    memories = []
    for each in (agent, load_agent(agent.save(tmp_path), env)):
        first = each.predict(seen)[1]
        second = each.predict(seen, first, episode_start=np.arange(5) == 0)[1]
        assert np.allclose(first[0][:, 0], second[0][:, 0]) and not np.allclose(first[0][:, 1], second[0][:, 1])
        memories.append(second[0])
    assert np.array_equal(*memories)
    with pytest.raises(FreshmaError, match="memory"):
        agent.action_probabilities(seen)


def test_nodes_are_scored_with_the_same_weights():
    layers = NodeScores(problem_of(POLLING, {"num_nodes": 5}).model, 8)
    torch.nn.init.zeros_(layers.place.weight)
    features, order = torch.rand(2000, 17, generator=torch.Generator().manual_seed(0)), [3, 0, 4, 1, 2]
    shuffled = torch.cat([features[:, :2], features[:, 2:].view(-1, 5, 3)[:, order].flatten(1)], dim=1)
    assert torch.allclose(layers(shuffled), layers(features)[:, order], atol=1e-6)
    assert not torch.allclose(layers(shuffled), layers(features), atol=1e-6)


@pytest.mark.parametrize("algorithm", ["actor-critic", "ppo"])
def test_the_network_for_nodes_learns_to_poll_and_reloads_the_same(algorithm, tmp_path):
    env = gym.make(POLLING, num_nodes=3, arrival_rate=0.4, max_age=4, packet_size=1)
    agent = train(env, algorithm, steps=25_000, checkpoints=0, settings={"network": "nodes"})
    learned = evaluate(env, agent).average_cost
    assert learned < 1.03 * solve(env).average_cost
    assert evaluate(env, load_agent(agent.save(tmp_path))).average_cost == learned
    with pytest.raises(FreshmaError, match="an action for each node"):
        train(XD, algorithm, settings={"network": "nodes"})


def test_nodes_of_mixed_classes_share_the_weights_of_their_common_features():
    model = Scheduling([ARQ(), Fading(), Harvesting(), Fading()], channels=2)
    layers, names = NodeScores(model, 8), model.feature_names()
    torch.nn.init.zeros_(layers.place.weight)
    features = torch.full((2, len(names)), 0.5)
    features[:, [names.index(name) for name in ("bad_channel_1", "bad_channel_3", "battery_2")]] = 0.0
    features[1, names.index("bad_channel_3")] = 1.0
    alike, changed = layers(features).detach().numpy()
    assert alike[:4] == approx(alike[0]) and alike[4] == 0
    assert (alike != changed).tolist() == [False, False, False, True, False]


def test_the_network_for_nodes_learns_to_schedule_mixed_classes():
    model = Scheduling([ARQ(max_age=8), Fading(max_age=8), Harvesting(max_age=8, battery_size=1)])
    settings = {"network": "nodes", "num_envs": 128, "n_steps": 16, "gae_lambda": 0.8}
    agent = train(model, "actor-critic", steps=100_000, checkpoints=0, settings=settings)
    optimum, in_turn = solve(model).average_cost, evaluate(model, "round-robin").average_cost
    assert evaluate(model, agent).average_cost - optimum < 0.5 * (in_turn - optimum)


def test_training_warns_of_the_wrappers_that_it_skips():
    env = gym.wrappers.NormalizeObservation(gym.make(XD, **SMALL[XD]))
    with pytest.warns(FreshmaWarning, match="NormalizeObservation are skipped"):
        train(env, "q-learning", steps=1024, checkpoints=0)
