"""Imports run one way, folders stay small, and only the commands know Hydra."""

import ast
import graphlib
import importlib
from pathlib import Path

import pytest

import eegtorch

ROOT = Path(eegtorch.__file__).parent
MATHS = {"kernels", "functional"}
PARTS = {*MATHS, "anatomy", "nn", "models", "data", "stats", "report"}
MAY_IMPORT = {
    "kernels": set(),
    "functional": {"kernels"},
    "anatomy": set(),
    "nn": {*MATHS, "anatomy"},
    "models": {*MATHS, "nn"},
    "compat": {"functional"},
    "data": {"functional", "anatomy"},
    "stats": {"functional"},
    "report": {"functional", "anatomy", "stats"},
    "workflows": PARTS,
    "estimators": {*PARTS, "workflows"},
    "commands": {*PARTS, "workflows", "hydra", "omegaconf"},
}
WATCHED = {*MAY_IMPORT, "hydra", "omegaconf"}


def imported(path, package):
    """The dotted names that a file imports anywhere, as tuples without the leading eegtorch."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            start = package if getattr(node, "level", 0) else ()
            for alias in node.names:
                name = ".".join(filter(None, [getattr(node, "module", None), alias.name]))
                yield (*start, *name.removeprefix("eegtorch.").split("."))


def module_of(path):
    return path.relative_to(ROOT).with_suffix("").parts[: -1 if path.stem == "__init__" else None]


IMPORTS = {module_of(path): set() for path in ROOT.rglob("*.py")}
for file in [*ROOT.rglob("*.py"), *ROOT.glob("*/*.pyi")]:
    IMPORTS[module_of(file)] |= set(imported(file, file.relative_to(ROOT).parts[:-1]))


def below(*folder):
    return [
        (m, name) for m, names in IMPORTS.items() for name in names if m[: len(folder)] == folder
    ]


def test_every_package_is_listed():
    assert {path.parent.name for path in ROOT.glob("*/__init__.py")} == set(MAY_IMPORT)


@pytest.mark.parametrize("package", MAY_IMPORT)
def test_imports_run_one_way(package):
    forbidden = WATCHED - {package, *MAY_IMPORT[package]}
    assert [(module, name) for module, name in below(package) if name[0] in forbidden] == []


def test_shared_modules_import_no_package():
    for path in ROOT.glob("_[a-z]*.py"):
        assert not {name[0] for name in IMPORTS[module_of(path)]} & WATCHED, path


def test_no_import_runs_in_a_circle():
    def home(name):
        return name if name in IMPORTS else home(name[:-1])

    # Other libraries have no home here, and the package's top imports nothing until asked.
    graph = {module: {home(name) for name in names} - {()} for module, names in IMPORTS.items()}
    graphlib.TopologicalSorter(graph).prepare()


def test_no_folder_imports_one_that_imports_it():
    graph = {}
    for module, name in below():
        if len(module) > 1 and len(name) > 1 and module[0] == name[0] and module[1] != name[1]:
            graph.setdefault(module[:2], set()).add(name[:2])
    # Modules at a package's top, such as the corpus, serve its folders and use them.
    folders = {key: found for key, found in graph.items() if ROOT.joinpath(*key).is_dir()}
    graphlib.TopologicalSorter(folders).prepare()


def test_packages_use_each_other_through_their_exports():
    private = [
        (module, name)
        for module, name in below()
        if name[0] in MAY_IMPORT and name[0] != module[0] and module != ("__main__",)
        if any(part.startswith("_") for part in name)
    ]
    assert private == []


def test_the_task_folders_share_code_only_through_shared():
    for module, name in below("workflows"):
        if len(module) > 1 and name[0] == "workflows":
            assert name[1] in (module[1], "_shared"), module


def test_no_folder_is_a_heap():
    for folder in (path.parent for path in ROOT.rglob("__init__.py")):
        assert sum(path.is_file() for path in folder.iterdir()) <= 25, folder


@pytest.mark.parametrize("package", ["", *sorted(MAY_IMPORT)])
def test_exported_names_exist(package):
    module = importlib.import_module(f"eegtorch.{package}".rstrip("."))
    exported = [name[-1] for name in IMPORTS[(package,)] if name[0] == package] if package else []
    assert [name for name in (*module.__all__, *exported) if not hasattr(module, name)] == []
