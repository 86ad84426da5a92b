"""Collision resolution, the replaceable part of TD and XD: Aloha, tree splitting or a user's matrices."""

import json
import math
import os
import reprlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from freshma_env.compiling.specialising import Constants, compiled
from freshma_env.errors import FreshmaError, unknown
from freshma_env.modeling.draws import Chance, binomial, distribution, pick, uniform
from freshma_env.modeling.parameters import integer, parameter, refuse

NO_RESERVATION_SLOT, IDLE, SUCCESS, COLLISION = range(-1, 3)
_BUILT_IN = ("aloha", "tree")
_ALOHA, _TREE, _MATRICES = range(3)

_TABLE_SIZE = 256
_ALOHA_SUCCESS = np.array([0.0] + [(1 - 1 / n) ** (n - 1) for n in range(1, _TABLE_SIZE)])
_ALOHA_IDLE = np.array([1.0] + [(1 - 1 / n) ** n for n in range(1, _TABLE_SIZE)])


class MatrixResolver:
    """A collision resolution algorithm as the paper's matrices, over r states of which 0 is the first.

    With n contenders, a slot first moves the state by `y[n]` (a round may start), then by `x1` if the
    slot is a success or by `x0` if not. Pass it to XD or TD as `resolver`.

    Args:
        x0: Shape (r, r): the probability of each move together with no success.
        x1: Shape (r, r): the probability of each move together with a success. The rows of `x0 + x1` sum to 1.
        y: Shape (largest n + 1, r, r): a stochastic matrix for each number of contenders.

    Example:
        A slot succeeds with probability 0.4 whenever one or two nodes contend:

        >>> idle, busy = [[1, 0], [1, 0]], [[0, 1], [0, 1]]
        >>> freshma.MatrixResolver(x0=[[1, 0], [0.6, 0]], x1=[[0, 0], [0.4, 0]], y=[idle, busy, busy])
        MatrixResolver(2 states, up to 2 contenders)
    """

    def __init__(self, x0: ArrayLike, x1: ArrayLike, y: ArrayLike) -> None:
        self.x0, self.x1, self.y = _probabilities("x0", x0), _probabilities("x1", x1), _probabilities("y", y)
        square = self.x0.shape
        if len(square) != 2 or square[0] != square[1] or not self.x0.size:
            raise FreshmaError(f"The resolver's x0 has shape {square}: it must be a square matrix.")
        if self.x1.shape != square:
            raise FreshmaError(f"The resolver's x1 has shape {self.x1.shape}: it must match x0's {square}.")
        if self.y.shape[1:] != square or len(self.y) < 2:
            raise FreshmaError(
                f"The resolver's y has shape {self.y.shape}: it must hold a {square} matrix "
                "for each number of contenders 0, 1, 2 …"
            )
        _check_rows("x0 + x1", self.x0 + self.x1)
        for contenders, matrix in enumerate(self.y):
            _check_rows(f"y[{contenders}]", matrix)
        if self.y[0, 0] @ self.x1.sum(axis=1) > 0:
            raise FreshmaError("The resolver can succeed with no contenders: row 0 of y[0] @ x1 must be 0.")

    def to_json(self) -> dict[str, Any]:
        """The three matrices as nested lists, by name."""
        return {"x0": self.x0.tolist(), "x1": self.x1.tolist(), "y": self.y.tolist()}

    def _identity(self) -> tuple[bytes, ...]:
        return self.x0.tobytes(), self.x1.tobytes(), self.y.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, MatrixResolver) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def __repr__(self) -> str:
        return f"MatrixResolver({len(self.x0)} states, up to {len(self.y) - 1} contenders)"


def _probabilities(name: str, values: ArrayLike) -> np.ndarray:
    try:
        array = np.array(values, dtype=float, order="C")
    except (TypeError, ValueError):
        raise refuse(f"the resolver's {name}", values, "a rectangular array of numbers") from None
    outside = ~((array >= 0) & (array <= 1))
    if outside.any():
        place = np.argwhere(outside)[0].tolist()
        raise refuse(f"the resolver's {name}{place}", array[tuple(place)], "a probability from 0 to 1")
    array.flags.writeable = False
    return array


def _check_rows(name: str, matrix: np.ndarray) -> None:
    sums = matrix.sum(axis=1)
    worst = int(np.abs(sums - 1).argmax())
    if abs(sums[worst] - 1) > 1e-9:
        raise FreshmaError(f"Row {worst} of the resolver's {name} sums to {sums[worst]:.10g}: it must be 1.")


def _check_resolver(name: str, value: Any) -> str | MatrixResolver:
    if isinstance(value, str | os.PathLike) and str(value).lower().endswith(".json"):
        try:
            value = json.loads(Path(value).read_bytes())
        except (OSError, ValueError) as error:
            raise FreshmaError(f"{name}={str(value)!r} cannot be read as JSON: {error}") from None
    if isinstance(value, Mapping):
        if set(value) != {"x0", "x1", "y"}:
            raise FreshmaError(f"{name} has the keys {reprlib.repr(list(value))}: it needs x0, x1 and y.")
        return MatrixResolver(**value)
    if isinstance(value, MatrixResolver) or (isinstance(value, str) and value in _BUILT_IN):
        return value
    raise unknown(name, value, [*_BUILT_IN, "a MatrixResolver", "a .json file of x0, x1 and y"])


def resolver_parameter(default: str) -> Any:
    return parameter(default, "collision resolution: aloha, tree, or matrices x0, x1 and y", _check_resolver)


def depth_parameter() -> Any:
    return integer(3, "deepest layer of the splitting tree (R)", least=0, most=64)


def deadlock_advice(choice: str | MatrixResolver, max_depth: int, most_contenders: int) -> str | None:
    """What to change, if a collision would repeat for ever."""
    deadlocks = choice == "tree" and max_depth == 0 and most_contenders > 1
    return "A tree with max_depth=0 never splits a collision: raise max_depth." if deadlocks else None


class Resolver:
    """What a model needs of its resolver. The resolver's fields follow the model's own."""

    def __init__(self, choice: str | MatrixResolver, max_depth: int, most_contenders: int) -> None:
        self.fields: dict[str, int] = {}
        self.fewest_states = 1
        kind, starts, outcomes = _ALOHA, np.ones((1, 1, 1)), np.ones((1, 1))
        if isinstance(choice, MatrixResolver):
            if len(choice.y) <= most_contenders:
                raise FreshmaError(
                    f"The resolver's y covers 0 to {len(choice.y) - 1} contenders, but this model can have "
                    f"{most_contenders}. Give y {most_contenders + 1} matrices."
                )
            kind, starts, outcomes = _MATRICES, choice.y.copy(), np.hstack([choice.x0, choice.x1])
            self.fields = {"resolver_state": len(outcomes) - 1}
        elif choice == "tree":
            kind = _TREE
            layers = {f"layer_{layer}": most_contenders for layer in range(max_depth + 1)}
            self.fields = {"open_layers": max_depth + 1, **layers}
            # The mean, over queue lengths, of the full stacks that have two signals on top.
            stacks = math.comb(most_contenders + max_depth, max_depth + 2) // most_contenders
            self.fewest_states = min(max(stacks, 1), 10**100) if max_depth else 1
        self.constants = {"resolver_kind": kind, "round_starts": starts, "slot_outcomes": outcomes}
        self.constants["resolver_fields"] = len(self.fields)

    def summaries(self, own: np.ndarray, contending: np.ndarray) -> dict[str, np.ndarray]:
        if "open_layers" not in self.fields:
            return {}
        return {"signals in the next slot": np.where(own[:, 0] > 0, own[np.arange(len(own)), own[:, 0]], contending)}

    def state_faults(self, own: np.ndarray, contending: np.ndarray) -> dict[str, np.ndarray]:
        """`own` holds the states' fields from the resolver's first on."""
        if "open_layers" not in self.fields:
            return {}
        layers = own[:, 1 : len(self.fields)]
        closed = np.arange(layers.shape[1]) >= own[:, :1]
        return {
            "the layers from open_layers up must be empty": (layers * closed).any(axis=1),
            "the layers must hold no more signals than are contending": layers.sum(axis=1) > contending,
        }


@compiled
def aloha_success(contenders: int) -> float:
    """γ(n): the probability that exactly one of n sends, when each does with probability 1/n."""
    if contenders < _TABLE_SIZE:
        return _ALOHA_SUCCESS[contenders]
    return math.exp((contenders - 1) * math.log1p(-1.0 / contenders))


@compiled
def _aloha_idle(contenders: int) -> float:
    if contenders < _TABLE_SIZE:
        return _ALOHA_IDLE[contenders]
    return math.exp(contenders * math.log1p(-1.0 / contenders))


def _sample_feedback(stream: np.ndarray, idle: float, success: float) -> int:
    number = uniform(stream)
    return int(number >= idle) + int(number >= idle + success)


def _feedback_pmf(out: np.ndarray, idle: float, success: float) -> int:
    out[IDLE], out[SUCCESS] = idle, success
    collision = 1.0 - idle - success
    # A lone sender cannot collide, though rounding may leave a tiny probability here.
    out[COLLISION] = collision if collision > 1e-15 else 0.0
    return 3


draw_feedback = distribution(_sample_feedback, _feedback_pmf)
"""`draw_feedback(chance, idle, success)`: IDLE, SUCCESS or COLLISION, given the first two's probabilities."""


@compiled
def _split_tree(state: np.ndarray, first: int, contenders: int, p: Constants, chance: Chance) -> int:
    if state[first] == 0:
        state[first] = 1
        state[first + 1] = contenders
    top = first + state[first]
    signals = state[top]
    if signals >= 2 and top < first + p.resolver_fields - 1:
        # As an int64, so that the binomial is compiled once.
        moved = binomial(chance, np.int64(signals), 0.5)
        state[top] -= moved
        state[top + 1] = moved
        state[first] += 1
    else:
        state[top] = 0
        state[first] -= 1
    return min(signals, COLLISION)


@compiled
def resolve(state: np.ndarray, first: int, contenders: int, p: Constants, chance: Chance) -> int:
    """Run one reservation slot on the resolver fields `state[first:]`, and return its feedback."""
    if p.resolver_kind == _ALOHA:
        return draw_feedback(chance, _aloha_idle(contenders), aloha_success(contenders))
    if p.resolver_kind == _TREE:
        return _split_tree(state, first, contenders, p, chance)
    started = pick(chance, p.round_starts[contenders, state[first]])
    succeeded, state[first] = divmod(pick(chance, p.slot_outcomes[started]), len(p.slot_outcomes))
    # The matrices do not tell a collision from an idle slot.
    return SUCCESS if succeeded and contenders > 0 else IDLE


@compiled
def observe_resolver(state: np.ndarray, first: int, p: Constants, out: np.ndarray, place: int) -> None:
    for field in range(first, first + p.resolver_fields):
        out[place + field - first] = state[field] / max(p.largest[field], 1)
