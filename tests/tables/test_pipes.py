import os
import subprocess
import sys

import pytest


@pytest.mark.parametrize("flags", [["--help"], ["--response", "y", "--exact"]])
def test_a_reader_that_has_gone_brings_no_traceback(flags, saved):
    reader, writer = os.pipe()
    os.close(reader)
    command = [sys.executable, "-m", "jaxpop", "select", saved("a,y\n1.5,2\n4,9\n2,2.5\n7,1\n")]
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONUNBUFFERED"}
    environment["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    done = subprocess.run(
        [*command, *flags], stdout=writer, stderr=subprocess.PIPE, env=environment, timeout=300
    )
    os.close(writer)
    assert (done.returncode, done.stderr) == (141, b"")
