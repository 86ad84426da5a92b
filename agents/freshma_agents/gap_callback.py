"""The true gap in a Stable-Baselines3 training loop."""

from typing import Any

from stable_baselines3.common.callbacks import BaseCallback

from freshma_agents.scorer import Scorer
from freshma_env.errors import FreshmaError
from freshma_env.keywords import takes_parameters
from freshma_env.modeling.parameters import check_integer
from freshma_env.problem import Source


class GapCallback(BaseCallback):
    """Logs a model's gap to the optimum as `eval/gap`, and its cost as `eval/average_cost` or the like.

    The model acts through the wrappers of its training. It never sees the results, and trains as it would without them.

    Args:
        env: An ID, a model, an environment, a function that makes one, or a `Scorer`.
        every: The steps between two looks, over all copies. There is one more look at the end.
        **parameters: Those of `Scorer`.

    Attributes:
        scorer: The `Scorer`.
        curve: (steps, gap) at each look.

    Example:
        >>> from stable_baselines3 import A2C
        >>> callback = freshma.GapCallback("freshma/FD-Short-v0", every=80)
        >>> model = A2C("MlpPolicy", freshma.make_vec_env("freshma/FD-Short-v0", 8)).learn(160, callback=callback)
        >>> [steps for steps, gap in callback.curve]
        [80, 160]
    """

    @takes_parameters
    def __init__(self, env: Source | Scorer, every: int = 10_000, **parameters: Any) -> None:
        super().__init__()
        if isinstance(env, Scorer) and parameters:
            raise FreshmaError(f"A Scorer has its options already, so pass {', '.join(parameters)} to that.")
        self._every, self._due = check_integer("every", every, 1), 0
        self.scorer = env if isinstance(env, Scorer) else Scorer(env, **parameters)
        self.curve: list[tuple[int, float]] = []

    def _look(self) -> None:
        steps, result = self.model.num_timesteps, self.scorer.evaluate(self.model)
        gap = self.scorer.gap(result)
        # The last update comes after the last step, so its look replaces one at that step.
        if self.curve and self.curve[-1][0] == steps:
            self.curve.pop()
        self.curve.append((steps, gap))
        self.logger.record("eval/gap", gap)
        self.logger.record(f"eval/{result.criterion.cost_name}", result.criterion_cost)
        for name in self.scorer.problem.budgets:
            self.logger.record(f"eval/usage_{name}", result.metrics[name])
        self.logger.record("time/total_timesteps", steps, exclude="tensorboard")
        self.logger.dump(steps)

    def _schedule(self) -> None:
        self._due = (self.model.num_timesteps // self._every + 1) * self._every

    def _on_training_start(self) -> None:
        self._schedule()

    def _on_step(self) -> bool:
        if self.model.num_timesteps >= self._due:
            self._look()
            self._schedule()
        return True

    def _on_training_end(self) -> None:
        self._look()
