"""Let every node run one learned policy, and compare it with the schemes that nodes could run, and the bound."""

import argparse
import itertools
import warnings

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.buffers import RolloutBuffer
from stable_baselines3.common.vec_env import VecEnv

import freshma
from freshma_env.multiagent import NodeBatch, parallel_env

NETWORK = {"num_nodes": 4, "arrival_rate": 0.3, "packet_size": 3, "max_age": 12}
NODES = NETWORK["num_nodes"]
OTHERS = (np.arange(NODES)[:, None] + np.arange(1, NODES)) % NODES
# In training, the critic also sees the `age` and `waiting` of every other node. The policy never does.
CRITIC_ONLY = 2 * (NODES - 1)


def with_others(seen):
    """One row for each node."""
    return np.concatenate([seen, seen[:, OTHERS, :2].reshape(-1, NODES, CRITIC_ONLY)], axis=2).reshape(
        len(seen) * NODES, -1
    )


class SharedNodes(VecEnv):
    """Each node of each network is one environment to Stable-Baselines3. It never resets."""

    render_mode = None

    def __init__(self, networks, observation):
        self.batch, self.mean_reward = NodeBatch(networks, observation=observation, **NETWORK), 0.0
        rows = spaces.Box(0.0, 1.0, (len(self.batch.feature_names) + CRITIC_ONLY,), np.float32)
        super().__init__(networks * NODES, rows, self.batch.action_space)

    def reset(self):
        return with_others(self.batch.reset(self._seeds[0]))

    def step_async(self, actions):
        self.actions = actions.reshape(-1, NODES)

    def step_wait(self):
        seen, rewards = self.batch.step(self.actions)
        self.mean_reward += 0.01 * (rewards.mean() - self.mean_reward)
        centred = np.repeat(0.05 * (rewards - self.mean_reward), NODES)
        return with_others(seen), centred, np.zeros(self.num_envs, bool), [{}] * self.num_envs

    def get_attr(self, name, indices=None):
        return [getattr(self, name)] * self.num_envs

    def env_is_wrapped(self, wrapper_class, indices=None):
        return [False] * self.num_envs

    def close(self):
        pass

    set_attr = env_method = None


class Choices(RolloutBuffer):
    """Trains on the steps in which a node has a packet and the channel is free, and on a quarter of the rest."""

    def get(self, batch_size=None):
        whole = next(super().get())
        may_send = whole.observations[:, 1] * whole.observations[:, 2] > 0
        kept = torch.nonzero(may_send | (torch.rand(len(may_send)) < 0.25)).ravel()
        for places in kept.tensor_split(len(kept) // batch_size + 1):
            yield type(whole)(*(column[places] for column in whole))


class Spread(torch.nn.Module):
    """Centres and scales a row. A gain of zero hides a column."""

    def __init__(self, gains):
        super().__init__()
        self.gains = torch.tensor(gains, dtype=torch.float32)

    def forward(self, rows):
        return (rows - 0.25) * self.gains


def score(sending_probability, slots, seed, observation="local"):
    """The average AoII and its 95% margin, over 256 networks after a warm-up."""
    batch, generator = NodeBatch(256, observation=observation, **NETWORK), np.random.default_rng([seed, 1])
    seen, total = batch.reset(seed), 0.0
    for slot in range(-100, slots):
        seen, rewards = batch.step(generator.random(seen.shape[:2]) < sending_probability(seen))
        total -= rewards * (slot >= 0) / slots
    return total.mean(), 1.97 * total.std(ddof=1) / np.sqrt(len(total))


def aloha(threshold, probability):
    return lambda seen: probability * (np.rint(seen[..., 0] * NETWORK["max_age"]) >= threshold)


def train(steps, seed, observation):
    torch.set_num_threads(1)
    nodes = SharedNodes(256, observation)
    model = PPO(
        "MlpPolicy",
        nodes,
        learning_rate=lambda left: 5e-3 * max(left, 0),
        n_steps=32,
        batch_size=512,
        rollout_buffer_class=Choices,
        policy_kwargs={"net_arch": [64, 64], "activation_fn": torch.nn.ReLU, "share_features_extractor": False},
        n_epochs=2,
        gamma=0.95,
        gae_lambda=0.5,
        seed=seed,
        device="cpu",
    )
    # Neighbouring ages and turns call for different choices.
    own = [{"age": 9, "turns_to_go": 6}.get(name, 3) for name in nodes.batch.feature_names]
    model.policy.pi_features_extractor = Spread(own + [0] * CRITIC_ONLY)
    model.policy.vf_features_extractor = Spread(own + own[:2] * (NODES - 1))

    def lower_entropy(*_):
        model.ent_coef = 0.025 * max(1 - model.num_timesteps / steps, 0)
        return True

    return model.learn(steps, callback=lower_entropy)


def learned(model):
    def sending_probability(seen):
        rows = torch.nn.functional.pad(torch.as_tensor(seen), (0, CRITIC_ONLY)).flatten(0, -2)
        with torch.no_grad():
            probability = model.policy.get_distribution(rows).distribution.probs
        return probability[:, 1].reshape(seen.shape[:-1]).numpy()

    return sending_probability


def pairs(seen):
    """Send in your own turn, and one turn early unless the last slot was a collision.

    The owner of the turn holds back if it fell behind only in the last slot of a transmission.
    """
    success, collision, own_turn = seen[..., 5] > 0, seen[..., 6] > 0, seen[..., 11] > 0
    just_behind = success & (np.rint(seen[..., 0] * NETWORK["max_age"]) == 1)
    return (own_turn & ~just_behind) | ((np.rint(seen[..., 10] * (NODES - 1)) == 1) & ~collision)


def main(steps, seed, observation):
    # The cap is part of this problem, and the same for every scheme.
    warnings.filterwarnings("ignore", ".*ages are at max_age")
    model = train(steps, seed, observation)
    # The baselines are tuned on one seed, and everything is scored on another.
    slots = max(steps // 1500, 100)
    grid = itertools.product(range(1, NETWORK["max_age"] + 1), np.arange(2, 20) / 20)
    tuned = {setting: score(aloha(*setting), slots // 4, seed=1000)[0] for setting in grid}
    fixed, threshold = min((each for each in tuned if each[0] == 1), key=tuned.get), min(tuned, key=tuned.get)
    for name, probability in {
        f"fixed-probability Aloha, p = {fixed[1]}": aloha(*fixed),
        f"age-threshold Aloha, θ = {threshold[0]}, p = {threshold[1]}": aloha(*threshold),
        "shared PPO policy": learned(model),
        **({"shared rule, in pairs": pairs} if observation == "numbered" else {}),
    }.items():
        mean, margin = score(probability, 4 * slots, 2000, observation)
        print(f"{name:42} {mean:.3f} ± {margin:.3f}")
    # The tree's chain is large, so it is simulated. A queue lets nodes reserve while another sends.
    for name, queue in {"tree splitting": {"transmission_limit": 0}, "tree splitting with a queue": {}}.items():
        tree = freshma.simulate_network({**NETWORK, "buffer": "newest", "access": "tree", **queue}, slots=1000 * slots)
        print(f"{name:42} {tree.average_aoii:.3f} ± {tree.intervals['average_aoii'][1] - tree.average_aoii:.3f}")
    exact = {
        "round robin": freshma.evaluate("freshma/Polling-v0", "round-robin", **NETWORK),
        "best central choice of θ and m": freshma.solve("freshma/Aloha-v0", **NETWORK),
        # Only a controller that names the sender bounds every scheme that the nodes could run.
        "centralised bound (optimal polling)": freshma.solve("freshma/Polling-v0", **NETWORK),
    }
    for name, result in exact.items():
        print(f"{name:42} {result.average_cost:.3f}")

    # The same policy runs on the PettingZoo environment.
    env = parallel_env(observation=observation, **NETWORK)
    seen, costs, generator = env.reset(seed=seed)[0], [], np.random.default_rng(seed)
    while env.agents:
        sends = generator.random(NODES) < learned(model)(np.stack(list(seen.values())))
        seen, rewards, *_ = env.step(dict(zip(seen, sends.astype(int), strict=True)))
        costs.append(-rewards["node_0"])
    print(f"One PettingZoo episode of the shared policy: {np.mean(costs):.3f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=6_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--observation", choices=["numbered", "local"], default="numbered")
    main(**vars(parser.parse_args()))
