"""Ladders, saving and sweeps on the command line."""

import json
import signal

import pytest

import jaxpop
from jaxpop import Ladder
from jaxpop.cli.ladder_options import ladder_flags, parse_ladder
from jaxpop.cli.main import build_parser, main
from jaxpop.cli.run_options import run_keywords
from tests.support.runs import USUAL, assert_same, run_toy
from tests.support.toy import toy

MIXTURE = ["mixture", "--example", "galaxies"]


@pytest.fixture
def toy_commands(monkeypatch):
    """The commands with the toy in the mixture's place, and this process's JAX left alone."""

    def fit(seed, **keywords):
        names = "sweeps", "warmup", "out", "resume"
        return run_toy(seed, **{name: keywords.get(name) for name in names})

    monkeypatch.setattr("jaxpop.models.mixture.fitting.fit_mixture", fit)
    monkeypatch.setattr("jaxpop.models.mixture.fitting.mixture_model", lambda **_: toy(4.0))
    for command in "mixture", "sweep":
        monkeypatch.setattr(f"jaxpop.cli.{command}.configure_jax", lambda _: None)


@pytest.mark.parametrize(
    ("flags", "ladder"),
    [
        ("--ladder 1,0.5,0", Ladder([1, 0.5, 0])),
        ("--ladder paper", Ladder.paper()),
        ("--ladder tuned", Ladder.tuned()),
        ("--ladder tuned:12:0.1", Ladder.tuned(12, 0.1)),
        ("--ladder iba:5", Ladder.tuned(5, by="iba")),
        ("--ladder geometric:6:0.3", Ladder.geometric(6, 0.3)),
        ("--ladder geometric:6:0", Ladder.geometric(6, to_prior=True)),
        ("--constrain 2-4,4-6", Ladder([1], [(2, 4), (4, 6)])),
        ("--ladder tuned:4 --constrain pilot:3", Ladder.tuned(4, pilot=3)),
        ("--preset paper --constrain 2-4", Ladder(Ladder.paper().inverse_temperatures, [(2, 4)])),
        ("--constrain pilot", Ladder([1], pilot=5)),
    ],
)
def test_ladders_are_read(flags, ladder):
    assert run_keywords(build_parser().parse_args(MIXTURE + flags.split()))["ladder"] == ladder


def test_a_recommended_ladder_can_be_pasted_back():
    ladder = Ladder([1, 0.25], [(2, 4)])
    assert parse_ladder(*ladder_flags(ladder).split()[1::2]) == ladder
    assert eval(repr(ladder)) == ladder


@pytest.mark.parametrize(
    "flags",
    ["--ladder hot", "--ladder tuned:x", "--ladder tuned:1", "--constrain 2", "--resume"],
)
def test_bad_flags_exit_with_one_message(flags, toy_commands, capsys):
    assert main(MIXTURE + flags.split()) == 2
    assert capsys.readouterr().err.count("\n") == 1


def test_ctrl_c_prints_the_result_and_resume_carries_on(
    tmp_path, toy_commands, after_each_chunk, capsys
):
    command = [*MIXTURE, "--sweeps", "400", "--warmup", "0", "--json", "--out", str(tmp_path)]
    signal.signal(signal.SIGINT, signal.default_int_handler)
    after_each_chunk(lambda done, _: done > 100 and signal.raise_signal(signal.SIGINT))
    assert main(command) == 130
    assert 100 < json.loads(capsys.readouterr().out)["sweeps"] < 400
    after_each_chunk(None)
    assert main(command) == 2
    assert main([*command, "--resume"]) == 0
    assert_same(jaxpop.load(tmp_path).run, run_toy(sweeps=400, warmup=0).run)


def test_the_sweep_command(tmp_path, toy_commands, capsys):
    ladders = ["1,0.3", "tuned:4", "geometric:3"]
    command = ["sweep", "--example", "galaxies", "--seeds", str(USUAL["populations"] // 3)]
    command += [f"--ladder={ladder}" for ladder in ladders]
    assert main([*command, "--json", "--out", str(tmp_path)]) == 0
    summary = json.loads(capsys.readouterr().out)
    assert [row["name"] for row in summary["ladders"]] == ladders and summary["best"] in ladders
    assert {path.name for path in tmp_path.iterdir()} == {"sweep.csv", "sweep.json", "sweep.png"}
    assert main([*command, "--sweeps", "200"]) == 0
    assert "For jaxpop mixture: --ladder 1," in capsys.readouterr().out
