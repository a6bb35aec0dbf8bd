import os
import subprocess

import pytest

TIMEOUT = 3600


@pytest.fixture(scope="session")
def environment(tmp_path_factory):
    """For a user's process: no display, and programs compiled once for all tests."""
    return {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path_factory.mktemp("compiled")),
        **{name: value for name, value in os.environ.items() if name != "PYTHONPATH"},
        "XDG_CACHE_HOME": str(tmp_path_factory.mktemp("cache")),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.2",
        "MPLBACKEND": "Agg",
        "PYTHONUTF8": "1",
    }


@pytest.fixture
def run(environment, tmp_path):
    """Run a command in an empty folder, and return what it printed."""

    def run(*command, status=0, **variables):
        done = subprocess.run(
            command,
            cwd=tmp_path,
            env=environment | variables,
            capture_output=True,
            encoding="utf-8",
            timeout=TIMEOUT,
        )
        assert done.returncode == status, f"{done.stdout}\n{done.stderr}"
        return done.stderr if status else done.stdout

    return run
