"""The Python in the README and the docs runs, each page from top to bottom."""

import re
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_run(page):
    namespace = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL):
        exec(compile(block, page.name, "exec"), namespace)
    assert "stgp" in namespace


def test_links_lead_to_files():
    for page in PAGES:
        for target in re.findall(
            r"\]\((?!http)([^)#]+)", re.sub("(?s)```.*?```", "", page.read_text())
        ):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"
