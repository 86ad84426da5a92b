"""Stand in for the state of the user's own environment while their policy is asked."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from freshma_env.environment import OnBatch
from freshma_env.errors import FreshmaError
from freshma_env.stepping.batch import look_at
from freshma_env.wrapping import layers_of


class Mirror:
    """A function may read `env.action_masks()` or `env.unwrapped.state`, though that environment stands still.

    One that is asked about one state at a time finds that state there. Any other reader is stopped.
    """

    def __init__(self, env: Any) -> None:
        core = layers_of(env).core
        cores = (core, getattr(core, "batch", None))
        self._core: Any = next((each for each in cores if isinstance(each, OnBatch)), None)
        self.model: Any = self._core and self._core.batch.model
        self._current: np.ndarray | None = None

    @contextlib.contextmanager
    def in_place(self) -> Iterator[None]:
        attributes = {} if self._core is None else vars(self._core)
        own = {name: attributes.get(name) for name in ("batch", "_masks")}
        attributes.update(dict.fromkeys(own, self))
        try:
            yield
        finally:
            attributes.update(own)
            self._current = None

    def following(self, states: np.ndarray) -> Iterator[int]:
        for copy in range(len(states)):
            self._current = states[copy : copy + 1]
            yield copy
        self._current = None

    @property
    def states(self) -> np.ndarray:
        if self._current is None:
            raise FreshmaError(
                "The policy or a wrapper reads the environment that you passed, which stands still while copies of it "
                "are scored. Give the policy an argument action_masks, and let a wrapper read its own self.env."
            )
        return self._current

    def __getitem__(self, copy: int) -> np.ndarray:
        return self.astype(bool)[copy]

    def astype(self, kind: type) -> np.ndarray:
        return look_at(self.model, self.states)[1].astype(kind)
