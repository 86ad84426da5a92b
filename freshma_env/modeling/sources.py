"""Sources, channels and the age cap: what the per-node models and the simulated network both declare."""

import dataclasses
import warnings
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from freshma_env.errors import FreshmaError, FreshmaWarning
from freshma_env.modeling.parameters import Parameters, choice, real_or_reals

PER_NODE = ("delivery_probability", "cost_weights", "age_exponents")
# The fraction of the mean age that ages at the cap may make up. Above it, the cap hides about 5% of the cost or more.
AGE_CAP_TOLERANCE = 0.3


def delivery_parameter() -> Any:
    return real_or_reals(
        1.0, "probability that a transmission arrives (p); one number, or one a node", least=1e-9, most=1
    )


def weights_parameter() -> Any:
    return real_or_reals(1.0, "the factor (w) in a node's cost w·age^k; one number, or one a node", least=0, most=1e15)


def exponents_parameter() -> Any:
    return real_or_reals(1.0, "the power (k) in a node's cost w·age^k; one number, or one a node", above=0, most=10)


def updates_parameter() -> Any:
    return choice(("poisson", "always"), "always: the age is the plain age of information", transferable=True)


def for_each_node(values: float | tuple[float, ...], num_nodes: int) -> np.ndarray:
    return np.full(num_nodes, values, float)


def check_sources(owner: Parameters) -> None:
    """Refuse lists of the wrong length, and what contradicts `updates`."""
    values = owner.parameters()
    for name in ("arrival_weights", *PER_NODE):
        if isinstance(values[name], list) and len(values[name]) != values["num_nodes"]:
            fix = "one weight for each node" if name == "arrival_weights" else "one number, or one for each node"
            raise FreshmaError(
                f"{name} has {len(values[name])} values, but num_nodes={values['num_nodes']}. Give {fix}."
            )
    if not np.any(values["cost_weights"]):
        raise FreshmaError("cost_weights are all 0, so every policy would cost nothing. Make one positive.")
    if values["updates"] != "always":
        return
    if values["arrival_weights"] is not None:
        raise FreshmaError(
            "With updates='always' every node has something new in every slot, so arrival_weights means nothing. "
            "Leave it out; cost_weights makes nodes unequal."
        )
    default_rate = next(field.default for field in dataclasses.fields(owner) if field.name == "arrival_rate")
    if values["arrival_rate"] != default_rate:
        message = f"With updates='always', arrival_rate={values['arrival_rate']} plays no part. Leave it out."
        warnings.warn(message, FreshmaWarning, stacklevel=2)


class AgeCapped(Protocol):
    @property
    def max_age(self) -> int: ...

    @property
    def age_exponents(self) -> float | tuple[float, ...]: ...


def age_cap_caveats(owner: AgeCapped, metrics: Mapping[str, float], tolerance: float = AGE_CAP_TOLERANCE) -> list[str]:
    """Warn if the ages at the cap make up more than `tolerance` of the mean age.

    The share of capped nodes is no guide: where most nodes are fresh, a few at the cap can hold most of the age.
    """
    share = metrics.get("age_cap_share", 0.0)
    # With an exponent k, a capped age distorts the cost about k times as much.
    steepness = max(float(np.max(owner.age_exponents)), 1.0)
    if share == 0 or steepness * share * owner.max_age <= tolerance * metrics["average_aoii"]:
        return []
    return [
        f"{share:.1%} of the ages are at max_age={owner.max_age} and make up "
        f"{share * owner.max_age / metrics['average_aoii']:.0%} of the mean age, so the costs understate those "
        "without a cap. Raise max_age."
    ]
