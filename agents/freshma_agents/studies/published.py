"""The runs of freshma's learners on the core tasks, which come with the package."""

import gzip
import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

from freshma_agents.metric_tables import Row
from freshma_agents.studies.identity import problem_key
from freshma_agents.studies.records import join, runs_in
from freshma_agents.studies.results import frame_of, rows_of
from freshma_agents.studies.schema import FORMAT_VERSION, Record
from freshma_env.files import to_json, write_atomically

if TYPE_CHECKING:
    import pandas

TERMS = (100_000, 1_000_000)
"""The budgets of steps that the published runs had."""
PUBLISHED_FILE = Path(__file__).with_name("published.json.gz")
_LEFT_OUT = ("agent", "edition", "field_labels", "best_rule", "bracket", "prices", "best_map")


def write_published(records: list[Record], baselines: dict[str, Record]) -> None:
    """Without their agents and pictures, and with each problem's baselines once."""
    emptied: Record = {"maps": {}, "worst_states": [], "baselines": [], "notes": []}
    runs = [{key: value for key, value in (run | emptied).items() if key not in _LEFT_OUT} for run in records]
    problems = [baselines[key] for key in dict.fromkeys(map(problem_key, records))]
    content = to_json({"format_version": FORMAT_VERSION, "problems": problems, "runs": runs})
    write_atomically(PUBLISHED_FILE, gzip.compress(content.encode(), mtime=0), overwrite=True)


def _content() -> Any:
    return json.loads(gzip.decompress(PUBLISHED_FILE.read_bytes()))


def published_baselines() -> dict[str, Record]:
    return {problem_key(each): each for each in _content()["problems"]}


def published_records() -> list[Record]:
    content = _content()
    # Before the runs are brought up to date, which may change their keys.
    join(content["runs"], published_baselines())
    return runs_in(content, PUBLISHED_FILE, PUBLISHED_FILE.parent, {})


def published_rows() -> list[Row]:
    return rows_of([record | {"published": True, "edition": None} for record in published_records()])


def published_results() -> "pandas.DataFrame":
    """Give the runs of freshma's learners on the core tasks, on equal terms.

    Each learner had one setting on all tasks, 100,000 or 1,000,000 steps, and no chosen resets.

    Returns:
        A row for each run, with the columns of `load_results`. A learner that refused a task has a failed run there.

    Example:
        >>> results = freshma.published_results()
        >>> sorted(set(results["budget"]))
        [100000, 1000000]
    """
    return frame_of(published_rows())
