"""What a command does around its fit: set JAX up for this machine, and print the result."""

import argparse
import contextlib
import gc
import json
import os
import sys
import warnings
from pathlib import Path
from typing import Any

from jaxpop.errors import ConvergenceWarning

_CACHE_BYTES = 2**29
_OBJECTS_BETWEEN_COLLECTIONS = 100_000


def configure_jax(args: argparse.Namespace) -> None:
    """Use each core as a device, and keep compiled programs between runs."""
    if own_process := getattr(args, "own_process", False):
        # Imports and tracing make many objects that last, which the collector would keep visiting.
        gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    import jax

    # The result's warnings are printed with it.
    warnings.simplefilter("ignore", ConvergenceWarning)
    if args.float64:
        jax.config.update("jax_enable_x64", True)
    chosen = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    if not chosen:
        # A program that has already started JAX keeps its devices.
        with contextlib.suppress(RuntimeError):
            jax.config.update("jax_num_cpu_devices", _usable_cores())
    if own_process:
        _use_caches()


def _usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _use_caches() -> None:
    import jax

    from jaxpop.running.trace_cache import keep_traces_in

    if not jax.config.values["jax_enable_compilation_cache"]:
        return
    try:
        folder = Path(os.getenv("XDG_CACHE_HOME") or Path.home() / ".cache") / "jaxpop"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # No home to write in: compile every time.
    keep_traces_in(folder / "traced")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        jax.config.update("jax_compilation_cache_dir", str(folder / "compiled"))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.2)


def print_result(result: Any, args: argparse.Namespace) -> None:
    """The report or the JSON on standard output; warnings reach standard error too."""
    print(json.dumps(result.summary(), allow_nan=False) if args.json else result)
    if args.json or not sys.stdout.isatty():
        for warning in result.warnings:
            print(f"jaxpop: warning: {warning}", file=sys.stderr)
    if getattr(args, "out", None) and (page := Path(args.out, "report.html")).exists():
        print(f"jaxpop: the report is {page}", file=sys.stderr)
    if hasattr(result, "run") and result.run.interrupted:
        raise KeyboardInterrupt  # What was drawn is printed; the exit status still tells.
