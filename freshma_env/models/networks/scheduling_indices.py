"""The priorities by which the rules of `Scheduling` rank the nodes, and Whittle's index as a table for users."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from freshma_env.errors import FreshmaWarning, ModelTooLargeError
from freshma_env.kernel.arms import SERVE, WAIT, Arm, arm_of, check_node
from freshma_env.modeling.model import Model
from freshma_env.models.networks.priced_arm import PricedArm, WhittleIndices, whittle_path

if TYPE_CHECKING:
    import pandas

# The work for a node's indices grows as the square of its states. This much takes a few minutes.
_MOST_WHITTLE_STATES = 40_000


def as_seen(arm: Arm, values: np.ndarray, share: float) -> np.ndarray:
    """A value for each state that depends only on its observation; −∞ where that shows that it cannot be served.

    States that look alike get their mean, weighted as if the node were served at random in this `share` of the slots.
    """
    if not arm.hides_state:
        return np.where(arm.can_serve, values, -np.inf)
    weights = (PricedArm(arm).occupancy(share).clip(0) + 1e-12) * arm.can_serve
    totals = np.bincount(arm.observation_numbers, weights)
    sums = np.bincount(arm.observation_numbers, weights * np.where(arm.can_serve, values, 0.0))
    return np.divide(sums, totals, out=np.full(len(sums), -np.inf), where=totals > 0)[arm.observation_numbers]


def _myopic_gain(arm: Arm) -> np.ndarray:
    """What serving saves in this slot and the next."""
    two_slots = arm.q(arm.costs[WAIT::2]).reshape(-1, 2)
    return two_slots[:, WAIT] - two_slots[:, SERVE]


def _warn_unless_indexable(arms: Sequence[Arm], found: Sequence[WhittleIndices]) -> None:
    failing = [(arm, each) for arm, each in zip(arms, found, strict=True) if not each.indexable.all()]
    if failing:
        (arm, first), more = failing[0], f", like {len(failing) - 1} more of the nodes" if len(failing) > 1 else ""
        state = dict(zip(arm.model.fields(), arm.states[~first.indexable][0].tolist(), strict=True))
        warnings.warn(
            f"This {type(arm.model).__name__} is not indexable{more}: in the state {state}, waiting is best at some "
            "price and serving at a higher one. Such a state gets the highest price at which serving is best, which is "
            "no Whittle index. The policy from bracket needs no indexability.",
            FreshmaWarning,
            stacklevel=3,
        )


def _whittle(arms: Sequence[Arm]) -> list[np.ndarray]:
    found = [whittle_path(arm) for arm in arms]
    _warn_unless_indexable(arms, found)
    return [each.indices for each in found]


_RULES: dict[str, Callable[[Sequence[Arm]], list[np.ndarray]]] = {
    "costliest-first": lambda arms: [arm.costs[WAIT::2] for arm in arms],
    "myopic": lambda arms: [_myopic_gain(arm) for arm in arms],
    "whittle": _whittle,
}


def _fit_for_whittle(arms: Sequence[Arm]) -> bool:
    return sum(arm.num_states**2 for arm in arms) <= _MOST_WHITTLE_STATES**2


def rule_names(arms: Sequence[Arm]) -> list[str]:
    return [name for name in _RULES if name != "whittle" or _fit_for_whittle(arms)]


def priorities(rule: str, arms: Sequence[Arm], share: float) -> list[np.ndarray]:
    """For each arm, a priority for each state. A rule that goes by a gain leaves out the nodes that would lose."""
    seen = [as_seen(arm, values, share) for arm, values in zip(arms, _RULES[rule](arms), strict=True)]
    return seen if rule == "costliest-first" else [np.where(values >= 0, values, -np.inf) for values in seen]


def whittle_indices(node: Model) -> "pandas.DataFrame":
    """Compute Whittle's index for the average cost: the price of being served at which waiting is just as good.

    A node is indexable if, in every state, a higher price never makes serving better again. If it is not, this warns.
    The index is that of the whole state, hidden fields included.

    Args:
        node: A model with two actions, of which 0 waits and 1 is served.

    Returns:
        A row for each state: its fields, `whittle_index`, and `indexable`, which is false in the states that break
        the condition. The index is NaN where the node cannot be served, and −∞ where waiting is best at any price.

    Example:
        >>> table = freshma.whittle_indices(freshma.ARQ(delivery_probability=0.5))
        >>> table["whittle_index"][1:4].round(3).tolist(), bool(table["indexable"].all())
        ([1.0, 2.5, 4.5], True)
    """
    import pandas

    check_node(node, "node")
    arm = arm_of(node)
    if not _fit_for_whittle([arm]):
        raise ModelTooLargeError(
            f"This {type(node).__name__} has {arm.num_states:,} states, and the limit for Whittle's indices is "
            f"{_MOST_WHITTLE_STATES:,}. {node.advice_on_size()}."
        )
    found = whittle_path(arm)
    _warn_unless_indexable([arm], [found])
    fields = pandas.DataFrame(arm.states, columns=list(node.fields()))
    own = pandas.DataFrame({"whittle_index": found.indices, "indexable": found.indexable})
    return pandas.concat([fields, own], axis=1).iloc[np.lexsort(arm.states.T[::-1])].reset_index(drop=True)
