"""Show the tutorials on the site, although they are outside the folder that MkDocs reads."""

from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.plugins import event_priority
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).resolve().parent.parent


@event_priority(100)  # mkdocs-jupyter converts only the files that it finds in the list.
def on_files(files: Files, config: MkDocsConfig) -> Files:
    """Add the tutorials to the site's files."""
    for path in sorted(ROOT.glob("notebooks/*.ipynb")):
        name = f"notebooks/{path.name}"
        files.append(File(name, str(ROOT), config.site_dir, config.use_directory_urls))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Point links to the tutorials, which are written for the checkout, at the site's pages."""
    return markdown.replace("](../notebooks/", "](notebooks/")
