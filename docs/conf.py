"""The manual as a site. From the root of the checkout: sphinx-build -W -c docs . out/site"""

from coupledsens import __version__

project, release, copyright = "coupledsens", __version__, "The coupledsens developers"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
include_patterns = ["*.md", "docs/*.md", "reports/*.md"]  # the same files, and links, as in a clone
root_doc = "docs/index"
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
napoleon_use_ivar = True
autodoc_typehints = "none"  # the docstrings say it in words
html_theme, html_title = "furo", f"coupledsens {release}"
