"""The built-in models.

Earlier releases had them all in this one folder, and pickles name those modules. So `freshma_env.models.arq` still
imports, as another name for `freshma_env.models.sources.arq`.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType


class _FormerNames:
    """An importer that is asked last, so only for the modules that are not in this folder."""

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        package, _dot, module = name.rpartition(".")
        for file in Path(__file__).parent.glob(f"*/{module}.py") if package == __name__ else ():
            return ModuleSpec(name, self, origin=f"{package}.{file.parent.name}.{module}")  # type: ignore[arg-type]
        return None

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ and module.__spec__.origin
        sys.modules[module.__name__] = importlib.import_module(module.__spec__.origin)


sys.meta_path.append(_FormerNames())
