"""The problems of race.py. Each is a model, or a list of sparse matrices with costs of shape (states, actions)."""

import numpy as np
from scipy import sparse, stats

import freshma


def kernel(*outcomes):
    """Each outcome is an array with every state's next state, and its probability."""
    size = len(outcomes[0][0])
    parts = [(np.full(size, 1.0) * probability, (np.arange(size), target)) for target, probability in outcomes]
    return sum(sparse.csr_array(part, (size, size)) for part in parts).tocsr()


def service_rates(places):
    """A queue at a load of 0.97 under the dearest of four rates."""
    length = np.arange(places)
    longer, shorter = length + (length < places - 1), length - (length > 0)
    rates = 0.2, 0.28, 0.32, 0.33
    moves = [kernel((longer, 0.32), (shorter, rate), (length, 0.68 - rate)) for rate in rates]
    return moves, length[:, None] + 500 * np.square(rates)


def shared_server(queues, places, load):
    """One server chooses among queues with convex costs."""
    states, strides = np.arange(places**queues), places ** np.arange(queues)
    lengths = states // strides[:, None] % places
    arrivals = [
        (states + stride * (own < places - 1), load / 2 / queues) for stride, own in zip(strides, lengths, strict=True)
    ]
    services = [states - stride * (own > 0) for stride, own in zip(strides, lengths, strict=True)]
    costs = sum((number + 1) * own ** (1.6 - 0.2 * number) for number, own in enumerate(lengths))
    moves = [kernel(*arrivals, (served, 0.5), (states, (1 - load) / 2)) for served in services]
    return moves, np.tile(costs[:, None], queues)


def tandem(places):
    """The first of two queues in a row has three speeds."""
    first, second = divmod(states := np.arange(places**2), places)
    passed_on = states + (1 - places) * ((first > 0) & (second < places - 1))
    others = (states + places * (first < places - 1), 0.2), (states - (second > 0), 0.22)
    moves = [kernel(*others, (passed_on, speed), (states, 0.58 - speed)) for speed in (0.1, 0.25, 0.4)]
    return moves, (first + 2 * second)[:, None] + np.array([0.0, 2, 6])


def inventory(capacity, order_sizes):
    stock, demands = np.arange(capacity), stats.binom.pmf(np.arange(16), 15, 0.4)
    orders = 3 * np.arange(order_sizes)
    moves = [
        kernel(*((np.clip(stock + order - sold, 0, capacity - 1), p) for sold, p in enumerate(demands)))
        for order in orders
    ]
    return moves, (0.02 * stock + 50 * np.exp(-stock / 4))[:, None] + 40 * (orders > 0)


def replacement(levels):
    """A machine wears out slowly, and can be replaced."""
    wear = np.arange(levels)
    running = kernel(*((np.minimum(wear + more, levels - 1), p) for more, p in enumerate((0.5, 0.3, 0.2))))
    return [running, kernel((0 * wear, 1.0))], np.column_stack([(wear / 1000) ** 2, np.full(levels, 3e4)])


def grid_world(side):
    """Moves slip sideways. The far corner pays, and leads back to the first."""
    row, column = divmod(np.arange(side**2), side)
    steps = (0, 1), (1, 0), (0, -1), (-1, 0)
    targets = np.array(
        [(row + down).clip(0, side - 1) * side + (column + right).clip(0, side - 1) for down, right in steps]
    )
    costs = np.tile(1 + np.random.default_rng(1).random((side**2, 1)), 4)
    targets[:, -1], costs[-1] = 0, -5 * side
    return [kernel((targets[way], 0.8), (targets[way - 1], 0.1), (targets[way - 3], 0.1)) for way in range(4)], costs


def garnet(states, actions, successors):
    """Random successors, with random probabilities and costs."""
    generator = np.random.default_rng(2)
    weights = generator.exponential(size=(actions, successors, states))
    weights /= weights.sum(axis=1, keepdims=True)
    moves = [kernel(*((generator.integers(states, size=states), p) for p in own)) for own in weights]
    return moves, generator.random((states, actions))


PROBLEMS = {
    "XD": (lambda: freshma.XD(), None),
    "TD": (lambda: freshma.TD(arrival_rate=0.12), None),
    "Polling, 4 nodes": (lambda: freshma.Polling(num_nodes=4), None),
    "Harvesting, rare energy": (
        lambda: freshma.Harvesting(battery_size=15, harvest_probability=0.01, max_age=1500),
        None,
    ),
    "one queue": (lambda: service_rates(5000), None),
    "one queue, discount 0.9999": (lambda: service_rates(5000), 0.9999),
    "two queues": (lambda: shared_server(2, 120, 0.95), None),
    "two queues, discount 0.99": (lambda: shared_server(2, 120, 0.95), 0.99),
    "three queues": (lambda: shared_server(3, 25, 0.9), None),
    "tandem": (lambda: tandem(100), None),
    "inventory": (lambda: inventory(1000, 20), None),
    "replacement": (lambda: replacement(30_000), None),
    "grid world": (lambda: grid_world(120), None),
    "random": (lambda: garnet(50_000, 5, 4), None),
    "random, discount 0.9": (lambda: garnet(50_000, 5, 4), 0.9),
    "random, deterministic": (lambda: garnet(30_000, 3, 1), None),
}
"""Each with its discount, or None for the average cost."""
