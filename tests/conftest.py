import os
import signal

import pytest
from hypothesis import HealthCheck, Phase, settings

# The tests run in two processes. Idle threads of torch and BLAS would spin, and take the other one's core.
os.environ.setdefault("OMP_NUM_THREADS", "1")

# No deadline: a first call compiles. No shrinking: the cases are small, and failing ones can be slow.
settings.register_profile(
    "seeded",
    phases=[Phase.explicit, Phase.generate],
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def short_simulations(monkeypatch):
    """For tests of what is shown, and not of how precise it is."""
    monkeypatch.setattr("freshma_planners.evaluation.sampling.DEFAULT_STEPS", 200_000)
    monkeypatch.setattr("freshma_planners.evaluation.rules._STEPS_PER_ROUND", 200_000)


@pytest.fixture
def with_ctrl_c():
    """A run that a shell put in the background ignores SIGINT."""
    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, usual)
