"""Train an agent, and record its cost on the way."""

import importlib.util
import os
import time
import warnings
from collections.abc import Mapping
from typing import Any

from freshma_agents.learners.agent import Agent
from freshma_agents.learners.interfaces import Learner
from freshma_agents.learners.q_learning import QLearner
from freshma_agents.learners.settings import (
    ActorCriticSettings,
    DQNSettings,
    NetworkSettings,
    QLearningSettings,
    Settings,
    check_algorithm,
    default_steps,
    settings_for,
)
from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.files import PathLike
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.progress import progress_bar
from freshma_planners.evaluation import sampling
from freshma_planners.evaluation.scoring import evaluate_quietly, why_too_large
from freshma_planners.foreign.wrapped_policy import wrap_policy
from freshma_planners.foreign.wrappers import warn_of_skipped
from freshma_planners.kernel import space_of

LARGEST_SEED = 2**32 - 1
_FEWEST_SIMULATED_STEPS, _MOST_SIMULATED_STEPS, _WARMUP = 16_000, 200_000, 512
_WIDEST_SPAN = 1000
_STATES_SCORED_IN_ALL = 10_000_000
_FEATURES_SIMULATED_IN_ALL = 128


def _is_scored_exactly(agent: Agent) -> bool:
    return not agent.problem.as_receiver and not agent.has_memory and not why_too_large(agent.problem)


def _affordable_checkpoints(agent: Agent, steps: int) -> int:
    """Few for a large model or a simulated one, where they would take longer than the training."""
    if _is_scored_exactly(agent):
        return max(_STATES_SCORED_IN_ALL // space_of(agent.problem).num_states, 2)
    affordable = max(_FEATURES_SIMULATED_IN_ALL // len(agent.problem.stepped_model.feature_names()), 2)
    return min(affordable, max(2 * steps // _MOST_SIMULATED_STEPS, 1))


def checkpoint_steps(steps: int, count: int, first_update: int) -> list[int]:
    """Up to `count` numbers that grow geometrically to `steps`, since most of the learning comes early."""
    span = min(max(steps / first_update, 1), _WIDEST_SPAN)
    ratio = min(span ** (1 / max(count - 1, 1)), 2)
    return sorted({round(steps / ratio**before) for before in range(count)})


def _checkpoint_metrics(problem: Problem, agent: Agent, steps: int) -> dict[str, float]:
    if _is_scored_exactly(agent):
        result = evaluate_quietly(problem, agent)
        return {"average_cost": result.average_cost, **result.metrics}
    # A fixed warm-up: waiting for a half-trained policy's steady state can take longer than all the training.
    simulated = min(max(steps // 4, _FEWEST_SIMULATED_STEPS), _MOST_SIMULATED_STEPS)
    return sampling.sample(wrap_policy(problem, agent), simulated, 0, warmup=_WARMUP).metrics


def make_learner(
    problem: Problem, algorithm: str, settings: Settings, seed: int, tensorboard: PathLike | None
) -> Learner:
    folder = None if tensorboard is None else os.fspath(tensorboard)
    if folder is not None and not isinstance(settings, NetworkSettings):
        raise FreshmaError(f"TensorBoard logging is for the Stable-Baselines3 algorithms, not for {algorithm}.")
    if folder is not None and importlib.util.find_spec("tensorboard") is None:
        raise FreshmaError("TensorBoard logging needs a package that is not installed: pip install tensorboard")
    if problem.budgets and isinstance(settings, QLearningSettings | DQNSettings):
        raise FreshmaError(
            f"{algorithm} cannot learn under budgets, which need a randomised policy. Use actor-critic or ppo."
        )
    if isinstance(settings, QLearningSettings):
        return QLearner(problem, settings, seed)
    if isinstance(settings, ActorCriticSettings):
        from freshma_agents.learners.actor_critic import ActorCritic

        return ActorCritic(problem, settings, seed)

    from freshma_agents.learners.sb3_trainer import SB3Trainer

    assert isinstance(settings, NetworkSettings)
    return SB3Trainer(problem, algorithm, settings, seed, folder)


def train(
    env: Source,
    algorithm: str = "ppo",
    *,
    seed: int = 0,
    steps: int | None = None,
    settings: Mapping[str, Any] | None = None,
    checkpoints: int = 20,
    tensorboard: PathLike | None = None,
    progress: bool = False,
    **parameters: Any,
) -> Agent:
    """Train an agent with one of freshma's learners.

    Training runs on a native batch with the environment's parameters, and warns of any wrappers that it skips.
    Under budgets the learner finds a price for each from the usage that it sees, and the agent is `randomised`.

    Args:
        env: An ID, a model or an environment.
        algorithm: "actor-critic", "ppo", "maskable-ppo", "recurrent-ppo", "dqn", "a2c" or "q-learning".
        seed: The random seed. It gives the same agent on any number of cores.
        steps: The environment steps to train for. The default depends on the algorithm and the problem.
        settings: Changes to the algorithm's settings, such as `{"learning_rate": 0.001}`.
        checkpoints: How often, at most, to add the policy's average cost to `agent.curve`, at steps that grow
            geometrically. The learner never sees it.
        tensorboard: A folder for the logs of a Stable-Baselines3 algorithm.
        progress: Whether to show a progress bar.
        **parameters: With an ID or a model, its parameters. With any `env`: `budgets` and `measures`, as in `solve`.

    Returns:
        The last `Agent`, not the best one. After Ctrl-C it is the one trained so far, with `interrupted` set.

    Example:
        >>> import freshma
        >>> agent = freshma.train("freshma/Polling-v0", "q-learning", steps=25_600, checkpoints=2, max_age=4)
        >>> [steps for steps, average_cost in agent.curve]
        [12800, 25600]
    """
    problem, algorithm = problem_of(env, parameters), check_algorithm(algorithm)
    chosen = settings_for(algorithm, settings, problem)
    seed = check_integer("seed", seed, 0, LARGEST_SEED)
    steps = default_steps(algorithm, problem) if steps is None else check_integer("steps", steps, 1)
    checkpoints = check_integer("checkpoints", checkpoints, 0, 10_000)
    chosen = chosen.fitted_to(steps)
    warn_of_skipped(env, "train runs on a native batch. To train through them, use Stable-Baselines3 directly.")
    learner = make_learner(problem, algorithm, chosen, seed, tensorboard)
    agent = Agent(learner.problem, algorithm, seed, chosen.parameters(), learner.policy())
    agent.prices = learner.prices.by_name()
    checkpoints = checkpoints and min(checkpoints, _affordable_checkpoints(agent, steps))
    due = checkpoint_steps(steps, checkpoints, chosen.first_update)[:-1]

    started = time.perf_counter()

    def record_cost() -> float:
        agent.policy = learner.policy()
        metrics = _checkpoint_metrics(problem, agent, steps)
        agent.curve.append((agent.steps, metrics["average_cost"]))
        if problem.budgets:
            agent.usage_curve.append((agent.steps, {name: metrics[name] for name in problem.budgets}))
        return metrics["average_cost"]

    try:
        with progress_bar(progress, f"Training {algorithm}", steps) as show:

            def callback(done: int) -> None:
                agent.steps = done
                show(completed=done)
                if due and due[0] <= done:
                    due[:] = [later for later in due if later > done]
                    show(description=f"Training {algorithm}, cost {record_cost():.4f}")

            learner.learn(steps, callback)
            if checkpoints:
                # The last checkpoint is of the final policy, and replaces one at the same step.
                agent.curve = [point for point in agent.curve if point[0] < agent.steps]
                agent.usage_curve = [point for point in agent.usage_curve if point[0] < agent.steps]
                record_cost()
            show(completed=steps)
    except KeyboardInterrupt:
        agent.interrupted = True
        message = f"Training was interrupted after {agent.steps:,} of {steps:,} steps; the agent so far is kept."
        warnings.warn(message, FreshmaWarning, stacklevel=2)
    agent.policy, agent.seconds = learner.policy(), time.perf_counter() - started
    agent.prices = learner.prices.by_name()
    return agent
