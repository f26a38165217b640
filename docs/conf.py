"""Sphinx's settings. `make docs` builds the site in build/docs."""

import inspect
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import bayesmeta
from tools import public_signatures

project, release = "bayesmeta", bayesmeta.__version__
extensions = ["myst_nb", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_templates", "**/.ipynb_checkpoints", "tutorials/data/README.md"]
templates_path = ["_templates"]

# The tutorials show their stored outputs. `make notebooks` runs them.
nb_execution_mode = "off"
myst_heading_anchors = 3

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "none"
numpydoc_show_class_members = False


def _members(cls):
    found = public_signatures.members(cls).items()
    return [(name, "method" if inspect.isfunction(x) else "property") for name, x in found]


_classes = [value for _, value in public_signatures.exported() if inspect.isclass(value)]
autosummary_context = {
    "public": {x.__name__: _members(x) for x in _classes},
    "made_by_users": [x.__name__ for x in _classes if public_signatures.is_made_by_users(x)],
}

html_theme, html_title = "furo", "bayesmeta"
html_static_path, html_css_files = ["_static"], ["site.css"]
html_show_copyright = html_show_sourcelink = html_copy_source = False


def _in_the_package(app, env, node, content):
    """Docstrings of any module name `Fit.loo` or `analyze` without the package's name."""
    if node.get("refdomain") != "py":
        return None
    target = f"bayesmeta.{node['reftarget'].removeprefix('bm.')}"
    domain = env.get_domain("py")
    return domain.resolve_xref(env, node["refdoc"], app.builder, "obj", target, node, content)


def setup(app):
    app.connect("missing-reference", _in_the_package)
