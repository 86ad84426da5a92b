"""Which stored runs a study reuses, and what it tells the user about the others.

A run is reused if its `run_key` is in the folder. freshma cannot know what a user's algorithm or model depends on,
so it does not inspect them: their part in that key is a version that the user gives, or else a new one.
"""

import collections
import secrets
import shlex
import time
from collections.abc import Iterable, Mapping
from pathlib import Path

from freshma_agents.studies.identity import digest, run_key
from freshma_agents.studies.schema import Record
from freshma_env.errors import unknown
from freshma_env.modeling.parameters import refuse

CodeVersion = str | Mapping[str, str] | None
_MOST_OLDER_VERSIONS = 5


def new_version() -> str:
    """It sorts by time, and differs between calls that start in the same second."""
    return f"{time.strftime('%y%m%d-%H%M%S')}-{secrets.token_hex(3)}"


class CodeVersions:
    """Called with the name of a user's algorithm or the ID of a user's model, it gives the version of that code."""

    def __init__(self, given: CodeVersion = None) -> None:
        labels = given.values() if isinstance(given, Mapping) else [] if given is None else [given]
        if not all(isinstance(label, str) and label.strip() for label in labels):
            raise refuse("code_version", given, 'a label such as "v1", or a dict from names to labels')
        self.given = given
        self.used: dict[str, str] = {}
        self._by_name = given if isinstance(given, Mapping) else {}
        self._default = given if isinstance(given, str) else new_version()

    def __call__(self, name: str) -> str:
        return self.used.setdefault(name, self._by_name.get(name, self._default))

    def check_names(self) -> None:
        """Once all runs are planned: a misspelt name would have its runs made again."""
        if self.used and (strange := [name for name in self._by_name if name not in self.used]):
            raise unknown("algorithm or model of your own in code_version:", strange[0], self.used)


def shortest_form(versions: Mapping[str, str]) -> str | dict[str, str] | None:
    """The `code_version` that gives each name this version."""
    labels = set(versions.values())
    return dict(versions) if len(labels) > 1 else next(iter(labels), None)


def as_flags(version: CodeVersion) -> str:
    if isinstance(version, Mapping):
        words = [f"{name}={label}" for name, label in version.items()]
    else:
        # On the command line, what precedes an equals sign is a name.
        words = [f"={version}" if "=" in str(version) else str(version)]
    return " ".join(f"--code-version {shlex.quote(word)}" for word in words)


def how_to_pass(version: CodeVersion) -> str:
    return f"code_version={version!r} ({as_flags(version)})"


def _versions_in(record: Record) -> dict[str, str]:
    versions = {record["algorithm"]: record["method"]["code"], record["env_id"]: record["model"].get("code")}
    return {name: version for name, version in versions.items() if version is not None}


def _as_asked(record: Record) -> str:
    """Equal for runs that a user would ask for in the same words."""
    problem = [record["env_id"], record["parameters"], record["observation"], record["budgets"], record["criterion"]]
    return digest([problem, record["algorithm"], record["seed"], record["budget"]])


def _with_versions_of(planned: Record, stored: Record) -> Record:
    record = planned.copy()
    if "code" in planned["model"] and "code" in stored["model"]:
        record["model"] = {**planned["model"], "code": stored["model"]["code"]}
    if planned["method"]["code"]:
        record["method"] = {**planned["method"], "code": stored["method"]["code"]}
    return record


def why_not_reused(missing: Iterable[Record], stored: Mapping[Path, Record], versions: CodeVersions) -> list[str]:
    """Warnings about the planned runs that the folder holds only with other code or settings."""
    namesakes = collections.defaultdict(list)
    for path, record in stored.items():
        namesakes[_as_asked(record)].append((path.stat().st_mtime_ns, record))
    other_code: list[tuple[int, Record]] = []
    changed, count = set(), 0
    for planned in missing:
        alike = namesakes.get(_as_asked(planned), [])
        same = [pair for pair in alike if run_key(_with_versions_of(planned, pair[1])) == run_key(pair[1])]
        other_code, count = other_code + same, count + bool(same)
        if alike and not same:
            changed.add(planned["algorithm"])
    messages = []
    if changed:
        messages.append(
            f"Stored runs of {', '.join(sorted(changed))} are not reused, since the algorithm, its default settings "
            "or max_states changed. They are kept and reported apart, and new ones are made."
        )
    if other_code:
        oldest_first = [_versions_in(record) for _, record in sorted(other_code, key=lambda pair: pair[0])]
        newest = {name: version for each in oldest_first for name, version in each.items()}
        listed = dict.fromkeys(version for each in reversed(oldest_first) for version in each.values())
        older = [version for version in listed if version not in newest.values()][:_MOST_OLDER_VERSIONS]
        reason = "it has another code_version" if versions.given else "freshma cannot tell whether your code changed"
        messages.append(
            f"What is stored for {count} of these runs is not reused, since {reason}: {', '.join(newest)}. "
            "It is kept and reported apart. If the code and all that it reads are as they were for the newest of "
            f"those runs, pass {how_to_pass(shortest_form({**versions.used, **newest} if versions.given else newest))}."
            + (f" Older versions: {', '.join(older)}." if older else "")
        )
    return messages
