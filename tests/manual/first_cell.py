"""Print the notebooks' first cell, which installs jaxpop. It needs no package."""

import json
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]


def first_cell(repository=""):
    cells = json.loads(min(ROOT.glob("notebooks/*.ipynb")).read_text("utf-8"))["cells"]
    source = "".join(next(cell for cell in cells if cell["cell_type"] == "code")["source"])
    return source.replace('REPOSITORY = ""', f"REPOSITORY = {repository!r}")


if __name__ == "__main__":
    print(first_cell())
