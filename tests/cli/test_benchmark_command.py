"""`jaxpop benchmark`, which also takes each model through the GPU's form from end to end."""

import json

import pytest

from jaxpop.api.defaults import populations_within
from jaxpop.cli.benchmark import problems
from jaxpop.cli.main import main


def runs_of(capsys, *flags):
    assert main(["benchmark", "--json", *flags]) == 0
    return json.loads(capsys.readouterr().out)["runs"]


@pytest.mark.slow
@pytest.mark.reference
def test_an_answer_is_checked_and_a_wrong_one_fails_the_command(capsys, monkeypatch):
    flags = "--problems", "selection", "--seconds", "3"
    (run,) = runs_of(capsys, *flags)
    assert (run["answer"], run["populations"]) == ("right", 8) and run["effective draws/s"] > 0
    exact = problems.exact_selection
    monkeypatch.setattr(problems, "exact_selection", lambda *table: exact(*table, g=5))
    with pytest.raises(SystemExit, match="1"):
        main(["benchmark", *flags])
    assert "WRONG" in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.reference
def test_the_gpus_form_gives_the_right_answers(capsys, monkeypatch):
    monkeypatch.setenv("JAXPOP_FORM", "gpu")
    runs = runs_of(capsys, "--problems", "signal", "selection", "--populations", "8")
    assert [run["answer"] for run in runs] == ["right"] * 2


def test_a_gpu_gets_as_many_populations_as_suit_its_memory():
    sizes = 10**4, 10**8, 10**11
    assert [populations_within(12e9, each) for each in sizes] == [128, 64, 1]
