"""Multiple-access protocols as Gymnasium environments. Importing this package registers them."""

import importlib
from typing import Any

from freshma_env.errors import FreshmaError, FreshmaWarning, ModelTooLargeError
from freshma_env.registry import register, register_built_ins
from freshma_env.tasks import TASK_GROUPS, TASKS

__all__ = [
    "FD",
    "TASKS",
    "TASK_GROUPS",
    "TD",
    "XD",
    "Aloha",
    "FreshmaError",
    "FreshmaWarning",
    "MatrixResolver",
    "Model",
    "ModelTooLargeError",
    "Polling",
    "TreeSplitting",
    "binomial",
    "compiled",
    "flip",
    "integer",
    "pick",
    "poisson_odds",
    "real",
    "register",
]

# These need numba, which takes longer to import than everything else here.
_HOME_MODULES = {
    "XD": "models.xd",
    "TD": "models.td",
    "FD": "models.fd",
    "Polling": "models.polling",
    "Aloha": "models.aloha",
    "TreeSplitting": "models.tree_splitting",
    "MatrixResolver": "models.resolvers",
    "Model": "modeling.model",
    "binomial": "modeling.draws",
    "compiled": "compiling.specialising",
    "flip": "modeling.draws",
    "integer": "modeling.parameters",
    "pick": "modeling.draws",
    "poisson_odds": "modeling.draws",
    "real": "modeling.parameters",
}


def __getattr__(name: str) -> Any:
    if name not in _HOME_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOME_MODULES[name]}"), name)


register_built_ins()
