"""Keeping traced programs on disk, for the command line.

JAX's persistent cache spares a second run the compilation, but not the tracing that finds the
cache's key, which takes seconds. Only built-in models may be cached here: the key covers jaxpop's
own source, and could not see a change in a user's.
"""

import contextlib
import hashlib
import os
import pickle
from pathlib import Path
from typing import Any

import jax
import jax.export
from jax.sharding import Sharding

from jaxpop.core.state import PyTree

_MOST_FILES = 64
_folder: Path | None = None


def keep_traces_in(folder: Path | None) -> None:
    global _folder
    _folder = folder


def lower(jitted: Any, name: str, arguments: PyTree, output_sharding: Sharding) -> Any:
    """`jitted.lower(*arguments)`, from the cache if it is on and holds this program."""
    if _folder is None or jax.process_count() > 1:
        return jitted.lower(*arguments)
    path = _folder / f"{name}-{_fingerprint(arguments, output_sharding)}"
    try:
        exported, output_tree = _read(path.read_bytes())
    except Exception:  # Absent, or damaged in any way: the cure is the same.
        content = _trace(jitted, arguments)
        _write(path, content)
        exported, output_tree = _read(content)

    def call(*arguments: PyTree) -> PyTree:
        return jax.tree.unflatten(output_tree, exported.call(*jax.tree.leaves(arguments)))

    return jax.jit(call, out_shardings=output_sharding).lower(*arguments)


def _fingerprint(arguments: PyTree, sharding: Sharding) -> str:
    leaves, tree = jax.tree.flatten(arguments)
    shapes = [(leaf.shape, str(leaf.dtype)) for leaf in leaves]
    setting = jax.__version__, jax.default_backend(), jax.dtypes.canonicalize_dtype(float), sharding
    digest = hashlib.sha256(repr((tree, shapes, setting)).encode())
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        digest.update(source.read_bytes())
    return digest.hexdigest()


def _trace(jitted: Any, arguments: PyTree) -> bytes:
    leaves, tree = jax.tree.flatten(arguments)
    output_trees = []

    def flat(*leaves: PyTree) -> list:
        outputs, output_tree = jax.tree.flatten(jitted(*jax.tree.unflatten(tree, leaves)))
        output_trees.append(output_tree)
        return outputs

    exported = jax.export.export(jax.jit(flat))(*leaves)
    return pickle.dumps((exported.serialize(), output_trees[0]))


def _read(content: bytes) -> tuple[Any, Any]:
    serialized, output_tree = pickle.loads(content)
    return jax.export.deserialize(serialized), output_tree


def _write(path: Path, content: bytes) -> None:
    # A cache that cannot be written costs only time.
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_bytes(content)
        draft.replace(path)
        for stale in sorted(path.parent.iterdir(), key=os.path.getmtime)[:-_MOST_FILES]:
            stale.unlink()
