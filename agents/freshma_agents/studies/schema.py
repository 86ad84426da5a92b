"""The records of a folder of results, as they stand in its JSON files. An infinite number is stored as null."""

from collections.abc import Mapping
from typing import Any, Literal, TypedDict

from freshma_agents.metric_tables import Row
from freshma_env.criterion import Criterion

OWN = "own"
"""The `target` of an algorithm that a user wrote."""
FORMAT_VERSION = 4


class Budget(TypedDict):
    """What was asked for: the training steps, and the changes to an algorithm's default settings."""

    steps: int | None
    settings: dict[str, Any]


class Method(TypedDict):
    """What ran: a learner with all its `settings`, a rule, or `OWN` with its `code` version and given `settings`."""

    target: str
    code: str | None
    settings: dict[str, Any] | None


class ModelDetails(TypedDict, total=False):
    """What sets a problem apart besides its parameters. A user's model or measures have a version of their `code`."""

    code: str
    measures: list[str]
    max_states: int


class Variant(TypedDict):
    """What tables show to tell apart the runs that share an algorithm's name."""

    algorithm: str
    target: str
    code: str | None
    budget: Budget
    edition: str | None


class Record(TypedDict, total=False):
    """One run, or the baselines that all runs on a problem share. A job starts it, and its result completes it."""

    format_version: int
    freshma_version: str

    # The problem.
    env_id: str
    parameters: dict[str, Any]
    observation: str
    model: ModelDetails
    budgets: dict[str, float]
    """The limits on usage, if there are any."""
    criterion: dict[str, Any]
    """The discount, the horizon and the start, where they are set. All costs and gaps are of this criterion."""
    varied: dict[str, Any]
    """The values that tell this problem from the others in its folder."""

    # The run.
    algorithm: str
    method: Method
    budget: Budget
    default_steps: int | None
    seed: int | None
    position: int
    """Its place in the study that made it."""
    compared: bool
    """Whether it is a row of `compare`, and not a run of a study."""

    # The outcome.
    status: Literal["done", "failed"]
    error: str
    warnings: list[str]
    steps: int | None
    """The steps that it took, over all copies of the environment."""
    chosen_resets: int | None
    """How often it put a copy into a state of its choice. None if nothing was counted, and `steps` is only its word."""
    seconds: float | None
    cpu_seconds: float | None
    effort: dict[str, Any]
    """What was set of the `Effort` that its simulated scores, or the baselines, were made with."""
    settings: dict[str, Any] | None
    figures: Row
    """The average cost, the model's metrics and the gaps. A run that is over budget has no `gap`."""
    fully_observed: bool
    decentralised: bool
    """Whether the nodes decide alone. The bracket's policy then stands in for the optimum."""
    field_labels: dict[str, str]
    """The words for those fields of the state that are not shown by their names."""
    own_notes: list[str]
    costs: list[Any]
    """(steps, cost) at each checkpoint."""
    curve: list[Any]
    """(steps, gap) at each checkpoint."""
    maps: dict[str, dict[str, Any]]
    worst_states: list[dict[str, Any]]
    explanation: dict[str, Any] | None
    agent: str
    policy: str
    """The file of its table, if it is a user's algorithm that returned no agent of ours."""

    # The problem's baselines.
    baselines: list[Row]
    best_rule: str | None
    bracket: dict[str, Any] | None
    prices: dict[str, float]
    notes: list[str]
    optimal_explanation: dict[str, Any] | None
    best_map: dict[str, Any] | None
    """If the nodes decide alone, the picture of the bracket's policy."""

    # Added on loading.
    edition: str | None
    """Words for what else sets it apart: earlier default settings, or one of several versions of a user's model."""
    release_edition: str
    """The edition that it shares with all runs of its release, whether or not its settings are still the defaults."""
    interrupted: bool
    published: bool


class Summary(TypedDict):
    """docs/sweeps.md lists the keys of the rows."""

    results: list[Row]
    overall: list[Row]


def criterion_of(record: Mapping[str, Any]) -> Criterion:
    """Of a record, or of a summary's row."""
    return Criterion(**record.get("criterion", {}))
