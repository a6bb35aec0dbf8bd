"""How functions of a model are compiled, where `jax.jit` alone would not do."""

import gc
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, wraps
from typing import Any

import jax

from jaxpop.core.form import gpu_form
from jaxpop.core.state import PyTree

# Compiler options for what runs so little that optimising it would take longer than it saves.
RUN_ONCE: Any = {"xla_backend_optimization_level": 0}
if jax.__version_info__ < (0, 11):
    # The older emitters compile in half the time, and their code is several times slower.
    RUN_ONCE["xla_cpu_use_fusion_emitters"] = False


def full_precision() -> AbstractContextManager:
    """Trace under this, or an A100 rounds the factors of a matrix product to 11 bits.

    A user who has set JAX's own flag has chosen otherwise.
    """
    chosen = jax.config.values["jax_default_matmul_precision"]
    return jax.default_matmul_precision(chosen or "highest")


@contextmanager
def collector_paused() -> Iterator[None]:
    """A trace makes many objects that last, and visiting them takes a fifth of its time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def nodes_of(tree: PyTree) -> Iterator[tuple[type, Any]]:
    """The class and the static data of each container in `tree`."""
    waiting: list[Any] = [jax.tree.structure(tree)]
    while waiting:
        structure = waiting.pop()
        if (node := structure.node_data()) is not None:
            yield node
            waiting += structure.children()


def classes_in(tree: PyTree) -> tuple[type, ...]:
    """To add to a cache's key: since JAX 0.10, dataclasses with alike fields compare as equal."""
    return tuple(kind for kind, _ in nodes_of(tree))


def jit(function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()) -> Any:
    """`jax.jit` at full precision, which never runs one class's program for another."""

    @cache
    def for_classes(classes: tuple[type, ...], form: bool) -> Callable[..., Any]:
        @wraps(function)
        def precise(*arguments: Any) -> Any:
            with full_precision():
                return function(*arguments)

        return jax.jit(precise, static_argnums=static_argnums)

    @wraps(function)
    def call(*arguments: Any) -> Any:
        return for_classes(classes_in(arguments), gpu_form())(*arguments)

    call.clear_cache = for_classes.cache_clear  # type: ignore[attr-defined]
    return call
