"""Every public callable documents its parameters and its result, with an example that holds."""

import doctest
import importlib
import inspect
import pydoc
import re
from pathlib import Path

import pytest
from matplotlib import pyplot as plt
from numpydoc.docscrape import NumpyDocString

import bayesmeta as bm
from tools.public_signatures import exported, is_made_by_users, members

PACKAGE = Path(bm.__file__).parent
WITH_EXAMPLES = [
    ".".join(file.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for file in sorted(PACKAGE.rglob("*.py"))
    if ">>>" in file.read_text(encoding="utf-8")
]


def public():
    """By the name of its definition, each function, method, property and class once."""
    found = {}
    for _, value in exported():
        for item in [value, *(members(value).values() if inspect.isclass(value) else ())]:
            own = getattr(item, "fget", None) or getattr(item, "func", item)
            if callable(own):
                found[f"{own.__module__}.{own.__qualname__}"] = item
    return found


PUBLIC = public()
CALLED = {
    name: value
    for name, value in PUBLIC.items()
    if inspect.isfunction(value) or (inspect.isclass(value) and is_made_by_users(value))
}


def sections(value):
    return NumpyDocString(inspect.getdoc(value) or "")


@pytest.mark.parametrize("name", PUBLIC)
def test_it_has_a_summary(name):
    assert "".join(sections(PUBLIC[name])["Summary"])


@pytest.mark.parametrize("name", CALLED)
def test_it_has_typed_parameters_a_result_and_an_example(name):
    value, doc = CALLED[name], sections(CALLED[name])
    typed = {x.strip(" *") for p in doc["Parameters"] if p.type for x in p.name.split(",")}
    assert typed == set(inspect.signature(value).parameters) - {"self"}
    assert all(p.desc for p in doc["Parameters"])
    if inspect.isfunction(value) and value.__annotations__["return"] is not None:
        assert doc["Returns"]
        assert all(p.type and p.desc for p in doc["Returns"])
    assert any(line.startswith(">>>") for line in doc["Examples"])


@pytest.mark.parametrize(
    "model",
    [
        lambda s: bm.FixedEffect(s, moderators="year"),
        lambda s: bm.TwoLevel(s, moderators="year", select=True),
        lambda s: bm.ThreeLevel(s, cluster="district", moderators="year"),
        lambda s: bm.Dependent(s, cluster="district", moderators="year"),
        lambda s: bm.Multilevel(s, cluster="district", groups=["year"]),
        lambda s: bm.Mixture(s, moderators="year"),
        lambda s: bm.Mixture(s, smooth=True, cluster="district"),
    ],
)
def test_a_model_lists_the_keys_of_its_priors(schools, model):
    made = model(schools)
    keys = {key.partition("[")[0] for key in made.priors}
    assert {key for key in keys if f"``{key}" not in type(made).__doc__} == set()


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_hold(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    options = {"extraglobs": {"bm": bm}, "optionflags": doctest.NORMALIZE_WHITESPACE}
    result = doctest.testmod(importlib.import_module(module), **options)
    plt.close("all")
    assert (result.failed, result.attempted > 0) == (0, True)


@pytest.mark.parametrize("cls", [x for _, x in exported() if inspect.isclass(x)], ids=str)
def test_help_shows_the_public_methods_and_no_others(cls):
    text = pydoc.render_doc(cls, renderer=pydoc.plaintext)
    shown = set(re.findall(r"^ \|  ([a-z]\w*)\(self", text, re.M))
    promised = {name for name, x in members(cls).items() if inspect.isfunction(x)}
    assert shown - set(dir(Exception)) == promised
