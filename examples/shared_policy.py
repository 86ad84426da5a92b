"""Write a node, train one policy that three such nodes share, compare it with the yardstick, and plot it."""

import argparse
import dataclasses

import numpy as np
from matplotlib.figure import Figure

import freshma


@freshma.compiled
def report(state, send, p, chance, tally):
    age, alarm = state[0], state[1]
    tally[0] += age * (p.alarm_weight if alarm else 1.0)
    tally[1] += age == p.max_age
    state[0] = 1 if freshma.flip(chance, send * p.delivery) else min(age + 1, p.max_age)
    state[1] = freshma.flip(chance, 0.8 if alarm else 0.05)


@dataclasses.dataclass(frozen=True, kw_only=True)
class Sensor(freshma.Model):
    """A sensor whose age counts more while it sees an alarm."""

    delivery: float = freshma.real(0.9, "probability that a decoded packet arrives", least=0, most=1)
    alarm_weight: float = freshma.real(5.0, "cost of one slot of age during an alarm", least=0)
    max_age: int = freshma.integer(15, "cap on the age")

    stages = (report,)
    tallies = ("cost", "age_cap_share")

    def fields(self):
        return {"age": self.max_age, "alarm": 1}

    def action_names(self):
        return ["wait", "send"]


def plot(agent, found, max_age):
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    ages = np.arange(1, max_age + 1)
    for alarm, axes in enumerate(figure.subplots(1, 2, sharey=True)):
        # A node sees each of its fields divided by the field's largest value.
        observations = np.column_stack([ages / max_age, np.full(max_age, alarm)])
        axes.bar(ages - 0.2, found.sending_probability(observations), 0.4, label="best policy found")
        axes.bar(ages + 0.2, agent.action_probabilities(observations)[:, 1], 0.4, label="actor-critic")
        axes.set(title="During an alarm" if alarm else "With no alarm", xlabel="age", xticks=ages)
    figure.axes[0].set_ylabel("probability of sending")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=2, frameon=False)
    return figure


def main(steps, seconds, out):
    sensor = Sensor()
    network = freshma.RandomAccess([sensor] * 3, collided={"delivery": 0})
    agent = freshma.train(network, "actor-critic", steps=steps, checkpoints=0)
    yardstick = freshma.bracket(network, seconds=seconds)
    print(freshma.compare(network, [agent], bracket=yardstick))
    plot(agent, yardstick.policy, sensor.max_age).savefig(out, dpi=130)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, help="slots of training; by default the learner's own number")
    parser.add_argument("--seconds", type=float, default=45, help="for the search of the best local policy")
    parser.add_argument("--out", default="shared_policy.png")
    main(**vars(parser.parse_args()))
