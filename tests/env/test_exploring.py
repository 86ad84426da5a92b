"""The search for a model's states: deep models, and results that do not depend on when its buffers fill."""

import numpy as np
import pytest

import freshma
from freshma_env.kernel import exploring
from freshma_env.problem import problem_of


def test_a_deep_model_returns_to_python_only_for_more_room(monkeypatch):
    returns = []
    monkeypatch.setattr(exploring, "_check_expansion", lambda *arguments: returns.append(arguments))
    space = exploring.explore(freshma.ARQ(max_age=50_000))
    assert len(returns) < 10
    assert (space.states[:, 0] == np.arange(50_001)).all()
    waiting = space.under(np.zeros(space.num_states, int)).transitions()
    assert (waiting.indices == np.minimum(np.arange(1, 50_002), 50_000)).all()


def test_small_buffers_give_the_same_kernel(monkeypatch):
    model = problem_of("freshma/XD-v0", {"max_packets": 6, "max_reserved": 4}).model
    roomy = exploring.explore(model)
    monkeypatch.setattr(exploring, "_PATHS_AT_ONCE", 512)
    cramped = exploring.explore(model)
    for name in ("keys", "first_row", "row_action", "tallies"):
        assert np.array_equal(getattr(roomy, name), getattr(cramped, name))
    for first, second in zip(roomy.stages, cramped.stages, strict=True):
        assert np.array_equal(first.indices, second.indices) and np.array_equal(first.data, second.data)


def test_a_state_whose_outcomes_overfill_the_buffers_is_refused(monkeypatch):
    monkeypatch.setattr(exploring, "_PATHS_AT_ONCE", 4)
    with pytest.raises(freshma.ModelTooLargeError, match="a state with over 4 outcomes"):
        exploring.explore(freshma.Fading())
