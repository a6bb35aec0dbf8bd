"""The notebooks' first cell installs jaxpop outside the checkout, where it does its main job."""

import json
import shutil
import site
import sys
import venv
from pathlib import Path

import pytest

from tests.manual.first_cell import ROOT, first_cell

pytestmark = pytest.mark.manual

# pip reads the second of these backwards: "0" turns isolation off.
OFFLINE = {"PIP_NO_INDEX": "1", "PIP_NO_BUILD_ISOLATION": "0"}


@pytest.fixture
def scripts(tmp_path):
    """The bin folder of a new environment that has all our packages except jaxpop."""
    borrowed = tmp_path / "borrowed"
    borrowed.mkdir()
    for folder in filter(Path.is_dir, map(Path, site.getsitepackages())):
        for entry in folder.iterdir():
            if "jaxpop" not in entry.name and not (borrowed / entry.name).exists():
                (borrowed / entry.name).symlink_to(entry)
    venv.create(tmp_path / "venv", symlinks=True)
    (packages,) = (tmp_path / "venv").glob("lib/*/site-packages")
    (packages / "borrowed.pth").write_text(str(borrowed))
    return tmp_path / "venv" / "bin"


def check_main_job(run, scripts):
    place = run(scripts / "python", "-c", "import jaxpop; print(jaxpop.__file__)")
    assert Path(place.strip()).is_relative_to(scripts.parent)
    arguments = "mixture", "--example", "galaxies", "--sweeps", "500", "--out", "run", "--json"
    summary = json.loads(run(scripts / "jaxpop", *arguments))
    assert summary["rows"] == 82
    assert sum(summary["p_k"].values()) == pytest.approx(1)
    assert summary["p_k"]["1"] < 0.5
    assert "<style>" in (scripts.parents[1] / "run" / "report.html").read_text("utf-8")


def test_from_a_wheel(run, scripts):
    run(sys.executable, "-m", "pip", "wheel", "--no-deps", ROOT, **OFFLINE)
    run(scripts / "python", "-c", first_cell(), **OFFLINE)
    check_main_job(run, scripts)


def test_from_a_git_url(run, scripts, tmp_path):
    # A repository of its own, so that uncommitted work and source archives are tested too.
    repository = tmp_path / "repository"
    shutil.copytree(ROOT / "jaxpop", repository / "jaxpop")
    for name in "pyproject.toml", "README.md", "LICENSE", ".gitignore":
        shutil.copy(ROOT / name, repository)
    git = "git", "-C", repository, "-c", "user.name=test", "-c", "user.email=test@example.invalid"
    run(*git, "init")
    run(*git, "add", ".")
    run(*git, "commit", "--no-gpg-sign", "-m", "Add jaxpop")

    run(scripts / "python", "-c", first_cell(repository.as_uri()), **OFFLINE)
    check_main_job(run, scripts)


def test_with_no_source_the_cell_says_what_to_do(run, scripts):
    message = run(scripts / "python", "-c", first_cell(), status=1, **OFFLINE)
    assert "Set REPOSITORY" in message.splitlines()[-1]


def test_where_jaxpop_is_present_nothing_is_installed(run, tmp_path):
    assert not run(sys.executable, "-c", first_cell((tmp_path / "absent").as_uri()), **OFFLINE)


@pytest.mark.colab
def test_the_penguins_command_gives_its_answer(run):
    arguments = "mixture", "--example", "penguins", "--sweeps", "1000", "--json"
    summary = json.loads(run(Path(sys.executable).with_name("jaxpop"), *arguments))
    assert summary["rows"] == 342
    # There are three species. Whether the sexes count as clusters is the model's affair.
    assert sum(p for k, p in summary["p_k"].items() if 3 <= int(k) <= 6) > 0.8
