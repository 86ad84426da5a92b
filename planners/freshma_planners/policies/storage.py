"""The file of a saved policy or agent: a NumPy .npz archive of plain arrays and a JSON header."""

import dataclasses
import importlib.metadata
import io
import json
import reprlib
import zipfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from freshma_env.errors import FreshmaError
from freshma_env.files import PathLike, check_format, to_json
from freshma_env.problem import UNREGISTERED, Problem, problem_of
from freshma_env.warning import warn

FORMAT_VERSIONS = {"agent": 4, "policy": 2}
KINDS = tuple(FORMAT_VERSIONS)


def file_in(place: PathLike, kind: str) -> Path:
    """A path that ends in .npz is the file; any other is the folder that holds it."""
    place = Path(place)
    return place if place.suffix == ".npz" else place / f"{kind}.npz"


def pack(kind: str, problem: Problem, details: Mapping[str, Any], arrays: Mapping[str, np.ndarray]) -> bytes:
    header = {
        "format_version": FORMAT_VERSIONS[kind],
        "freshma_version": importlib.metadata.version("freshma"),
        "kind": kind,
        **problem.to_json(),
        **details,
    }
    contents: dict[str, Any] = {"header": np.frombuffer(to_json(header).encode(), np.uint8), **arrays}
    archive = io.BytesIO()
    np.savez_compressed(archive, **contents)
    return archive.getvalue()


@dataclasses.dataclass(frozen=True)
class Saved:
    path: Path
    header: dict[str, Any]
    arrays: dict[str, np.ndarray]
    problem: Problem


def damaged(path: Path, reason: object) -> FreshmaError:
    return FreshmaError(f"{path} is damaged or not from freshma ({reason}). Restore it, or save it again.")


def _refuse_stable_baselines3(path: Path) -> None:
    try:
        with zipfile.ZipFile(path) as archive:
            names = archive.namelist()
    except (OSError, zipfile.BadZipFile):
        return
    if "policy.pth" in names:
        raise FreshmaError(
            f"{path} is a Stable-Baselines3 model. Loading one can run code, so freshma leaves that to you. In Python: "
            f"freshma.evaluate(env, PPO.load({str(path)!r})), with its own algorithm in place of PPO, and env in the "
            "wrappers of its training."
        )


def load(place: PathLike, kinds: tuple[str, ...] = KINDS) -> Saved:
    candidates = [Path(place), *(file_in(place, kind) for kind in kinds), Path(f"{place}.zip")]
    path = next((candidate for candidate in candidates if candidate.is_file()), None)
    if path is None:
        raise FreshmaError(f"There is no saved {' or '.join(kinds)} at {place}.")
    _refuse_stable_baselines3(path)
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            arrays = {name: archive[name] for name in archive.files}
        header = json.loads(arrays.pop("header").tobytes())
    except Exception as error:  # Broken archives fail in a dozen ways, all of which mean the same.
        raise damaged(path, f"it cannot be read as an archive of arrays: {type(error).__name__}") from None
    is_agent = isinstance(header, dict) and header.get("kind") == "agent"
    check_format(path, header, FORMAT_VERSIONS["agent" if is_agent else "policy"])
    if header.get("kind") not in kinds:
        raise FreshmaError(f"{path} holds a {header.get('kind')}, not a {' or '.join(kinds)}.")
    try:
        # Such a prefix or path would make a file import a module or read another file.
        if ":" in header["env_id"] or str(header["parameters"].get("resolver")).lower().endswith(".json"):
            raise KeyError("a plain environment")
        problem = problem_of(header["env_id"], {**header["parameters"], "observation": header["observation"]})
        problem = problem_of(problem, {"criterion": header.get("criterion")})
    except (KeyError, TypeError, AttributeError) as error:
        raise damaged(path, f"its header lacks {error}") from None
    except FreshmaError as error:
        raise FreshmaError(f"{path} is for an environment that cannot be made here. {error}") from None
    return Saved(path, header, arrays, problem)


def check_fit(made_for: Problem, used_on: Problem) -> None:
    """Refuse a policy whose states or actions mean something else; warn if only load or cost differs."""
    # A class that was used as an instance may have been registered since.
    named = {UNREGISTERED + type(each.model).__name__ for each in (made_for, used_on)}
    if made_for.protocol != used_on.protocol and not (
        len(named) == 1 and named & {made_for.protocol, used_on.protocol}
    ):
        raise FreshmaError(f"This policy was made for {made_for.env_id} and does not fit {used_on.env_id}.")
    if made_for.as_receiver != used_on.as_receiver:
        raise FreshmaError(
            f"This policy does not fit observation={used_on.observation!r}. Set observation={made_for.observation}."
        )
    own, other = made_for.model.parameters(), used_on.model.parameters()
    differing = [field for field in dataclasses.fields(made_for.model) if own[field.name] != other.get(field.name)]
    if not differing:
        return
    show = reprlib.repr
    listed = ", ".join(f"{each.name}={show(own[each.name])} (here {show(other.get(each.name))})" for each in differing)
    if not all(field.metadata.get("transferable") for field in differing):
        raise FreshmaError(f"This policy does not fit: it was made for {listed}. Set the same values.")
    warn(f"This policy was made for {listed}.")
