"""The best ends found so far, and the limits at which the search for better ones stops."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Literal, NamedTuple

from freshma_env.gaps import width_of
from freshma_planners.evaluation.result import Evaluation
from freshma_planners.policies.policy import Policy

StopReason = Literal["converged", "width", "time", "memory", "interrupted"]


class LimitReached(Exception):
    def __init__(self, reason: StopReason) -> None:
        super().__init__(reason)
        self.reason = reason


class Incumbent(NamedTuple):
    """The best policy so far, or the name of the best rule."""

    policy: Policy | str
    evaluation: Evaluation


def upper_end_of(evaluation: Evaluation) -> float:
    """The criterion's cost, or the top of its interval. A policy that is over budget bounds nothing."""
    if evaluation.over_budget:
        return math.inf
    intervals = evaluation.intervals
    return evaluation.criterion_cost if intervals is None else intervals[evaluation.criterion.cost_name][1]


def _trust_in(evaluation: Evaluation) -> tuple[bool, bool]:
    return not evaluation.over_budget, evaluation.converged


class Search:
    """Methods report to it as they go, so both ends hold wherever they are stopped."""

    def __init__(self, width: float, seconds: float, gigabytes: float, seed: int, show: Callable[..., None]) -> None:
        self.width, self.seconds, self.bytes, self.seed, self._show = width, seconds, gigabytes * 1e9, seed, show
        self.lower_bound, self.method = -math.inf, ""
        self.prices: dict[str, float] = {}
        """The budgets' prices at which the lower bound was proven."""
        self.resolution = 0.0
        """Ends this close differ only by rounding. Around a cost of 0 no relative width could be reached."""
        self.best: Incumbent | None = None
        self.notes: list[str] = []
        self.why_wide: list[str] = []
        """What may keep the bracket wide, and what the user can do. They join the notes if it ends up wide."""
        self._started, self._interrupted = time.perf_counter(), False

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._started

    @property
    def seconds_left(self) -> float:
        return max(self.seconds - self.elapsed, 0.0)

    @property
    def upper_bound(self) -> float:
        return math.inf if self.best is None else upper_end_of(self.best.evaluation)

    def raise_lower(self, bound: float, method: str, prices: Mapping[str, float] | None = None) -> None:
        if bound > self.lower_bound or not self.method:
            self.lower_bound, self.method, self.prices = float(bound), method, dict(prices or {})
        self.show()

    def offer(self, policy: Policy | str, evaluation: Evaluation) -> None:
        """Keep the policy if it lowers the upper bound. Keeping the budgets counts first, and then a converged run.

        Until some policy has both, the latest is kept among equals.
        """
        trust, earlier = _trust_in(evaluation), _trust_in(self.best.evaluation) if self.best else (False, False)
        if trust > earlier or (trust == earlier and (not all(trust) or upper_end_of(evaluation) < self.upper_bound)):
            self.best = Incumbent(policy, evaluation)
        self.show()

    def show(self) -> None:
        self._show(description=f"Between {self.lower_bound:.5g} and {self.upper_bound:.5g}", completed=self.elapsed)

    def check_interrupt(self) -> None:
        if self._interrupted:
            raise LimitReached("interrupted")

    def is_narrow(self, width: float) -> bool:
        return bool(
            self.best and self.best.evaluation.converged and width_of(self.lower_bound, self.upper_bound) <= width
        )

    def check_width(self) -> None:
        if self.is_narrow(self.width):
            raise LimitReached("width")
        if self.best and self.best.evaluation.converged and self.upper_bound - self.lower_bound <= self.resolution:
            raise LimitReached("converged")

    def check_time(self, needed: float = 0.0) -> None:
        self.check_interrupt()
        if self.best and self.seconds_left <= needed:
            raise LimitReached("time")

    def _on_interrupt(self, *_: object) -> None:
        if self.best is None or self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """Ctrl-C waits for the next check, since compiled code can turn it into another error. A second does not."""
        is_main = threading.current_thread() is threading.main_thread()
        if not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return
        signal.signal(signal.SIGINT, self._on_interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
