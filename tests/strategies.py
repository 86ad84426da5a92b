"""Random small parameters for every protocol."""

from hypothesis import strategies as st

from support import ALOHA, FD, POLLING, TD, TREE, XD

_rates, _sizes = st.floats(0.01, 0.9), st.integers(1, 3)
# A tree of depth 0 jams, which test_solving.py covers by itself.
_resolving = {"resolver": st.sampled_from(["aloha", "tree"]), "max_depth": st.integers(1, 2)}
_CHANNELS = {"delivery_probability": (0.3, 1), "cost_weights": (0.5, 3), "age_exponents": (0.5, 2)}


def _per_node(**more):
    def given_nodes(nodes):
        weights = st.none() | st.lists(st.floats(0.1, 5), min_size=nodes, max_size=nodes)
        own = {"num_nodes": st.just(nodes), "max_age": st.integers(1, 6), "arrival_weights": weights}
        for name, (low, high) in _CHANNELS.items():
            own[name] = st.just(1) | st.lists(st.floats(low, high), min_size=nodes, max_size=nodes)
        return _with_load(**own, **more)

    return st.integers(1, 3).flatmap(given_nodes)


def _with_load(**more):
    return st.fixed_dictionaries({"arrival_rate": _rates, "packet_size": _sizes, **more})


PARAMETERS = {
    XD: _with_load(
        num_nodes=st.integers(1, 4),
        max_reserved=st.integers(0, 4),
        max_interval=st.integers(1, 3),
        max_packets=st.integers(1, 6),
        cost=st.sampled_from(["work", "packets"]),
        reservation_price=st.sampled_from([0, 1.5]),
        burst_factor=st.sampled_from([1, 3]),
        **_resolving,
    ),
    TD: _with_load(
        reservation_slots=st.integers(1, 3), data_blocks=st.integers(1, 2), queue_limit=st.integers(1, 3), **_resolving
    ),
    FD: _with_load(
        trigger_threshold=st.integers(1, 2),
        reservation_limit=st.integers(1, 6),
        transmission_limit=st.integers(1, 6),
        reservation_bandwidth=st.floats(0.1, 0.8),
        bandwidths=st.lists(st.floats(0.1, 0.8), min_size=1, max_size=3),
    ),
    POLLING: _per_node(reservation=st.booleans()),
    ALOHA: _per_node(reservation=st.booleans()),
    TREE: _per_node(max_depth=st.integers(0, 2)),
}
