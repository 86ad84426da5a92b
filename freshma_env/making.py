"""A model's Gymnasium environment, with no ID to register."""

from typing import Any

import gymnasium

from freshma_env.keywords import takes_parameters
from freshma_env.modeling.model import Model
from freshma_env.problem import ProblemData, problem_of
from freshma_env.registry import TIME_LIMIT, spec_of
from freshma_env.tasks import BracketedTask, Task


@takes_parameters
def make(
    model: Model | str | Task | BracketedTask,
    *,
    max_episode_steps: int | None = None,
    render_mode: str | None = None,
    **parameters: Any,
) -> gymnasium.Env:
    """Make a model's Gymnasium environment, as `gymnasium.make` does for an ID.

    Args:
        model: An instance of a `Model`, an ID or a task.
        max_episode_steps: The time limit: 1,000 by default, and -1 for none. A longer `horizon` raises the default.
        render_mode: "ansi" or "rgb_array".
        **parameters: Parameters to change, and `observation`, `max_states`, `measures` and `budgets`. With `start`,
            episodes begin in that state. With `horizon`, they terminate after that many slots, and the observation
            also shows the slot.

    Returns:
        The environment, in the same wrappers as one from `gymnasium.make`.

    Example:
        >>> env = freshma.make(freshma.ARQ(delivery_probability=0.7), budgets={"transmissions": 0.2})
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(1)
        >>> info["cost"]
        1.0
    """
    problem = problem_of(model, parameters)
    if max_episode_steps is None and (problem.criterion.horizon or 0) > TIME_LIMIT:
        max_episode_steps = problem.criterion.horizon
    rendered: dict[str, Any] = {} if render_mode is None else {"render_mode": render_mode}
    return gymnasium.make(spec_of(problem.env_id, ProblemData.of(problem)), max_episode_steps, **rendered)
