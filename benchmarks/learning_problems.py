"""A seeded generator of problems that no learner was tuned for. Each is small enough to solve in about a second.

    python benchmarks/learning_problems.py 0 50      # prints the draws 0 to 49

The models take turns. A load lies between 20% and 90% of the protocol's capacity. A cap is drawn uniformly on a
logarithmic scale, from one that binds to one that is far too wide. Every problem has its default observation.
That of the four single sources is the one that a user's model gets.
"""

import argparse
import math
import warnings

import numpy as np
import pandas as pd

import freshma
from freshma_env.files import write_atomically
from freshma_env.kernel.exploring import why_refused
from freshma_env.problem import problem_of

MOST_STATES = 50_000


class Dice:
    def __init__(self, seed):
        self.generator = np.random.default_rng(seed)

    def uniform(self, low, high):
        return round(float(self.generator.uniform(low, high)), 3)

    def logarithmic(self, low, high):
        return float(f"{math.exp(self.generator.uniform(math.log(low), math.log(high))):.3g}")

    def cap(self, low, high):
        return round(self.logarithmic(low, high))

    def one_of(self, *options):
        return options[self.generator.integers(len(options))]

    def arrival_rate(self, capacity):
        return round(self.uniform(0.2, 0.9) * capacity, 4)


def xd(dice):
    size, burst_factor = dice.one_of(1, 2, 3, 4), dice.one_of(1, 1, 1, 3)
    return {
        "num_nodes": dice.one_of(2, 3, 4, 5),
        "packet_size": size,
        # A long queue is sent in long batches, which need almost no reservations.
        "arrival_rate": dice.arrival_rate(1 / size),
        "max_packets": dice.cap(8, 80),
        "max_interval": dice.one_of(1, 1, 2),
        "resolver": dice.one_of("aloha", "aloha", "tree"),
        "cost": dice.one_of("work", "packets"),
        "reservation_price": dice.one_of(0, 0, dice.logarithmic(0.3, 5)),
        "burst_factor": burst_factor,
    }


def td(dice):
    size = dice.one_of(1, 2, 3)
    return {
        "packet_size": size,
        "arrival_rate": dice.arrival_rate(1 / (size + math.e)),
        "reservation_slots": dice.one_of(2, 3, 4, 5),
        "queue_limit": dice.cap(3, 40),
        "resolver": dice.one_of("aloha", "tree"),
        "max_depth": dice.one_of(1, 2, 3),
    }


def fd(dice):
    size, batch = dice.one_of(1, 2, 3, 4), dice.one_of(1, 1, 2)
    return {
        "packet_size": size,
        "trigger_threshold": batch,
        "arrival_rate": dice.arrival_rate(batch / (math.e + batch * size)),
        "queue_limit": dice.cap(5, 60),
    }


def nodes(dice, slots_to_reserve, widest_cap):
    count, size = dice.one_of(2, 2, 3), dice.one_of(1, 2, 3)
    return {
        "num_nodes": count,
        "packet_size": size,
        "arrival_rate": dice.arrival_rate(1 / (size + slots_to_reserve)),
        "max_age": dice.cap(5, widest_cap),
        "arrival_weights": [dice.logarithmic(1, 8) for _ in range(count)],
        "delivery_probability": dice.one_of(1.0, [dice.uniform(0.4, 1) for _ in range(count)]),
        "cost_weights": dice.one_of(1.0, [dice.logarithmic(1, 10) for _ in range(count)]),
        "age_exponents": dice.one_of(1, 1, 1, 2),
    }


def polling(dice):
    parameters = nodes(dice, 1, 100) | {"reservation": dice.one_of(True, False)}
    if dice.one_of(True, False):
        del parameters["arrival_rate"], parameters["arrival_weights"]
        parameters["updates"] = "always"
    return parameters


def aloha(dice):
    # It has an action for each age and each number of nodes.
    return nodes(dice, math.e, 30)


def tree_splitting(dice):
    return nodes(dice, math.e, 60) | {"max_depth": dice.one_of(1, 2, 3)}


def source(dice):
    weight = dice.one_of(1.0, dice.logarithmic(0.001, 1000))
    return {"max_age": dice.cap(10, 3000), "cost_weight": weight, "price": round(weight * dice.logarithmic(1, 300), 6)}


def arq(dice):
    return source(dice) | {"delivery_probability": dice.uniform(0.1, 1)}


def markov_source(dice):
    chances = {"stay_probability": dice.uniform(0.3, 0.98), "delivery_probability": dice.uniform(0.3, 1)}
    return source(dice) | chances | {"num_values": dice.one_of(2, 4, 8, 32)}


def fading(dice):
    deliveries = {"good_delivery": dice.uniform(0.6, 1), "bad_delivery": dice.uniform(0, 0.4)}
    return source(dice) | deliveries | {"stay_probability": dice.uniform(0.5, 0.99)}


def harvesting(dice):
    battery = {"battery_size": dice.cap(1, 20), "harvest_probability": dice.logarithmic(0.01, 0.9)}
    return source(dice) | battery | {"delivery_probability": dice.uniform(0.3, 1), "price": 0.0}


def scheduling(dice):
    """Two or three sources of any classes on one channel."""
    kinds = [dice.one_of(*SOURCES) for _ in range(dice.one_of(2, 2, 3))]
    own = [{"max_age": dice.cap(6, 100), "cost_weight": dice.logarithmic(1, 10), "price": 0.0} for _ in kinds]
    return {
        "nodes": [getattr(freshma, kind)(**SOURCES[kind](dice) | each) for kind, each in zip(kinds, own, strict=True)]
    }


SOURCES = {"ARQ": arq, "MarkovSource": markov_source, "Fading": fading, "Harvesting": harvesting}
FAMILIES = {
    "XD": xd,
    "TD": td,
    "FD": fd,
    "Polling": polling,
    "Aloha": aloha,
    "TreeSplitting": tree_splitting,
    **SOURCES,
    "Scheduling": scheduling,
}


def draw(number):
    """An ID and its parameters. They are drawn again only if the problem is too large, or freshma warns of overload."""
    name, dice = list(FAMILIES)[number % len(FAMILIES)], Dice(number)
    while True:
        env_id, parameters = f"freshma/{name}-v0", FAMILIES[name](dice)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", freshma.FreshmaWarning)
            model = problem_of(env_id, parameters).model
        if not model.overload() and not why_refused(model, MOST_STATES):
            return env_id, parameters


def stored_runs(path, columns):
    """The rows that an earlier call of a learning benchmark left in its CSV file."""
    return pd.read_csv(path) if path.exists() else pd.DataFrame(columns=columns)


def append(runs, row, path):
    runs.loc[len(runs)] = row
    write_atomically(path, runs.to_csv(index=False).encode(), overwrite=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", type=int)
    parser.add_argument("count", type=int)
    options = parser.parse_args()
    for number in range(options.first, options.first + options.count):
        print(number, *draw(number))
