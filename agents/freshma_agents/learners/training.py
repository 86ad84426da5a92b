"""Train an agent, and record its cost on the way."""

import importlib.util
import os
import time
from collections.abc import Mapping
from typing import Any

from freshma_agents.learners.agent import Agent
from freshma_agents.learners.interfaces import Learner
from freshma_agents.learners.model_based import ModelBasedLearner
from freshma_agents.learners.preparation import Preparation
from freshma_agents.learners.q_learning import QLearner
from freshma_agents.learners.settings import (
    ActorCriticSettings,
    DQNSettings,
    ModelBasedSettings,
    NetworkSettings,
    PolicyGradientSettings,
    QLearningSettings,
    RecurrentSettings,
    Settings,
    check_algorithm,
    default_steps,
    settings_for,
)
from freshma_env.counting import uncounted
from freshma_env.errors import FreshmaError
from freshma_env.files import PathLike
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_integer
from freshma_env.models.networks.decentralised import Decentralised
from freshma_env.node_vector import check_steppable
from freshma_env.problem import Problem, Source, problem_of
from freshma_env.progress import progress_bar
from freshma_env.warning import warn
from freshma_planners.evaluation import sampling
from freshma_planners.evaluation.scoring import evaluate_quietly, why_too_large
from freshma_planners.foreign.wrapped_policy import adapt
from freshma_planners.foreign.wrappers import warn_of_skipped
from freshma_planners.kernel import space_of

LARGEST_SEED = 2**32 - 1
_FEWEST_SIMULATED_STEPS, _MOST_SIMULATED_STEPS, _WARMUP = 16_000, 200_000, 512
_WIDEST_SPAN, _FEWEST_EPISODES = 1000, 64
_STATES_SCORED_IN_ALL = 10_000_000
_FEATURES_SIMULATED_IN_ALL = 128


def _is_scored_exactly(agent: Agent) -> bool:
    problem = agent.problem
    return not (
        isinstance(problem.model, Decentralised) or problem.as_receiver or agent.has_memory or why_too_large(problem)
    )


def _affordable_checkpoints(agent: Agent, steps: int) -> int:
    """Few for a large model or a simulated one, where they would take longer than the training."""
    if _is_scored_exactly(agent):
        return max(
            _STATES_SCORED_IN_ALL // (space_of(agent.problem).num_states * (agent.problem.criterion.horizon or 1)), 2
        )
    affordable = max(_FEATURES_SIMULATED_IN_ALL // len(agent.problem.stepped_model.feature_names()), 2)
    return min(affordable, max(2 * steps // _MOST_SIMULATED_STEPS, 1))


def checkpoint_steps(steps: int, count: int, first_update: int) -> list[int]:
    """Up to `count` numbers that grow geometrically to `steps`, since most of the learning comes early."""
    span = min(max(steps / first_update, 1), _WIDEST_SPAN)
    ratio = min(span ** (1 / max(count - 1, 1)), 2)
    return sorted({round(steps / ratio**before) for before in range(count)})


def _checkpoint(problem: Problem, agent: Agent, steps: int) -> tuple[float, dict[str, float]]:
    """The cost under the problem's criterion, and the metrics."""
    simulated = min(max(steps // 4, _FEWEST_SIMULATED_STEPS), _MOST_SIMULATED_STEPS)
    if _is_scored_exactly(agent) or isinstance(problem.model, Decentralised):
        result = evaluate_quietly(problem, agent)
    elif not problem.criterion.is_average:
        result = evaluate_quietly(
            problem, agent, steps=max(simulated, _FEWEST_EPISODES * agent.settings["episode_steps"])
        )
    else:
        # A fixed warm-up: waiting for a half-trained policy's steady state can take longer than all the training.
        metrics = sampling.sample(adapt(problem, agent), simulated, 0, warmup=_WARMUP).metrics
        return metrics["average_cost"], metrics
    return result.criterion_cost, result.metrics


def _check_fit(problem: Problem, algorithm: str, settings: Settings) -> None:
    """Refuse by name what this learner, with these settings, cannot do."""
    if problem.budgets and isinstance(settings, QLearningSettings | DQNSettings):
        raise FreshmaError(
            f"{algorithm} cannot learn under budgets, which need a randomised policy. "
            "Use actor-critic, ppo or model-based."
        )
    has_node_network = getattr(settings, "network", None) == "nodes"
    if problem.criterion.horizon and has_node_network:
        raise FreshmaError("network='nodes' cannot be combined with a horizon. Use network='plain'.")
    if not isinstance(problem.model, Decentralised):
        return
    if not isinstance(settings, PolicyGradientSettings) or isinstance(settings, RecurrentSettings):
        raise FreshmaError(
            f"{algorithm} cannot learn random access, where the nodes share a randomised policy without a memory. "
            "Use actor-critic or ppo."
        )
    if has_node_network or settings.exploring_starts:
        raise FreshmaError(
            "With random access each node acts alone, so network='nodes' and exploring_starts do not apply. "
            "Leave them out."
        )
    check_steppable(problem)


def make_learner(
    problem: Problem,
    algorithm: str,
    settings: Settings,
    seed: int,
    preparation: Preparation,
    tensorboard: PathLike | None,
) -> Learner:
    folder = None if tensorboard is None else os.fspath(tensorboard)
    if folder is not None and not isinstance(settings, NetworkSettings):
        raise FreshmaError(f"TensorBoard logging is for the Stable-Baselines3 algorithms, not for {algorithm}.")
    if folder is not None and importlib.util.find_spec("tensorboard") is None:
        raise FreshmaError("TensorBoard logging needs a package that is not installed: pip install tensorboard")
    _check_fit(problem, algorithm, settings)
    if isinstance(settings, QLearningSettings):
        return QLearner(problem, settings, seed, preparation)
    if isinstance(settings, ModelBasedSettings):
        return ModelBasedLearner(problem, settings, seed, preparation)
    if isinstance(settings, ActorCriticSettings):
        from freshma_agents.learners.actor_critic import ActorCritic

        return ActorCritic(problem, settings, seed, preparation)

    from freshma_agents.learners.sb3_trainer import SB3Trainer

    assert isinstance(settings, NetworkSettings)
    return SB3Trainer(problem, algorithm, settings, seed, preparation, folder)


@takes_parameters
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
        algorithm: "actor-critic", "ppo", "maskable-ppo", "recurrent-ppo", "dqn", "a2c", "q-learning" or "model-based".
        seed: The random seed. It gives the same agent on any number of cores.
        steps: The environment steps to train for. The default depends on the algorithm and the problem.
        settings: Changes to the algorithm's settings, such as `{"learning_rate": 0.001}`. With
            `{"preset": "general"}` it has the same settings on every problem, and no exploring starts.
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
    preparation = Preparation(problem, seed, steps, chosen.exploring_starts > 0)
    learner = make_learner(problem, algorithm, chosen, seed, preparation, tensorboard)
    agent = Agent(learner.problem, algorithm, seed, chosen.parameters(), learner.policy())
    agent.prices = learner.prices.by_name() if problem.budgets else {}
    checkpoints = checkpoints and min(checkpoints, _affordable_checkpoints(agent, steps))
    due = checkpoint_steps(steps, checkpoints, chosen.first_update)[:-1]

    started = time.perf_counter()

    def record_cost() -> float:
        with uncounted():
            agent.policy = learner.policy()
            cost, metrics = _checkpoint(problem, agent, steps)
        agent.curve.append((agent.steps, cost))
        if problem.budgets:
            agent.usage_curve.append((agent.steps, {name: metrics[name] for name in problem.budgets}))
        return cost

    try:
        with progress_bar(progress, f"Training {algorithm}", steps) as show:

            def callback(done: int) -> None:
                agent.steps = done = preparation.steps + done
                show(completed=done)
                if due and due[0] <= done:
                    due[:] = [later for later in due if later > done]
                    show(description=f"Training {algorithm}, cost {record_cost():.4f}")

            learner.learn(steps - preparation.steps, callback)
            if checkpoints:
                # The last checkpoint is of the final policy, and replaces one at the same step.
                agent.curve = [point for point in agent.curve if point[0] < agent.steps]
                agent.usage_curve = [point for point in agent.usage_curve if point[0] < agent.steps]
                record_cost()
            show(completed=steps)
    except KeyboardInterrupt:
        agent.interrupted = True
        message = f"Training was interrupted after {agent.steps:,} of {steps:,} steps; the agent so far is kept."
        warn(message)
    agent.policy, agent.seconds = learner.policy(), time.perf_counter() - started
    agent.prices = learner.prices.by_name() if problem.budgets else {}
    return agent
