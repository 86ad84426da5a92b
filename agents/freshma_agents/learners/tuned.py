"""The step budgets, and the settings that differ from their defaults. docs/training.md says how they were chosen."""

import math
from collections.abc import Mapping
from typing import Any

from freshma_env.criterion import Criterion
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.problem import Problem

_XD, _TD, _FD = "freshma/XD-v0", "freshma/TD-v0", "freshma/FD-v0"
_POLLING, _ALOHA, _TREE = "freshma/Polling-v0", "freshma/Aloha-v0", "freshma/TreeSplitting-v0"
_SCHEDULING = "freshma/Scheduling-v0"
_OUR_OWN = ("actor-critic", "q-learning", "model-based")
_ANY = ""
Table = dict[str, dict[str, Any]]

# ReLU takes a fraction of tanh's time. A high entropy at first, and a low one at last, separates close actions.
_POLICY_GRADIENT = {"activation": "relu", "ent_fall": 0.7}
# Queues take hundreds of slots to repay an early reservation, so they need a long horizon. Full ones are traps.
_PPO: Table = {
    _ANY: {**_POLICY_GRADIENT, "steps": 1_000_000},
    _XD: {
        "steps": 2_000_000,
        "exploring_starts": 0.01,
        "num_envs": 256,
        "n_steps": 64,
        "batch_size": 2048,
        "input_gain": 2.0,
        "gae_lambda": 0.85,
        "ent_fall": 0.9,
    },
    _TD: {
        "steps": 3_000_000,
        "exploring_starts": 0.2,
        "exploring_steps": 64,
        "n_steps": 64,
        "batch_size": 2048,
        "n_epochs": 4,
        "learning_rate": 0.012,
        "gamma": 0.995,
        "gae_lambda": 0.6,
        "ent_coef": 0.03,
    },
    _FD: {
        "steps": 1_600_000,
        "exploring_starts": 0.05,
        "exploring_steps": 64,
        "gae_lambda": 0.4,
        "ent_coef": 0.06,
        "ent_fall": 0.9,
    },
    _POLLING: {"steps": 500_000, "gamma": 0.95},
    _TREE: {"steps": 500_000, "gamma": 0.95},
    _ALOHA: {"steps": 2_000_000, "gamma": 0.8, "gae_lambda": 0.6, "ent_coef": 0.07, "n_steps": 16},
}
# A price teaches the policy to wait. With few exploring starts it may wait at a full backlog too, which is a trap.
_PPO_ON_PRICED_XD = {"exploring_starts": 0.04, "exploring_steps": 32}
# Bursts make the returns noisier. With the quicker settings above, most seeds end near 9% over the optimum.
_PPO_ON_BURSTY_XD = {
    "steps": 4_000_000,
    "exploring_starts": 0.0,
    "width": 64,
    "activation": "tanh",
    "n_steps": 128,
    "n_epochs": 4,
    "gamma": 0.995,
    "learning_rate": 3e-3,
    "ent_coef": 0.03,
    "ent_fall": 0.0,
}
_A2C: Table = {
    _ANY: {
        **_POLICY_GRADIENT,
        "steps": 2_000_000,
        "num_envs": 256,
        "n_steps": 8,
        "learning_rate": 8e-3,
        "gae_lambda": 0.6,
        "ent_coef": 0.08,
    },
    _XD: {"exploring_starts": 0.01, "input_gain": 2.0, "gae_lambda": 0.85, "ent_coef": 0.1, "ent_fall": 0.95},
    _TD: {
        "exploring_starts": 0.02,
        "exploring_steps": 64,
        "num_envs": 512,
        "learning_rate": 4e-3,
        "gae_lambda": 0.8,
        "ent_coef": 0.1,
        "ent_fall": 0.9,
    },
    _FD: {"num_envs": 512, "ent_fall": 0.9},
    _POLLING: {"steps": 500_000, "gamma": 0.95},
    _TREE: {"steps": 500_000, "gamma": 0.95},
    _ALOHA: {"n_steps": 4, "input_gain": 10.0, "learning_rate": 4e-3, "gamma": 0.8, "ent_coef": 0.15, "ent_fall": 0.95},
}
_A2C_ON_BURSTY_XD = {
    "steps": 3_000_000,
    "exploring_starts": 0.0,
    "n_steps": 16,
    "input_gain": 3.0,
    "gamma": 0.995,
    "gae_lambda": 0.9,
    "learning_rate": 4e-3,
    "ent_fall": 0.9,
}
_DQN_ON_AGES = {
    "gamma": 0.9,
    "reward_scale": 0.1,
    "learning_rate": 2e-3,
    "input_gain": 10.0,
    "exploration_final_eps": 0.03,
}
_DQN: Table = {
    _ANY: {
        "steps": 1_000_000,
        "num_envs": 256,
        "learning_rate": 4e-3,
        "gamma": 0.97,
        "reward_scale": 0.03,
        "target_update_interval": 2048,
        "exploration_final_eps": 0.1,
    },
    _XD: {"steps": 2_000_000, "exploring_starts": 0.01, "input_gain": 3.0, "gamma": 0.99},
    _TD: {"exploring_starts": 0.05, "exploring_steps": 64},
    _FD: {
        "steps": 1_500_000,
        "exploring_starts": 0.05,
        "exploring_steps": 64,
        "input_gain": 10.0,
        "batch_size": 1024,
        "buffer_size": 1_000_000,
        "learning_rate": 8e-3,
        "exploration_final_eps": 0.3,
    },
    _POLLING: _DQN_ON_AGES,
    _TREE: {"steps": 500_000, "gamma": 0.95},
    _ALOHA: {**_DQN_ON_AGES, "steps": 2_000_000, "exploration_final_eps": 0.05},
}
_DQN_ON_BURSTY_XD = {"exploring_starts": 0.0, "reward_scale": 0.01, "batch_size": 1024, "buffer_size": 2_000_000}
_ON_BURSTY_XD: Table = {
    "ppo": _PPO_ON_BURSTY_XD,
    "maskable-ppo": _PPO_ON_BURSTY_XD,
    "a2c": _A2C_ON_BURSTY_XD,
    "dqn": _DQN_ON_BURSTY_XD,
}
_ACTOR_CRITIC = {
    "feature_scaling": "ranks",
    "barrier_coef": 0.002,
    "value_quantile": 0.9,
    "detours": 0.2,
    "table_gain": 1.0,
    "slow_error": 0.05,
    "critic_lambda": 0.85,
}
# Detours and the table serve states that recur and are fully seen, and the other two a critic that sees the state.
_WITHOUT_RECURRING_STATES = {"detours": 0.0, "table_gain": 0.0, "slow_error": 0.0, "critic_lambda": 0.95}
_BY_PROTOCOL: dict[str, Table] = {
    "ppo": _PPO,
    "maskable-ppo": _PPO,
    "recurrent-ppo": {_ANY: {**_POLICY_GRADIENT, "steps": 500_000}},
    "a2c": _A2C,
    "dqn": _DQN,
    "actor-critic": {_ANY: {"steps": 20_000_000, "exploring_starts": 0.2, **_ACTOR_CRITIC}},
    "q-learning": {_ANY: {"steps": 5_000_000}},
    "model-based": {_ANY: {"steps": 5_000_000}},
}

# The tables above were tuned on the features and costs of the paper's protocols. Nothing is known of another model's.
_TUNED_PROTOCOLS = (_XD, _TD, _FD, _POLLING, _ALOHA, _TREE)
_ON_OTHER_MODELS = {"feature_scaling": "ranks", "input_gain": 3.0, "reward_unit": "deviation"}
_ON_OTHER_HIDDEN_MODELS = {"gae_lambda": 0.95}

# A critic that sees only the receiver's view is a poor one to bootstrap from, so λ is near 1.
_PPO_AS_RECEIVER: Table = {
    _XD: {"gamma": 0.99, "gae_lambda": 0.97, "ent_coef": 0.01},
    _ALOHA: {"steps": 1_000_000, "gamma": 0.9, "gae_lambda": 1.0, "ent_coef": 0.01},
}
_WITH_HIDDEN_STATE: dict[str, Table] = {
    "ppo": _PPO_AS_RECEIVER,
    "maskable-ppo": _PPO_AS_RECEIVER,
    "recurrent-ppo": _PPO_AS_RECEIVER,
    "actor-critic": {
        _ANY: {
            "steps": 8_000_000,
            "exploring_starts": 0.0,
            **_WITHOUT_RECURRING_STATES,
            "tangent_targets": True,
            "sweeps": 1,
            "gae_lambda": 0.95,
        },
        _XD: {
            "steps": 32_000_000,
            "num_envs": 1024,
            "n_steps": 32,
            "episode_steps": 100_000,
            "most_observations": 100_000,
            "critic_sees_reward": True,
            "value_unit": 25.0,
            "gae_lambda": 0.7,
            "critic_lambda": 0.85,
            "visit_power": 0.5,
            "gradient_steps": 8,
            "batch_size": 1024,
            "learning_rate": 4e-3,
            "ent_coef": 0.07,
            "ent_fall": 0.9,
        },
        _ALOHA: {
            "steps": 4_000_000,
            "num_envs": 512,
            "critic_sees_reward": True,
            "value_unit": 5.0,
            "gae_lambda": 0.9,
            "visit_power": 0.75,
            "clip_range": 0.4,
            "ent_coef": 0.022,
        },
    },
}

_MANY_NODES, _NO_RESTARTS = 10, 100_000
# No observation repeats, and each costs a pass for every node.
_NODES = {"steps": 400_000, "network": "nodes", "width": 16, "num_envs": 128, "exploring_starts": 0.0}
_PPO_ON_NODES = {**_NODES, "batch_size": 256, "n_epochs": 1}
_ON_NODES: Table = {
    "ppo": _PPO_ON_NODES,
    "maskable-ppo": _PPO_ON_NODES,
    "a2c": _NODES,
    "actor-critic": {
        **_NODES,
        **_WITHOUT_RECURRING_STATES,
        "steps": 600_000,
        "num_envs": 32,
        "n_steps": 128,
        "value_unit": 50.0,
        "value_quantile": 0.0,
        "sweeps": 1,
        "gae_lambda": 0.985,
        "critic_lambda": 0.985,
        "gradient_steps": 6,
        "learning_rate": 4e-3,
        "clip_range": 0.2,
        "ent_coef": 0.015,
        "ent_fall": 0.8,
    },
}
# A receiver's reward comes from ages that it cannot see, and one node's part in it is small. With a small λ,
# the critic's errors decide how often each node is polled.
_PPO_ON_UNOBSERVED_NODES = {"num_envs": 32, "n_steps": 128, "gamma": 0.99, "gae_lambda": 0.96, "ent_coef": 0.01}
_ON_UNOBSERVED_NODES: Table = {
    "ppo": _PPO_ON_UNOBSERVED_NODES,
    "maskable-ppo": _PPO_ON_UNOBSERVED_NODES,
    "actor-critic": {
        "steps": 1_500_000,
        "num_envs": 64,
        "gae_lambda": 0.98,
        "critic_lambda": 0.96,
        "gradient_steps": 12,
        "batch_size": 256,
        "ent_coef": 0.01,
        "ent_fall": 0.5,
    },
}

PRESETS = ("tuned", "general")
# One setting for each learner on every problem, for runs of up to a few million steps without exploring starts.
_GENERAL_NETWORK = {**_ON_OTHER_MODELS, "activation": "relu", "num_envs": 256}
_GENERAL_PPO = {**_GENERAL_NETWORK, "ent_fall": 0.9, "n_steps": 16, "budget_margin": 0.05}
_GENERAL: Table = {
    "actor-critic": {**_ACTOR_CRITIC, "exploring_starts": 0.0, "budget_margin": 0.05},
    "ppo": _GENERAL_PPO,
    "maskable-ppo": _GENERAL_PPO,
    "recurrent-ppo": _GENERAL_PPO,
    "a2c": {**_A2C[_ANY], **_GENERAL_NETWORK, "budget_margin": 0.05},
    "dqn": {
        **_DQN[_ANY],
        **_GENERAL_NETWORK,
        "learning_rate": 2e-3,
        "target_update_interval": 1024,
        "exploration_final_eps": 0.03,
    },
    "q-learning": {"reads_hidden_state": False},
    "model-based": {},
}
# A node sees little of what decides its cost, so λ is near 1.
_PPO_ON_RANDOM_ACCESS = {
    "steps": 2_000_000,
    "num_envs": 512,
    "n_steps": 64,
    "batch_size": 4096,
    "gae_lambda": 0.9,
    "ent_coef": 0.01,
}
_ON_RANDOM_ACCESS: Table = {
    "ppo": _PPO_ON_RANDOM_ACCESS,
    "maskable-ppo": _PPO_ON_RANDOM_ACCESS,
    "actor-critic": {
        "steps": 20_000_000,
        "num_envs": 2048,
        "gae_lambda": 0.9,
        "critic_lambda": 0.95,
        "slow_error": 0.0,
        "tangent_targets": True,
        "sweeps": 1,
    },
}
_LEAST_PER_NETWORK = {"steps": 20_000, "num_envs": 1}
# Under a discount γ an episode has this many times 1 / (1 − γ) steps. Later ones hardly count.
_DISCOUNT_HORIZONS = 5


def _on_nodes(algorithm: str, problem: Problem, is_hidden: bool) -> dict[str, Any]:
    if is_hidden:
        # An empty start is far from the long run.
        return {**_ON_NODES[algorithm], **_ON_UNOBSERVED_NODES.get(algorithm, {}), "episode_steps": _NO_RESTARTS}
    # A neglected node's age grows past all that the network knows, and it is never polled again until a restart.
    return {**_ON_NODES[algorithm], "episode_steps": max(16 * problem.model.num_actions, 512)}


def _on_random_access(algorithm: str, num_nodes: int) -> dict[str, Any]:
    tuned = _BY_PROTOCOL[algorithm][_ANY] | _GENERAL[algorithm] | _ON_RANDOM_ACCESS.get(algorithm, {})
    # The table counts each node's steps and copies, and the settings count whole networks.
    per_network = {
        name: max(tuned[name] // num_nodes, least) for name, least in _LEAST_PER_NETWORK.items() if name in tuned
    }
    return tuned | per_network


def _for_problem(algorithm: str, problem: Problem, changes: Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(problem.model, Decentralised):
        return _on_random_access(algorithm, problem.model.num_nodes)
    # A network takes the features, also where the environment shows the index.
    is_hidden = problem.as_receiver or not problem.observed_as("features").fully_observed
    tables = [_BY_PROTOCOL[algorithm], _WITH_HIDDEN_STATE.get(algorithm, {}) if is_hidden else {}]
    tuned = {}
    for table in tables:
        tuned.update(table.get(_ANY, {}) | table.get(problem.protocol, {}))
    if algorithm not in _OUR_OWN and problem.protocol not in _TUNED_PROTOCOLS:
        tuned |= _ON_OTHER_MODELS
        if is_hidden and algorithm != "dqn":
            tuned |= _ON_OTHER_HIDDEN_MODELS
    if not problem.as_receiver and problem.protocol == _XD:
        parameters = problem.model.parameters()
        if tables[0] is _PPO and parameters["reservation_price"] > 0:
            tuned |= _PPO_ON_PRICED_XD
        if parameters["burst_factor"] > 1:
            tuned |= _ON_BURSTY_XD.get(algorithm, {})
    network = changes.get("network")
    many = problem.protocol in (_POLLING, _SCHEDULING) and problem.model.num_actions >= _MANY_NODES
    if algorithm in _ON_NODES and (network == "nodes" or (many and network is None and not problem.criterion.horizon)):
        tuned |= _on_nodes(algorithm, problem, is_hidden)
    if algorithm == "actor-critic" and tuned["exploring_starts"] and changes.get("exploring_starts", True):
        # Exploring starts do the work of restarts, which would keep a slow system from its long run.
        tuned["episode_steps"] = _NO_RESTARTS
    if problem.budgets:
        # After a restart the usage is not that of the long run.
        tuned["episode_steps"] = _NO_RESTARTS
    return tuned


def _for_criterion(algorithm: str, criterion: Criterion) -> dict[str, Any]:
    """What makes a learner minimise this cost, and meet the states that count in it."""
    if criterion.horizon:
        changes = {"episode_steps": criterion.horizon, "exploring_starts": 0.0, "gamma": 1.0}
    elif criterion.discount:
        changes = {
            "episode_steps": min(math.ceil(_DISCOUNT_HORIZONS / (1 - criterion.discount)), _NO_RESTARTS),
            "gamma": criterion.discount,
        }
    else:
        return {}
    return {name: value for name, value in changes.items() if name != "gamma" or algorithm not in _OUR_OWN}


def tuned_for(algorithm: str, problem: Problem, changes: Mapping[str, Any], preset: str = "tuned") -> dict[str, Any]:
    """The default "steps", and the settings to change. `changes` are the user's own, which some of these follow."""
    chosen = _GENERAL[algorithm] if preset == "general" else _for_problem(algorithm, problem, changes)
    return chosen | _for_criterion(algorithm, problem.criterion)
