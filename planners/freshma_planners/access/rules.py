"""The standard local rules: slotted Aloha, and Aloha with an age threshold."""

import math
from collections.abc import Callable

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.models.networks.decentralised import Decentralised, LocalStates, Sending

ALOHA, THRESHOLD_ALOHA = "aloha", "threshold-aloha"
_FORMS = {
    ALOHA: "aloha:p, with a probability p from 0 to 1, such as 'aloha:0.3'",
    THRESHOLD_ALOHA: "threshold-aloha:k,p, with an age k from 0 and a probability p, such as 'threshold-aloha:3,0.5'",
}


def for_each_node(network: Decentralised, table_of: Callable[[LocalStates], np.ndarray]) -> Sending:
    """Nodes that look alike share one table."""
    tables = {local: table_of(local) for local in dict.fromkeys(network.local_states)}
    return [tables[local] for local in network.local_states]


def ages_of(local: LocalStates) -> np.ndarray:
    """What a threshold is compared with: the field `age`, or else the first field that the node sees."""
    shown = local.shown_fields
    return shown.get("age", next(iter(shown.values()), np.zeros(len(local), np.int32)))


def rule_name(threshold: int, probability: float) -> str:
    return f"{THRESHOLD_ALOHA}:{threshold},{probability:.3g}" if threshold else f"{ALOHA}:{probability:.3g}"


def is_aloha(name: str) -> bool:
    return name.partition(":")[0].strip() in _FORMS


def numbers_of_rule(name: str) -> tuple[int, float]:
    """The threshold, which is 0 for plain Aloha, and the probability."""
    kind, _, numbers = (part.strip() for part in name.partition(":"))
    try:
        *thresholds, probability = map(float, numbers.split(","))
    except ValueError:
        thresholds, probability = [], math.nan
    are_ages = len(thresholds) == (kind == THRESHOLD_ALOHA) and all(k >= 0 and k % 1 == 0 for k in thresholds)
    if not (are_ages and 0 <= probability <= 1):
        raise FreshmaError(f"The rule {name!r} is not allowed: it must be {_FORMS[kind]}.")
    return int(sum(thresholds)), probability


def aloha_table(local: LocalStates, name: str) -> np.ndarray:
    threshold, probability = numbers_of_rule(name)
    if threshold and not local.shown_fields:
        raise FreshmaError(f"The rule {name!r} needs an age, but a node's observation shows none of its fields.")
    return probability * (local.can_send & (ages_of(local) >= threshold))


def turn_taking_table(local: LocalStates, period: int, tries: int, probability: float) -> np.ndarray:
    """Send at the ages that are multiples of the period, and so keep the slot that last brought a delivery.

    After so many tries, or at the age's cap, send at random to find a new slot. This is reservation Aloha.
    """
    ages = ages_of(local)
    is_searching = ages >= min(tries * period + 1, ages.max())
    return np.where(is_searching, probability, (ages > 0) & (ages % period == 0)) * local.can_send


def rule_tables(network: Decentralised, name: str) -> Sending:
    return for_each_node(network, lambda local: aloha_table(local, name))
