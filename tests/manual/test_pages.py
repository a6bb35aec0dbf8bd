"""The README and docs/: their examples run, their links resolve, and the API page is whole."""

import ast
import re
import sys
from pathlib import Path

import pytest

import jaxpop
from jaxpop.cli.main import build_parser

ROOT = Path(__file__).resolve().parents[2]
GALLERY = sorted(ROOT.glob("docs/gallery/*.md"))
PAGES = [ROOT / "README.md", *sorted(set(ROOT.glob("docs/**/*.md")) - set(GALLERY))]
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def script_of(page):
    """The page's Python blocks, each on the lines that it has in the page."""
    text, script = page.read_text("utf-8"), ""
    for block in FENCED.finditer(text):
        if block[1] == "python":
            script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n")) + block[2]
    return script


def prose_of(page):
    return FENCED.sub("", page.read_text("utf-8"))


def anchors_of(page):
    headings = re.findall(r"^#+ (.+)$", prose_of(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.manual
@pytest.mark.parametrize("page", list(filter(script_of, PAGES)), ids=lambda page: page.name)
def test_the_examples_run(page, run, tmp_path):
    script = tmp_path / f"page-{page.stem}.py"
    script.write_text(script_of(page), "utf-8")
    run(sys.executable, script)


@pytest.mark.manual
def test_the_gallery_runs(run):
    """In one process, with every run cut short."""
    pages = list(filter(script_of, GALLERY))
    names = [page.stem for page in pages]
    command = sys.executable, ROOT / "experiments" / "gallery.py", "--check", *names
    # Runs so short would never repay an optimised program.
    printed = run(*command, XLA_FLAGS="--xla_backend_optimization_level=0")
    assert re.findall("Ran (.+)", printed) == [page.name for page in pages]


@pytest.mark.parametrize("page", PAGES + GALLERY, ids=lambda page: page.name)
def test_relative_links_resolve(page):
    prose = re.sub(r"`[^`\n]*`", "", prose_of(page))
    for link in re.findall(r"\]\(([^)\s]+)\)", prose):
        if not re.match(r"\w+:", link):
            path, _, anchor = link.partition("#")
            target = page.parent / path if path else page
            assert target.exists(), link
            assert not anchor or anchor in anchors_of(target), link


def test_the_api_page_names_everything():
    from jaxpop.running.settings import Settings

    quoted = re.findall(r"`([^`\n]+)`", prose_of(ROOT / "docs" / "reference" / "api.md"))
    named = set(re.findall(r"\w+", " ".join(quoted)))
    promised = {*jaxpop.__all__, *vars(Settings()), *jaxpop.tables.__all__, *jaxpop.testing.__all__}
    for result in jaxpop.CustomFit, jaxpop.MixtureFit, jaxpop.SelectionFit, jaxpop.LadderSweep:
        promised |= {name for name in dir(result) if not name.startswith("_")}
    commands = re.findall(r"^    (\w+) ", build_parser().format_help(), re.MULTILINE)
    assert "mixture" in commands
    assert not (promised | set(commands)) - named


def test_type_checkers_see_every_export():
    tree = ast.parse(Path(jaxpop.__file__).read_text("utf-8"))
    (guarded,) = (node.body for node in tree.body if isinstance(node, ast.If))
    imported = {alias.asname: node.module for node in guarded for alias in node.names}
    expected = {name: f"jaxpop.{module}" for name, module in jaxpop._EXPORTS.items()}
    assert imported == expected | dict.fromkeys(jaxpop._SUBPACKAGES, "jaxpop")
