"""A new protocol, defined outside the package: a radio that saves energy by sleeping.

It also works on the command line: PYTHONPATH=examples freshma solve own_protocol:example/Sleepy-v0
"""

import argparse
import dataclasses

import freshma
from freshma import Model, compiled, flip, integer, pick, poisson_pmf, real, register

QUEUE, AWAKE = range(2)
COST, ADMITTED, LOST = range(3)


@compiled
def transmit(state, action, p, chance, tally):
    tally[COST] += state[QUEUE] + p.awake_price * action + p.wake_price * (action > state[AWAKE])
    # Waking up takes the slot.
    if action == 1 and state[AWAKE] == 1 and state[QUEUE] > 0:
        state[QUEUE] -= flip(chance, p.success)
    state[AWAKE] = action


@compiled
def arrive(state, p, chance, tally):
    offered = pick(chance, p.arrivals)
    admitted = min(offered, p.queue_limit - state[QUEUE])
    state[QUEUE] += admitted
    tally[ADMITTED] += admitted
    tally[LOST] += offered - admitted


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sleepy(Model):
    arrival_rate: float = real(0.2, "packets per slot", above=0, most=10)
    success: float = real(0.8, "probability that a transmission gets through", above=0, most=1)
    awake_price: float = real(2.0, "cost of a slot awake", least=0)
    wake_price: float = real(10.0, "cost of waking up", least=0)
    queue_limit: int = integer(15, "cap on the queue")

    stages = (transmit, arrive)
    tallies = ("cost", "admitted", "lost")
    size_parameters = loss_parameters = ("queue_limit",)

    def fields(self):
        return {"queue": self.queue_limit, "awake": 1}

    def action_names(self):
        return ["sleep", "be awake"]

    def constants(self):
        return {"arrivals": poisson_pmf(self.arrival_rate)}

    def rules(self):
        return {"on-demand": lambda states: (states[:, QUEUE] > 0).astype(int)}

    def metrics(self, means):
        return {"loss_rate": means["lost"] / self.arrival_rate}


# Only the command needs an ID.
register("example/Sleepy-v0", Sleepy)

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("--steps", type=int, default=2_000_000)
    env = freshma.make(Sleepy(wake_price=15))
    print(freshma.compare(env, [freshma.train(env, "q-learning", steps=parser.parse_args().steps)]))
