"""The model of CONTRIBUTING.md, written out as its files and run."""

import json
import re
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
pytestmark = pytest.mark.manual


@pytest.fixture
def try_peaks(tmp_path, run):
    """Each Python block begins with a comment that names its file."""
    page = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    blocks = re.findall(r"^```python\n# (\S+)\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)
    assert len(blocks) == page.count("```python")
    for name, code in blocks:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(code, "utf-8")
    return lambda **expected: run(sys.executable, "try_peaks.py", PYTHONPATH=str(ROOT), **expected)


def test_one_folder_adds_a_model_with_its_move_summary_and_plot(try_peaks, tmp_path):
    printed = try_peaks()
    assert "A peak above 0" in printed and "relocate" in printed
    summary = json.loads((tmp_path / "results/summary.json").read_text("utf-8"))
    assert summary["converged"] and summary["p_k"]["2"] > 0.9 and summary["peak_above_0"] > 0.9
    assert "The centres of all live peaks" in (tmp_path / "results/report.html").read_text("utf-8")


def test_the_check_on_that_page_notices_a_wrong_ratio(try_peaks, tmp_path):
    move = tmp_path / "peaks/moves.py"
    untempered = move.read_text("utf-8").replace("(rung.inverse_temperature,", "(1.0,")
    move.write_text(untempered, "utf-8")
    assert "FAILED" in try_peaks(status=1)


def test_the_paths_on_that_page_exist():
    page = (ROOT / "CONTRIBUTING.md").read_text("utf-8")
    paths = re.findall(r"[`(]((?:jaxpop|tests|docs)/[\w./-]*)[`)]", page)
    assert paths and not [path for path in paths if not (ROOT / path).exists()]
