"""Spreading independent populations over devices, and keeping several processes in step."""

import os
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxpop.core.state import PyTree
from jaxpop.errors import InputError
from jaxpop.running.program import AXIS, Function, Program

Result = TypeVar("Result")


class Placement:
    """`count` members, vmapped within a device and sharded across devices.

    Unless `devices` are named, a lone CPU device counts once for each core, with a thread to each.
    Under `jax.distributed`, every process must call each method, in the same order.
    """

    def __init__(self, count: int, devices: Sequence[Any] | None = None) -> None:
        named, devices = devices is not None, _checked(devices)
        cores = 1 if named else _free_cores(devices)
        devices *= cores
        self.spans_processes = len({device.process_index for device in devices}) > 1
        self.count, self.per_device = count, -(-count // len(devices))
        # A process with no device could not take part, so only a lone one leaves devices idle.
        if not self.spans_processes:
            devices = devices[: -(-count // self.per_device)]
        self.padded = self.per_device * len(devices)
        self.local_devices = [d for d in devices if d.process_index == jax.process_index()]
        self.leads = not self.spans_processes or jax.process_index() == 0
        self.platform, self.device_count = devices[0].platform, len(devices)
        self.description = f"{len(devices)} × {devices[0].device_kind}"
        self._threads = len(devices) if cores > 1 else 1
        self._mesh = Mesh(np.array(devices[:: self._threads]), (AXIS,))
        self._sharded = NamedSharding(self._mesh, PartitionSpec(AXIS))

    def replicate(self, tree: PyTree) -> PyTree:
        return self._put(tree, NamedSharding(self._mesh, PartitionSpec()))

    def scatter(self, tree: PyTree) -> PyTree:
        """Place leaves [count, ...]. Copies of the last member fill an uneven last device."""
        members = np.minimum(np.arange(self.padded), self.count - 1)
        tree = jax.tree.map(lambda leaf: _canonical(leaf)[members], tree)
        return tree if self._threads > 1 else self._put(tree, self._sharded)

    def outline(self, member: PyTree) -> PyTree:
        """The shapes that `scatter` would give members like this one. Nothing is allocated."""
        return jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(
                (self.padded, *leaf.shape),
                jax.dtypes.canonicalize_dtype(leaf.dtype),
                sharding=self._sharded,
            ),
            member,
        )

    def gather(self, tree: PyTree) -> PyTree:
        """NumPy leaves [count, ...], in every process."""
        if self.spans_processes:
            tree = jax.tree.map(self._from_all_processes, tree)
        return jax.tree.map(lambda leaf: leaf[: self.count], jax.device_get(tree))

    def lower(self, function: Function, common: PyTree, members: PyTree) -> Program:
        """`function(common, member)` over all members, ready to compile."""
        return Program(function, common, members, self._mesh, self._threads)

    def largest(self, *values: float) -> list[float]:
        """Each value's maximum over the processes, so that all base a decision on the same."""
        if not self.spans_processes:
            return list(values)
        gathered = multihost_utils.process_allgather(np.array(values, np.float32))
        return gathered.max(axis=0).tolist()

    def together(self, action: Callable[[], Result]) -> Result:
        """Run `action`. If it is refused in one process, all stop rather than wait for that one."""
        try:
            result = action()
        except InputError:
            self.largest(True)
            raise
        if self.largest(False)[0]:
            raise InputError("Another process of this run has stopped. Its message says why.")
        return result

    def _put(self, tree: PyTree, sharding: NamedSharding) -> PyTree:
        if not self.spans_processes:
            return jax.device_put(tree, sharding)

        def put(leaf: Any) -> jax.Array:
            array = _canonical(leaf)
            return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

        return jax.tree.map(put, tree)

    @staticmethod
    def _from_all_processes(leaf: Any) -> np.ndarray:
        if not leaf.size:
            return np.zeros(leaf.shape, leaf.dtype)
        return multihost_utils.process_allgather(leaf, tiled=True)


def _canonical(leaf: Any) -> np.ndarray:
    array = np.asarray(leaf)
    return array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)


def _checked(devices: Sequence[Any] | None) -> list[Any]:
    if devices is None:
        return list(jax.devices())
    listed = isinstance(devices, list | tuple) and all(isinstance(d, jax.Device) for d in devices)
    if not (listed and 0 < len(set(devices)) == len(devices)):
        raise InputError(f"devices is {devices!r}; give a list, such as jax.devices()[:2].")
    processes = {device.process_index for device in devices}
    if processes != {jax.process_index()} and len(processes) != jax.process_count():
        raise InputError("Give devices of this process alone, or some devices of every process.")
    return list(devices)


def _free_cores(devices: list[Any]) -> int:
    """How many threads may share `devices`: the cores, if JAX was left to see them as one."""
    chosen = jax.config.values["jax_num_cpu_devices"] > 0 or "device_count" in os.getenv(
        "XLA_FLAGS", ""
    )
    if chosen or len(devices) > 1 or devices[0].platform != "cpu":
        return 1
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
