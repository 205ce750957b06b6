"""The site's settings. Build it with `sphinx-build -W doc build/html`."""

import re
import warnings

from sphinx_gallery.sorting import ExplicitOrder

import sklearn_semrobust

project = "sklearn-semrobust"
copyright = "The sklearn-semrobust developers"
release = sklearn_semrobust.__version__

extensions = [
    "myst_parser",
    "numpydoc",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx_gallery.gen_gallery",
]
templates_path = ["_templates"]
exclude_patterns = ["_templates"]
myst_heading_anchors = 3

# Names in single backticks are code, and link to their page if they have one.
default_role = "py:obj"
autodoc_typehints = "none"
smartquotes = False  # they would curl the quotes of option values
numpydoc_show_class_members = False
# scikit-learn adds these to every estimator, and documents them.
autosummary_context = {
    "is_shown": re.compile(
        r"(?!_|set_\w+_request$|get_metadata_routing$|[gs]et_params$|set_output$)"
    ).match
}

sphinx_gallery_conf = {
    "examples_dirs": "../examples",
    "gallery_dirs": "gallery",
    "filename_pattern": r"\.py$",
    "within_subsection_order": ExplicitOrder(["quickstart.py", "plot_class_size.py", "*"]),
    "download_all_examples": False,
    "write_computation_times": False,
    "remove_config_comments": True,
    "capture_repr": (),
    "show_signature": False,
}
# As in the tests, a warning that an example does not expect is a fault.
for category in (UserWarning, RuntimeWarning):
    warnings.filterwarnings("error", category=category)

html_theme = "pydata_sphinx_theme"
html_title = project
html_static_path = ["_static"]
html_css_files = ["manual.css"]
html_show_sourcelink = False
html_sidebars = {"**": ["contents"]}
html_theme_options = {"navbar_center": [], "secondary_sidebar_items": ["page-toc"]}


def link_to_top_level(app, env, node, content):
    """A subpackage's docstring names the main estimators without their package."""
    name = node["reftarget"]
    if node["refdomain"] != "py" or name.partition(".")[0] not in sklearn_semrobust.__all__:
        return None
    return env.domains.python_domain.resolve_xref(
        env, node["refdoc"], app.builder, "obj", f"sklearn_semrobust.{name}", node, content
    )


def setup(app):
    app.connect("missing-reference", link_to_top_level)
