"""A user's node for random access, and a dense reference for small networks that uses no code of freshma."""

import dataclasses
import itertools

import numpy as np

import freshma


@freshma.compiled
def transmit(state, send, p, chance, tally):
    age, tries = state[0], state[1]
    tally[0] += age + p.price * send
    tally[1] += send
    delivered = freshma.flip(chance, send * p.delivery * (p.at_second_try if tries else 1.0))
    state[0] = 1 if delivered else min(age + 1, p.max_age)
    state[1] = send - delivered


@dataclasses.dataclass(frozen=True, kw_only=True)
class Radio(freshma.Model):
    """It remembers a failed try. With the delivery 1, only a collision leads there."""

    delivery: float = freshma.real(1.0, "probability of delivery", above=0, most=1)
    at_second_try: float = freshma.real(1.0, "factor on the delivery after a failure", least=0, most=1)
    price: float = freshma.real(0.0, "cost of a transmission")
    max_age: int = freshma.integer(3, "cap on the age")

    stages = (transmit,)
    tallies = ("cost", "transmissions")

    def fields(self):
        return {"age": self.max_age, "failed": 1}

    def action_names(self):
        return ["wait", "send"]


def _own_step(radio, state, send, decoded, collided_price):
    """The cost, and the probability of each next state."""
    age, failed = state
    delivery = decoded * radio.delivery * (radio.at_second_try if failed else 1)
    cost = age + send * (radio.price if decoded else collided_price)
    return cost, {(1, 0): delivery}, {(min(age + 1, radio.max_age), send): 1 - delivery}


def central_mdp(radios, reception, collided_price):
    """The states, and the `moves` and `costs` of a controller whose actions are all the sets of senders."""
    states = list(itertools.product(*(itertools.product(range(each.max_age + 1), (0, 1)) for each in radios)))
    numbers, actions = {state: n for n, state in enumerate(states)}, [*itertools.product((0, 1), repeat=len(radios))]
    moves, costs = np.zeros((len(actions), len(states), len(states))), np.zeros((len(states), len(actions)))
    for (action, sends), state in itertools.product(enumerate(actions), states):
        chance = [*reception, *[0] * len(radios)][sum(sends) - 1]
        outcomes = []
        for radio, own, send in zip(radios, state, sends, strict=True):
            outcomes.append([])
            for decoded, share in ((1, chance), (0, 1 - chance)) if send else ((0, 1),):
                cost, *parts = _own_step(radio, own, send, decoded, collided_price)
                costs[numbers[state], action] += share * cost / len(radios)
                outcomes[-1] += [(target, share * each) for part in parts for target, each in part.items()]
        for combination in itertools.product(*outcomes):
            targets, shares = zip(*combination, strict=True)
            moves[action, numbers[state], numbers[targets]] += np.prod(shares)
    return states, actions, moves, costs
