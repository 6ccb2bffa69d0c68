"""Finds the examples in the docs, so that tests run what readers will paste."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language, heading=None):
    text = (ROOT / page).read_text()
    if heading:
        text = text.split(f"\n## {heading}\n")[1].split("\n## ")[0]
    return re.findall(rf"^```{language}\n(.*?)^```$", text, re.MULTILINE | re.DOTALL)


def exports(heading):
    """The variables that a client's recipe sets."""
    script = "".join(blocks("docs/clients.md", "sh", heading))
    return dict(re.findall(r"^export (\w+)=(\S+)$", script, re.MULTILINE))
