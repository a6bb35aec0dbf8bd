"""Traced programs on disk.

JAX's cache spares a second run the compilation, but not the tracing that finds that cache's key,
which takes seconds.
"""

import contextlib
import hashlib
import os
import pickle
import uuid
from pathlib import Path
from typing import Any

import jax
import jax.export
from jax.sharding import NamedSharding

from jaxpop.core.state import PyTree
from jaxpop.running.caches import compiled
from jaxpop.running.caches.naming import name_of

_MOST_FILES, _MOST_BYTES = 64, 2**28
_DIGEST_BYTES = 32
_restored: dict[tuple[Path, NamedSharding], Any] = {}


def lower(jitted: Any, function: Any, arguments: PyTree, output_sharding: NamedSharding) -> Any:
    """`jitted.lower(*arguments)`, where `jitted` maps `function`; from the cache if it can be."""
    folder = compiled.folder()
    if folder is None or (name := name_of(function, arguments, output_sharding.mesh)) is None:
        return jitted.lower(*arguments)
    key = path, _ = folder / "traced" / name, output_sharding
    if key not in _restored:
        if (found := _found_or_made(path, jitted, arguments)) is None:
            return jitted.lower(*arguments)
        exported, output_tree = found

        def call(*arguments: PyTree) -> PyTree:
            return jax.tree.unflatten(output_tree, exported.call(*jax.tree.leaves(arguments)))

        if len(_restored) >= _MOST_FILES:
            del _restored[next(iter(_restored))]
        _restored[key] = jax.jit(call, out_shardings=output_sharding)
    return _restored[key].lower(*arguments)


def _found_or_made(path: Path, jitted: Any, arguments: PyTree) -> tuple[Any, Any] | None:
    with contextlib.suppress(Exception):  # Absent, or damaged in any way: the cure is the same.
        return _read(path.read_bytes())
    jitted.trace(*arguments)  # A fault of the model is raised here. JAX keeps the trace.
    try:
        found = _read(content := _exported(jitted, arguments))
    except Exception:  # JAX exports no program that calls the host, among others.
        return None
    _write(path, content)
    return found


def _exported(jitted: Any, arguments: PyTree) -> bytes:
    leaves, tree = jax.tree.flatten(arguments)
    output_trees = []

    def flat(*leaves: PyTree) -> list:
        outputs, output_tree = jax.tree.flatten(jitted(*jax.tree.unflatten(tree, leaves)))
        output_trees.append(output_tree)
        return outputs

    exported = jax.export.export(jax.jit(flat))(*leaves)
    body = pickle.dumps((exported.serialize(), output_trees[0]))
    return hashlib.sha256(body).digest() + body


def _read(content: bytes) -> tuple[Any, Any]:
    digest, body = content[:_DIGEST_BYTES], content[_DIGEST_BYTES:]
    # One flipped bit could leave a valid program with another constant in it.
    if hashlib.sha256(body).digest() != digest:
        raise ValueError("damaged")
    serialized, output_tree = pickle.loads(body)
    return jax.export.deserialize(serialized), output_tree


def _write(path: Path, content: bytes) -> None:
    # A cache that cannot be written costs only time.
    with contextlib.suppress(OSError):
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        draft = path.with_suffix(f".{uuid.uuid4().hex}")
        draft.write_bytes(content)
        draft.replace(path)
        total = 0
        newest_first = sorted(path.parent.iterdir(), key=os.path.getmtime, reverse=True)
        for count, file in enumerate(newest_first):
            total += file.stat().st_size
            if count >= _MOST_FILES or total > _MOST_BYTES:
                file.unlink()
