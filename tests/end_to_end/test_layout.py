"""The packages keep to their layers, and no module imports itself by way of others."""

import ast
import graphlib

import pytest

from support import ROOT

FOLDERS = {"freshma_env": ".", "freshma_planners": "planners", "freshma_agents": "agents", "freshma_cli": "cli"}
LAYERS = list(FOLDERS)
MODULES = {
    ".".join(path.relative_to(ROOT / folder).with_suffix("").parts).removesuffix(".__init__"): path
    for package, folder in FOLDERS.items()
    for path in (ROOT / folder / package).rglob("*.py")
}


def imported_by(module):
    """Inside functions and for type checkers too."""
    for node in ast.walk(ast.parse(MODULES[module].read_bytes())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in MODULES else node.module for name in names)


IMPORTS = {module: set(imported_by(module)) for module in MODULES}


@pytest.mark.parametrize("package", LAYERS)
def test_imports_run_one_way(package):
    forbidden = {"freshma", *LAYERS[LAYERS.index(package) + 1 :]}
    if package != "freshma_agents":
        forbidden |= {"torch", "stable_baselines3", "sb3_contrib"}
    own = [(module, name) for module, names in IMPORTS.items() if module.startswith(package) for name in names]
    assert own and not [(module, name) for module, name in own if name.partition(".")[0] in forbidden]


def test_there_is_no_import_circle():
    # It raises an error that names the circle.
    graph = {module: names & set(MODULES) for module, names in IMPORTS.items()}
    # The single sources import the package as a user would, and it loads them only on demand.
    graph["freshma_env"] = {name for name in graph["freshma_env"] if "freshma_env" not in graph[name]}
    order = graphlib.TopologicalSorter(graph)
    assert len(list(order.static_order())) == len(MODULES) > 50


def test_every_folder_names_its_job():
    folders = {path.parent for path in MODULES.values()}
    assert all(ast.get_docstring(ast.parse((folder / "__init__.py").read_bytes())) for folder in folders)
