import json
import os
import subprocess
import sys

import numpy as np
import pytest

import jaxpop
from jaxpop.cli import mixture
from jaxpop.cli.main import main
from jaxpop.running.driver import Driver

GOOD = "a,b\n1,2\n2,1\n4,5\n7,3\n3,3\n"


@pytest.fixture
def never_compiles(monkeypatch):
    monkeypatch.setattr(mixture, "configure_jax", lambda args: None)
    monkeypatch.setattr(Driver, "run", lambda self: pytest.fail("the run began"))


@pytest.mark.parametrize(
    ("text", "flags", "message"),
    [
        (None, [], "table.csv"),
        (GOOD + "nan,4\n", [], "--drop-missing"),
        (GOOD + "inf,4\n", [], "infinite"),
        ("a,b\n1.5,2\n2,2\n4,2\n7,2\n", [], "constant"),
        ("a,b\n1,2\n", [], "rows"),
        ("a,b,c\n1,2,3\n2,1,3\n4,5,9\n7,3,10\n3,3,6\n", [], "linear combination"),
        (GOOD, ["--ladder", "1,0.2,0.5"], "out of order"),
        (GOOD, ["--constrain", "18-25"], "beyond k_max"),
        (GOOD, ["--preset", "paper", "--k-max", "8"], "beyond k_max"),
        (GOOD, ["--columns", "z"], "z"),
        (GOOD, ["--prior", "richardson-green"], "one column"),
        (GOOD, ["--df", "0"], "above 0"),
        (GOOD, ["--k-max", "0"], "k_max"),
        (GOOD, ["--sweeps", "0"], "sweeps"),
        (GOOD, ["--seconds", "nan"], "seconds"),
        (GOOD, ["--seed", "-1"], "seed"),
    ],
)
def test_bad_input_is_refused_before_compiling(
    never_compiles, tmp_path, capsys, text, flags, message
):
    path = tmp_path / "table.csv"
    if text is not None:
        path.write_text(text)
    assert main(["mixture", str(path), "--json", *flags]) == 2
    out, err = capsys.readouterr()
    assert out == "" and err.startswith("jaxpop: error: ") and err.count("\n") == 1
    assert message in err


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"family": "cauchy"}, "no family"),
        ({"preset": "fast"}, "no preset"),
        ({"prior": "flat"}, "no prior"),
        ({"sweps": 10}, "sweps"),
        ({"prior": jaxpop.MixturePrior(wishart_df=0.5)}, "wishart_df"),
        ({"prior": jaxpop.MixturePrior(psi_rate=[[1, 2], [2, 1]])}, "positive definite"),
        ({"prior": jaxpop.MixturePrior(mean_centre=[1, 2, 3])}, "2 columns"),
    ],
)
def test_bad_keywords(never_compiles, keywords, message):
    with pytest.raises(jaxpop.InputError, match=message):
        jaxpop.fit_mixture(np.random.default_rng(0).normal(size=(10, 2)), **keywords)


@pytest.mark.slow
@pytest.mark.portable
def test_json_the_warning_and_a_second_run_from_the_cache(tmp_path):
    command = [sys.executable, "-m", "jaxpop", "mixture", "--example", "galaxies"]
    environment = {**os.environ, "XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)
    done = subprocess.run(
        [*command, "--sweeps", "30", "--json"], capture_output=True, text=True, env=environment
    )
    assert done.returncode == 0, done.stderr
    summary = json.loads(done.stdout)
    assert list(summary["p_k"]) == list(summary["p_k_se"]) == [str(k) for k in range(1, 21)]
    assert sum(summary["p_k"].values()) == pytest.approx(1)
    assert (summary["rows"], summary["columns"]) == (82, ["velocity"])
    assert {"compile", "warmup", "sampling"} <= set(summary["seconds"])
    assert summary["converged"] is False and "has not converged" in done.stderr

    traced = {path: path.stat().st_mtime for path in (tmp_path / "jaxpop" / "traced").iterdir()}
    assert len(traced) == 2 and any((tmp_path / "jaxpop" / "compiled").iterdir())
    damaged = next(path for path in traced if path.name.startswith("_start"))
    damaged.write_bytes(b"damaged")
    again = subprocess.run(done.args, capture_output=True, text=True, env=environment)
    assert json.loads(again.stdout)["p_k"] == summary["p_k"]
    assert [path for path in traced if path.stat().st_mtime != traced[path]] == [damaged]


@pytest.mark.quick
def test_help_imports_nothing_heavy():
    program = (
        "import sys; from jaxpop.cli.main import build_parser; build_parser().format_help();"
        "print([name for name in ('jax', 'numpy', 'pandas') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True).strip() == "[]"


def test_a_fit_starts_without_the_slow_parts_of_scipy():
    code = (
        "import sys, jaxpop.models.mixture.fitting\n"
        "print([name for name in ('scipy.optimize', 'scipy.interpolate') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
