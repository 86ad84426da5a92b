"""The native batch as a Stable-Baselines3 `VecEnv`."""

from typing import Any

import gymnasium
import numpy as np
from stable_baselines3.common.vec_env import VecEnv

from freshma_env.problem import Source
from freshma_env.vector import AccessVectorEnv


class BatchVecEnv(VecEnv):
    """Resets in the step that truncates, as Stable-Baselines3 expects. Masks come from `env_method`."""

    def __init__(self, batch: AccessVectorEnv) -> None:
        self.batch, self.problem = batch, batch.problem
        self._actions = np.zeros(batch.num_envs, np.int64)
        super().__init__(batch.num_envs, batch.single_observation_space, batch.single_action_space)

    def reset(self) -> np.ndarray:
        # The first seed seeds all copies: seed + i for copy i would let runs 0 and 1 share most streams.
        observations, _ = self.batch.reset(seed=self._seeds[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, _, truncated, _ = self.batch.step(self._actions)
        if truncated[0]:
            infos = [{"terminal_observation": last, "TimeLimit.truncated": True} for last in observations]
            observations, _ = self.batch.restart()
        else:
            infos = [{} for _ in range(self.num_envs)]
        return observations, rewards.astype(np.float32), truncated, infos

    def close(self) -> None:
        self.batch.close()

    def get_images(self) -> Any:
        return self.batch.render()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self.batch, attr_name)] * len(list(self._get_indices(indices)))

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self.batch, attr_name, value)

    def env_method(self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any) -> list:
        """Call a method of the batch that answers for every copy, such as `action_masks`."""
        answers = getattr(self.batch, method_name)(*method_args, **method_kwargs)
        return list(answers) if indices is None else [answers[copy] for copy in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type[gymnasium.Wrapper], indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


def make_vec_env(env: Source, num_envs: int = 256, **parameters: Any) -> VecEnv:
    """A batch of an environment, or of an ID with parameters, for Stable-Baselines3. Rewards are unchanged."""
    return BatchVecEnv(AccessVectorEnv(env, num_envs, **parameters))
