"""Code blocks from the manual."""

import re

from tests.support.installs import ROOT


def blocks(page, language):
    return re.findall(rf"(?ms)^ *```{language}\n(.*?)^ *```", page.read_text())


def example(page, words, language="sh"):
    """The one block on a page of docs/ that holds these words."""
    (found,) = (block for block in blocks(ROOT / f"docs/{page}.md", language) if words in block)
    return found


def section(page, heading):
    """The text under a heading on a page of docs/, up to the next heading."""
    text = (ROOT / f"docs/{page}.md").read_text()
    return re.search(rf"(?ms)^#+ {heading}\n(.*?)(?=^##|\Z)", text)[1]
