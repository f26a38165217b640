"""pyproject.toml declares every third-party package that bayesmeta imports."""

import ast
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

import bayesmeta as bm

PROJECT = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
#: Modules that come with an extra, which names them as its own extra.
OPTIONAL = {"distributed": "dask"}


def third_party_modules():
    found = set()
    for file in Path(bm.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                found |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                found.add(node.module)
    return {name.split(".")[0] for name in found} - sys.stdlib_module_names - {"bayesmeta"}


def undeclared(modules, python):
    requirements = map(Requirement, PROJECT["dependencies"])
    declared = {
        canonicalize_name(each.name)
        for each in requirements
        if each.marker is None or each.marker.evaluate({"python_version": python})
    }
    providers = packages_distributions()
    return {
        module
        for module in modules
        if declared.isdisjoint(map(canonicalize_name, providers.get(module, [module])))
    }


def test_every_import_is_declared_on_both_stacks():
    modules = third_party_modules()
    assert {"numpy", "pymc", "nutpie"} <= modules
    assert undeclared(modules, "3.12") == set(OPTIONAL)
    assert undeclared(modules, "3.11") == set(OPTIONAL)


def test_optional_imports_have_their_extra():
    for module, extra in OPTIONAL.items():
        requirements = map(Requirement, PROJECT["optional-dependencies"][extra])
        assert any(module in {each.name, *each.extras} for each in requirements)
