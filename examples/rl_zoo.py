"""Train through RL Baselines3 Zoo (pip install rl_zoo3), and score the result exactly."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from stable_baselines3 import PPO

from freshma import evaluate, solve

TASK = "freshma/Polling-Unequal-v0"

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200_000)
steps = parser.parse_args().steps

with tempfile.TemporaryDirectory() as logs:
    options = {
        "--algo": "ppo",
        "--env": TASK,
        "--gym-packages": "freshma",
        "--conf-file": Path(__file__).with_suffix(".yml"),
        "--n-timesteps": steps,
        "--log-folder": logs,
        "--seed": 0,
        "--device": "cpu",
        "--num-threads": 1,
        "--eval-freq": -1,
        "--verbose": 0,
    }
    words = [str(word) for option in options.items() for word in option]
    subprocess.run([sys.executable, "-m", "rl_zoo3.train", *words], check=True)
    # This unpickles, so load only models that you trained yourself.
    model = PPO.load(next(Path(logs).glob("ppo/*/*.zip")), device="cpu")

# A loaded model has lost its wrappers. This one had none that change observations or actions.
learned, optimum = evaluate(TASK, model, through_wrappers=False).average_cost, solve(TASK).average_cost
print(f"Zoo PPO {learned:.4f}, optimum {optimum:.4f}, gap {learned / optimum - 1:.2%}")
