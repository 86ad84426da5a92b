"""Multiple-access protocols as Gymnasium environments. Importing this package registers them."""

import importlib
from typing import TYPE_CHECKING, Any

from freshma_env.errors import FreshmaError, FreshmaWarning, ModelTooLargeError
from freshma_env.registry import register, register_built_ins
from freshma_env.tasks import TASK_GROUPS, TASKS

if TYPE_CHECKING:
    from freshma_env.compiling.specialising import compiled
    from freshma_env.criterion import Criterion
    from freshma_env.making import make
    from freshma_env.modeling.draws import binomial, flip, pick, poisson_odds, poisson_pmf
    from freshma_env.modeling.model import Model
    from freshma_env.modeling.parameters import boolean, integer, real
    from freshma_env.models.arrays import from_arrays
    from freshma_env.models.networks.random_access import RandomAccess
    from freshma_env.models.networks.scheduling import Scheduling
    from freshma_env.models.networks.scheduling_indices import whittle_indices
    from freshma_env.models.protocols.aloha import Aloha
    from freshma_env.models.protocols.fd import FD
    from freshma_env.models.protocols.polling import Polling
    from freshma_env.models.protocols.resolvers import MatrixResolver
    from freshma_env.models.protocols.td import TD
    from freshma_env.models.protocols.tree_splitting import TreeSplitting
    from freshma_env.models.protocols.xd import XD
    from freshma_env.models.sources.arq import ARQ
    from freshma_env.models.sources.fading import Fading
    from freshma_env.models.sources.harvesting import Harvesting
    from freshma_env.models.sources.markov_source import MarkovSource
    from freshma_env.multiagent import parallel_env

__all__ = [
    "ARQ",
    "FD",
    "TASKS",
    "TASK_GROUPS",
    "TD",
    "XD",
    "Aloha",
    "Criterion",
    "Fading",
    "FreshmaError",
    "FreshmaWarning",
    "Harvesting",
    "MarkovSource",
    "MatrixResolver",
    "Model",
    "ModelTooLargeError",
    "Polling",
    "RandomAccess",
    "Scheduling",
    "TreeSplitting",
    "binomial",
    "boolean",
    "compiled",
    "flip",
    "from_arrays",
    "integer",
    "make",
    "parallel_env",
    "pick",
    "poisson_odds",
    "poisson_pmf",
    "real",
    "register",
    "whittle_indices",
]

# These need numba, which takes longer to import than everything else here.
_HOME_MODULES = {
    "XD": "models.protocols.xd",
    "TD": "models.protocols.td",
    "FD": "models.protocols.fd",
    "Polling": "models.protocols.polling",
    "Aloha": "models.protocols.aloha",
    "TreeSplitting": "models.protocols.tree_splitting",
    "ARQ": "models.sources.arq",
    "MarkovSource": "models.sources.markov_source",
    "Fading": "models.sources.fading",
    "Harvesting": "models.sources.harvesting",
    "Scheduling": "models.networks.scheduling",
    "RandomAccess": "models.networks.random_access",
    "parallel_env": "multiagent",
    "whittle_indices": "models.networks.scheduling_indices",
    "from_arrays": "models.arrays",
    "make": "making",
    "Criterion": "criterion",
    "boolean": "modeling.parameters",
    "MatrixResolver": "models.protocols.resolvers",
    "Model": "modeling.model",
    "binomial": "modeling.draws",
    "compiled": "compiling.specialising",
    "flip": "modeling.draws",
    "integer": "modeling.parameters",
    "pick": "modeling.draws",
    "poisson_odds": "modeling.draws",
    "poisson_pmf": "modeling.draws",
    "real": "modeling.parameters",
}


def __getattr__(name: str) -> Any:
    if name not in _HOME_MODULES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOME_MODULES[name]}"), name)


register_built_ins()
