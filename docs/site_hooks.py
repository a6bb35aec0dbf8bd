"""What MkDocs needs to make a site of pages that are written to be read in the repository."""

import os
import re
from pathlib import Path

import jaxpop

DOCS = Path(__file__).parent


def on_config(config):
    """The gallery has the pages that its index lists, in that order."""
    listed = re.findall(r"\]\(([\w-]+\.md)\)", (DOCS / "gallery" / "index.md").read_text("utf-8"))
    pages = [{"Overview": "gallery/index.md"}, *(f"gallery/{name}" for name in listed)]
    config.nav.insert(2, {"Gallery": pages})


def on_page_markdown(markdown, page, **_):
    if page.file.src_uri == "reference/api-in-full.md":
        listed = re.findall(r"^::: jaxpop\.(\w+)$", markdown, re.MULTILINE)
        if others := [f"::: jaxpop.{name}" for name in jaxpop.__all__ if name not in listed]:
            markdown += "\n\n".join(["\n## Other names", *others])

    def named_if_outside(link):
        """A file of the repository is not on the site, so its path stands for the link."""
        target = (Path(page.file.abs_src_path).parent / link[2]).resolve()
        if target.is_relative_to(DOCS.resolve()) or not target.exists():
            return link[0]
        path = Path(os.path.relpath(target, DOCS.resolve().parent)).as_posix()
        return f"`{path}`" if link[1].strip("`") in path else f"{link[1]} (`{path}`)"

    return re.sub(r"(?<!!)\[([^][]+)\]\((\.\./[^)#\s]+)[^)]*\)", named_if_outside, markdown)
