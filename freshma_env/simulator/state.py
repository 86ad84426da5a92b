"""Everything that a simulation holds. Its size is fixed at the start, however long it runs."""

from typing import Any, NamedTuple

import numpy as np

from freshma_env.modeling.sources import for_each_node
from freshma_env.models.protocols.resolvers import MatrixResolver
from freshma_env.simulator.network import MULTIPLEXING, Network

ALOHA, POLLING, TREE, MATRICES = range(4)
XD, TD, FD, DIRECT = range(4)
# Who decides: the network's own fixed rule, oldest-first, or a policy that sees a chain's state of queues or of ages.
OWN_RULE, OLDEST_FIRST, POLICY_ON_QUEUES, POLICY_ON_AGES = range(4)
# The outcomes of a slot without a winner. A winner is given as its index in the reservation queue.
NO_SENDER, SEVERAL_SENDERS, NO_SLOT = -1, -2, -3

MOST_PACKETS = 4_000_000
CACHE_SIZE = 1 << 20
# Delays are counted in eighths of a slot up to LINEAR_DELAY, and in steps of DELAY_RATIO beyond.
BINS_PER_SLOT, LINEAR_DELAY, DELAY_RATIO, DELAY_BINS = 8, 1024, 1.002, 20_000

_INTEGERS = """
    nodes packet_size threshold max_batch reservation_limit transmission_limit max_packets max_age max_depth
    access multiplexing control newest one_request reserve_first frame_slots data_blocks packet_units as_receiver
    burst packets free_packet unused_packet contending open_layers resolver_state polled reserved first_reserved
    sender sending sent batch interval elapsed slot blocks
    offered lost delivered missed_entry longest_wait winner
    always first_fresh after_fresh lossy least_age outcome erased erasures counts_work
"""
_REALS = """
    bandwidth arrival_rate now arrival_clock reservation_progress work price_slots delay_sum backlog_sum
    age_sum cost_sum capped_sum inverse_probability price step_length senders winners
"""
_SCALARS = np.dtype([(name, np.int64) for name in _INTEGERS.split()] + [(name, float) for name in _REALS.split()])


class NetworkState(NamedTuple):
    scalars: np.ndarray
    stream: np.ndarray
    counting_stream: np.ndarray  # for estimates of counts, so that they leave the dynamics as they are
    rates: np.ndarray  # outside and inside a burst
    phase_change: np.ndarray
    node_limits: np.ndarray  # running sums of the nodes' shares of the arrivals
    delivery_probabilities: np.ndarray
    cost_weights: np.ndarray
    age_exponents: np.ndarray
    # A buffer is a list of packets, oldest first.
    arrival_time: np.ndarray
    next_packet: np.ndarray
    oldest: np.ndarray
    newest: np.ndarray
    buffered: np.ndarray
    requests: np.ndarray  # of each node, in either queue
    contending_requests: np.ndarray
    stale_since: np.ndarray  # when each node's AoII started, or -1
    # The nodes of the requests. Tree layer k is reservation_queue[layer_start[k]:layer_start[k + 1]].
    reservation_queue: np.ndarray
    layer_start: np.ndarray
    transmission_queue: np.ndarray
    round_starts: np.ndarray
    slot_outcomes: np.ndarray
    delays: np.ndarray
    # For a policy: what each action means, the state in the chain's layout, and a hash table of the policy's actions.
    choices: np.ndarray
    chain_state: np.ndarray
    feedback: np.ndarray  # the receiver's memory of the feedback
    known_fresh: np.ndarray  # when the receiver last knew each node to be fresh
    found_stale: np.ndarray  # when it first found it stale after that, or -1
    cache_keys: np.ndarray
    cached_actions: np.ndarray
    cached_distributions: np.ndarray  # cumulative probabilities, for the states where the policy is random


def _settings(network: Network) -> dict[str, Any]:
    access = {"aloha": ALOHA, "direct-aloha": ALOHA, "polling": POLLING, "tdma": POLLING, "tree": TREE}
    copied = ("packet_size", "max_batch", "reservation_limit", "transmission_limit", "max_age", "max_depth")
    always = network.updates == "always"
    return {
        **{name: getattr(network, name) for name in (*copied, "data_blocks")},
        "arrival_rate": network.num_nodes if always else network.arrival_rate,
        "nodes": network.num_nodes,
        "threshold": network.trigger_threshold,
        "max_packets": min(network.max_packets, network.num_nodes if network.buffer == "newest" else MOST_PACKETS),
        "access": access[network.access] if isinstance(network.access, str) else MATRICES,
        "multiplexing": MULTIPLEXING.index(network.multiplexing) if network.reservation else DIRECT,
        "newest": network.buffer == "newest",
        "one_request": network.access == "polling" or not network.reservation,
        "reserve_first": network.priority == "reserve-first",
        "frame_slots": network.reservation_slots + network.packet_size * network.data_blocks,
        "packet_units": network.packet_size,
        "bandwidth": network.reservation_bandwidth,
        "free_packet": -1,
        "always": always,
        "after_fresh": network.num_nodes * always,
        "lossy": np.min(network.delivery_probability) < 1,
        "least_age": network.age_threshold,
        "inverse_probability": 1 / network.sending_probability if network.sending_probability else 0,
    }


def initial_state(network: Network, seed: int) -> NetworkState:
    scalars = np.zeros(1, _SCALARS)
    for name, value in _settings(network).items():
        scalars[name] = value
    generator = np.random.default_rng(seed)
    scalars["arrival_clock"] = generator.exponential()
    nodes, packets = network.num_nodes, int(scalars["max_packets"][0]) + 1
    weights = np.cumsum(network.arrival_weights or np.ones(nodes))
    cycle = network.burst_length + network.burst_gap
    calm_rate = network.arrival_rate * cycle / (network.burst_gap + network.burst_factor * network.burst_length)
    matrices = network.access if isinstance(network.access, MatrixResolver) else None

    def integers(count: int) -> np.ndarray:
        return np.zeros(count, np.int64)

    return NetworkState(
        scalars=scalars,
        stream=generator.integers(2**64, size=1, dtype=np.uint64),
        counting_stream=generator.integers(2**64, size=1, dtype=np.uint64),
        rates=np.array([calm_rate, calm_rate * network.burst_factor]) * (network.updates == "poisson"),
        phase_change=np.array([1 / network.burst_gap, 1 / network.burst_length]) * (network.burst_factor > 1),
        node_limits=weights / weights[-1],
        delivery_probabilities=for_each_node(network.delivery_probability, nodes),
        cost_weights=for_each_node(network.cost_weights, nodes),
        age_exponents=for_each_node(network.age_exponents, nodes),
        arrival_time=np.zeros(packets),
        next_packet=integers(packets),
        oldest=integers(nodes),
        newest=integers(nodes),
        buffered=integers(nodes),
        requests=integers(nodes),
        contending_requests=integers(nodes),
        stale_since=np.full(nodes, -1.0),
        reservation_queue=integers(packets),
        layer_start=integers(network.max_depth + 2),
        transmission_queue=integers(packets),
        round_starts=np.cumsum(matrices.y, axis=2) if matrices else np.ones((1, 1, 1)),
        slot_outcomes=np.cumsum(np.hstack([matrices.x0, matrices.x1]), axis=1) if matrices else np.ones((1, 1)),
        delays=integers(DELAY_BINS),
        choices=np.zeros(1),
        chain_state=np.zeros(0, np.int32),
        feedback=np.zeros(0, np.int32),
        known_fresh=np.zeros(nodes),
        found_stale=np.full(nodes, -1.0),
        cache_keys=np.zeros(1, np.uint64),
        cached_actions=integers(1),
        cached_distributions=np.zeros((1, 1)),
    )
