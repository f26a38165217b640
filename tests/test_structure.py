"""The package's shape: imports run one way, and what was public stays as it was."""

import ast
from pathlib import Path

import pytest

import bayesmeta as bm
from tools import public_signatures

PACKAGE = Path(bm.__file__).parent
#: The rows of the table in docs/contributing.md. Each imports only from itself and those before it.
LAYERS = [
    ["_version"],
    ["util"],
    ["data"],
    ["distribution", "spike", "covariance", "grouped", "datasets", "publication"],
    ["draw"],
    ["answers"],
    ["samplers"],
    ["frequentist"],
    ["results"],
    ["models"],
    ["plot"],
    ["analysis"],
    ["batch"],
    ["cli"],
    ["__init__", "__main__"],
]
RANK = {part: rank for rank, parts in enumerate(LAYERS) for part in parts}
#: Heavy libraries, and the only parts that may import them.
CONFINED = {
    "pymc": {"samplers", "models"},
    "pytensor": {"samplers", "models"},
    "nutpie": {"samplers"},
    "numba": {"samplers"},
    "llvmlite": {"samplers"},
    "arviz": {"util"},
    "arviz_stats": {"util"},
}


def imports():
    """(file, its part of the package, an imported name), also from within functions."""
    for file in sorted(PACKAGE.rglob("*.py")):
        part = file.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                yield from ((file, part, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{file} has a relative import"
                yield from ((file, part, [*node.module.split("."), a.name]) for a in node.names)


def test_imports_run_one_way():
    upward = {
        f"{file.relative_to(PACKAGE)} imports {'.'.join(name)}"
        for file, part, name in imports()
        if name[0] == "bayesmeta" and RANK.get(name[1], len(LAYERS)) > RANK[part]
    }
    assert upward == set()


def test_heavy_libraries_stay_in_their_parts():
    strays = {
        f"{file.relative_to(PACKAGE)} imports {name[0]}"
        for file, part, name in imports()
        if part not in CONFINED.get(name[0], {part})
    }
    assert strays == set()


def test_every_released_signature_still_holds():
    assert public_signatures.recorded() - public_signatures.current() == set()


def test_nothing_becomes_public_unawares():
    assert public_signatures.current() - public_signatures.recorded() == set(), (
        "If these are to be promised for good, run `make signatures`."
    )


@pytest.mark.parametrize(
    ("pick", "promised", "internal"),
    [
        (lambda fit: fit, "loo", "batches"),
        (lambda fit: fit.model, "to_pymc", "per_study"),
        (lambda fit: fit.studies, "subset", "take"),
    ],
)
def test_tab_completion_offers_only_public_members(bcg_fit, pick, promised, internal):
    assert promised in dir(pick(bcg_fit))
    assert hasattr(pick(bcg_fit), internal)
    assert internal not in dir(pick(bcg_fit))
