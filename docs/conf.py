import fastgamp

project, release = "fastgamp", fastgamp.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "numpydoc"]
exclude_patterns = ["_build", "measured/*.md"]
html_theme = "furo"
default_role = "literal"
myst_heading_anchors = 2
autodoc_typehints = "none"
numpydoc_show_class_members = False
autodoc_inherit_docstrings = False


def skip_hooks(app, what, name, member, skip, options):
    """Public members have an example. The others are hooks for solvers, or scikit-learn's own."""
    return skip or "Examples" not in (getattr(member, "__doc__", None) or "")


def escape_bars(app, what, name, member, options, lines):
    """In docstrings, bars are absolute values and never substitutions."""
    lines[:] = [
        line if "``" in line or ">>>" in line else line.replace("|", r"\|") for line in lines
    ]
    if name == "fastgamp":
        lines.clear()


def setup(app):
    app.connect("autodoc-process-docstring", escape_bars, priority=100)
    app.connect("autodoc-skip-member", skip_hooks)
