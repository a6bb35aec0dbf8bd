import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).resolve().parents[2] / "notebooks").glob("*.ipynb"))


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code"]


def test_notebooks_store_no_output_and_install_alike():
    assert NOTEBOOKS
    for path in NOTEBOOKS:
        cells = code_cells(path)
        assert not any(cell["outputs"] or cell["execution_count"] for cell in cells), path.name
        assert cells[0]["source"] == code_cells(NOTEBOOKS[0])[0]["source"], path.name


@pytest.mark.manual
@pytest.mark.colab
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_the_notebook_runs(path, environment, tmp_path):
    import nbformat
    from nbclient import NotebookClient

    notebook = nbformat.read(path, as_version=4)
    nbformat.validate(notebook)
    variables = {name: value for name, value in environment.items() if name != "MPLBACKEND"}
    client = NotebookClient(notebook, timeout=3600, startup_timeout=600)
    client.execute(cwd=tmp_path, env=variables | {"JAXPOP_SMALL": "1"})
    nbformat.write(notebook, tmp_path / path.name)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("Running on" in output.get("text", "") for output in outputs)
    assert any("image/png" in output.get("data", {}) for output in outputs)
