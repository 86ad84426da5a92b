"""Small models and helpers that several test files share."""

import json
import subprocess
import sys
from pathlib import Path

from typer.testing import CliRunner

from freshma_cli.app import app
from freshma_env import from_arrays

ROOT = Path(__file__).parent.parent
XD, TD, FD = "freshma/XD-v0", "freshma/TD-v0", "freshma/FD-v0"
POLLING, ALOHA, TREE = "freshma/Polling-v0", "freshma/Aloha-v0", "freshma/TreeSplitting-v0"
ARQ, MARKOV, FADING, HARVESTING = (f"freshma/{name}-v0" for name in ("ARQ", "MarkovSource", "Fading", "Harvesting"))
SCHEDULING = "freshma/Scheduling-v0"

SMALL = {
    XD: {"num_nodes": 3, "max_packets": 5},
    TD: {"queue_limit": 2, "max_depth": 1},
    FD: {"queue_limit": 4, "bandwidths": (0.3, 0.7), "reservation_bandwidth": 0.45},
    POLLING: {"max_age": 5, "arrival_rate": 0.5, "arrival_weights": (1, 3)},
    ALOHA: {"num_nodes": 3, "max_age": 3, "arrival_rate": 0.6, "packet_size": 2},
    TREE: {"num_nodes": 3, "max_age": 3, "arrival_rate": 0.6, "packet_size": 2, "max_depth": 1},
}
SOURCES = {
    ARQ: {"max_age": 8, "price": 3},
    MARKOV: {"max_age": 8, "price": 2},
    FADING: {"max_age": 6, "price": 2},
    HARVESTING: {"max_age": 6, "battery_size": 2, "harvest_probability": 0.3},
}
NETWORKS = {SCHEDULING: {"node": HARVESTING, "max_age": 2, "battery_size": 1, "harvest_probability": [0.3, 0.6]}}


def array_model(moves, costs):
    """For the arrays of oracles.py."""
    return from_arrays(moves, costs=costs, axes="action state next_state", reward_axes="state action")


def set_options(parameters):
    return [word for name, value in parameters.items() for word in ("--set", f"{name}={json.dumps(value)}")]


def freshma(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def freshma_json(*arguments):
    result = freshma(*arguments, "--json")
    assert result.exit_code == 0, result.stderr
    return json.loads(result.stdout, parse_constant=_refuse_constant)


def _refuse_constant(name):
    raise AssertionError(f"{name} is not JSON")


def python(*arguments, **options):
    """Run a fresh interpreter, and return what it printed."""
    result = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout
