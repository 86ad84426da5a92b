"""Machine code on disk follows its sources, and freshma runs without it."""

import os
import shutil
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest
from pytest import approx

from freshma_env.compiling import caching, dependencies
from freshma_planners import solve
from support import ROOT, SMALL, python


@pytest.fixture
def package(tmp_path):
    """A copy of the compiling folder, with a function whose helper reads a constant from a third file."""
    root = tmp_path / "freshma_env"
    shutil.copytree(ROOT / "freshma_env/compiling", root / "compiling", ignore=shutil.ignore_patterns("__pycache__"))
    files = {
        "__init__": "",
        "constant": "VALUE = 1",
        "unrelated": "",
        "helper": "from .constant import VALUE\nfrom freshma_env.compiling.specialising import compiled\n"
        "value = compiled(lambda: VALUE)",
        "entry": "from freshma_env import (\n    helper,\n)\nfrom freshma_env.compiling.caching import jit\n"
        "run = jit()(lambda: helper.value())",
    }
    for name, text in files.items():
        (root / f"{name}.py").write_text(text)
    return root


def run(package, before="", **variables):
    """What the function returns, and whether it was compiled."""
    inherited = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    command = [sys.executable, "-B", "-c", f"from freshma_env.entry import run\n{before}\nprint(run())"]
    done = subprocess.run(command, cwd=package.parent, env=inherited | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return int(done.stdout), "compiling, once" in done.stderr


def test_machine_code_follows_its_sources_and_no_others(package):
    assert run(package) == (1, True)
    (package / "unrelated.py").write_text("OTHER = 1")
    assert run(package) == (1, False)
    # The edit comes after the import, so the code that this process compiles must not be kept under its name.
    assert run(package, "open('freshma_env/constant.py', 'w').write('VALUE = 2')") == (1, True)
    assert run(package) == (2, True)
    (kept,) = package.rglob("*.nbc")
    kept.write_bytes(kept.read_bytes()[:-100])
    assert run(package) == (2, True)


def test_it_runs_where_no_cache_can_be_written(package):
    # A file in a folder's place stops root too.
    blocked = package / "__pycache__"
    blocked.write_text("")
    assert run(package, HOME=str(blocked), XDG_CACHE_HOME=str(blocked)) == (1, True)
    assert not list(package.parent.rglob("*.nbc"))


@pytest.mark.parametrize("name", ["compiler.CompileResult._reduce", "caching.NullCache"])
def test_it_runs_without_a_cache_where_numba_lacks_a_name(package, name):
    # Numba itself imports these names there, later on.
    (package / "__init__.py").write_text(f"import numba.core.ccallback; del numba.core.{name}")
    assert run(package)[0] == 1
    assert not list(package.parent.rglob("*.nbc"))


WITHOUT_INTERNALS = """
import pkgutil

def resolve_name(name, usual=pkgutil.resolve_name):
    return usual(name.replace("numba.core.", "numba.moved."))

pkgutil.resolve_name = resolve_name

import numpy as np
import freshma
from freshma_env.compiling.specialising import HELPER_OPTIONS
from freshma_env.stepping.batch import Batch

assert HELPER_OPTIONS.keys() == {"boundscheck", "error_model"}

@freshma.compiled
def fill(state, action, p, chance, tally):
    tally[0] += state[state[0] // 400] + freshma.flip(chance, 1.0)
    state[0] += 1

class Counter(freshma.Model):
    stages = (fill,)
    fields = lambda self: {"count": 500}
    action_names = lambda self: ["wait"]

batch, costs = Batch(Counter(), 1), []
try:
    for _ in range(450):
        costs.append(-batch.step(np.zeros(1, int))[1].item())
except freshma.FreshmaError as error:
    print(costs == list(range(1, 401)), error)
"""


def test_a_model_steps_and_is_checked_without_any_of_numbas_internals():
    assert python("-c", WITHOUT_INTERNALS).startswith("True Stage `fill` of Counter uses an index out of")


def test_every_compiled_function_uses_the_one_cache():
    for folder in ("freshma_env", "planners", "agents", "cli"):
        assert not [path for path in (ROOT / folder).rglob("*.py") if "cache=True" in path.read_text("utf-8")]
    assert dependencies.source_hash(caching.__name__) and dependencies.source_hash(caching.__name__, __name__) is None


def steps_and_optima():
    results = []
    for env_id, parameters in SMALL.items():
        env, envs = gym.make(env_id, **parameters), gym.make_vec(env_id, 3, **parameters)
        env.reset(seed=0), envs.reset(seed=0)
        actions = np.random.default_rng(0).integers(env.action_space.n, size=(50, 3))
        results.append(sum(env.step(row[0])[1] + envs.step(row)[1].sum() for row in actions))
        results.append(solve(env_id, **parameters).average_cost)
    return results


def test_plain_python_steps_and_solves_like_machine_code():
    code = "import sys; sys.path.append('env'); import test_compiling; print(*test_compiling.steps_and_optima())"
    variables = {**os.environ, "NUMBA_DISABLE_JIT": "1"}
    printed = python("-W", "error::RuntimeWarning", "-c", code, cwd=ROOT / "tests", env=variables)
    assert list(map(float, printed.split())) == approx(steps_and_optima(), rel=1e-7)
