"""`jaxpop benchmark`, which also takes each model through the GPU's form from end to end."""

import json
from types import SimpleNamespace

import numpy as np
import pytest

import jaxpop
from jaxpop.api import defaults
from jaxpop.api.defaults import populations_within
from jaxpop.cli.benchmark import problems
from jaxpop.cli.main import main
from jaxpop.running.settings import Settings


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


def test_the_default_follows_the_cards_and_the_models_size(monkeypatch):
    card = SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": 10**8})
    two_cards = SimpleNamespace(local_devices=[card, card], device_count=2)
    monkeypatch.setattr(defaults, "Placement", lambda *_: two_cards)

    def default_for(rows):
        model = jaxpop.mixture_model(np.random.default_rng(0).normal(size=(rows, 2)))
        return defaults.default_populations(model, 1, Settings(), on_cpu=16)

    assert default_for(100) == 256 > default_for(2000) > default_for(20_000) == 16
