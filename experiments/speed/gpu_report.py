"""What a sweep would ask of a GPU: kernel launches, waits for the host, memory and precision.

    python -m experiments.speed.gpu_report [--problems penguins pulses] [--card t4]

XLA's GPU compiler runs with no card and no driver, given JAX's CUDA plugin and ptxas:

    pip install "jax-cuda12-plugin==V" "jax-cuda12-pjrt==V" nvidia-cuda-nvcc-cu12

with V the version of JAX. Nothing runs and nothing is autotuned, so these are counts, not times.
"""

import argparse
import os
import re
import tempfile
from pathlib import Path
from typing import NamedTuple

os.environ |= {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from jax._src import xla_bridge
from jax.experimental.topologies import get_topology_desc
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jaxpop
from experiments.speed.one_run import pulses, pulses_data
from jaxpop.api.defaults import population_bytes, populations_within
from jaxpop.core.form import for_platform
from jaxpop.models.mixture.build import padded
from jaxpop.running import chunk, populations, program


class Card(NamedTuple):
    capability: tuple[int, int]
    cores: int
    threads_a_core: int
    shared_memory: int
    bandwidth: float
    cache: int
    gigahertz: float
    memory: int

    def described(self) -> str:
        """As XLA's text form of a target."""
        fields = {
            "core_count": self.cores,
            "threads_per_core_limit": self.threads_a_core,
            "shared_memory_per_core": self.shared_memory,
            "shared_memory_per_block_optin": self.shared_memory,
            "memory_bandwidth": int(self.bandwidth),
            "l2_cache_size": self.cache,
            "clock_rate_ghz": self.gigahertz,
            "device_memory_size": self.memory,
            **_EVERY_CARD,
        }
        listed = " ".join(f"{name}: {value}" for name, value in fields.items())
        capability = "cuda_compute_capability {{ major: {} minor: {} }}".format(*self.capability)
        versions = "dnn_version_info { major: 9 minor: 10 } runtime_version { major: 12 minor: 8 }"
        return f'platform_name: "CUDA" gpu_device_info {{ {capability} {listed} }} {versions}'


_EVERY_CARD = {
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "shared_memory_per_block": 48 * 1024,
    "fpus_per_core": 64,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
}
CARDS = {
    "t4": Card((7, 5), 40, 1024, 65_536, 320e9, 4 * 2**20, 1.59, 15_828_320_256),
    "a100": Card((8, 0), 108, 2048, 166_912, 1555e9, 40 * 2**20, 1.41, 42_298_834_944),
}
_BY_DEFAULT = 0.75  # of a card's memory is JAX's
_NO_KERNEL = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "after-all"}


def regression(x, y):
    slopes = numpyro.sample("slopes", dist.Normal(0, 10).expand(x.shape[1:]).to_event(1))
    numpyro.sample("y", dist.Normal(x @ slopes, 1), obs=y)


def mixture(table, **choices):
    model, ladder = padded(jaxpop.mixture_model(table, **choices)), jaxpop.Ladder([1])
    return jaxpop.population_kernel(model, ladder), ladder


def users_model(*call):
    model, ladder = jaxpop.from_numpyro(*call), jaxpop.Ladder.tuned()
    return jaxpop.population_kernel(model, ladder, model.guided_moves(True, False)), ladder


def normals(*shape):
    return np.random.default_rng(0).normal(size=shape)


PROBLEMS = {
    "penguins": lambda: mixture(jaxpop.example("penguins")),
    "penguins-df4": lambda: mixture(jaxpop.example("penguins"), df=4),
    "100000x6": lambda: mixture(normals(100_000, 6)),
    "pulses": lambda: users_model(pulses, *pulses_data()),
    "regression": lambda: users_model(regression, normals(500, 32), normals(500)),
}


def compiled_for(card: str, kernel, ladder, count: int):
    """The optimised program as text, and XLA's account of its memory."""
    # The one private hook: JAX takes a "gpu" for a CUDA card only if one is attached.
    plain = xla_bridge.canonicalize_platform
    xla_bridge.canonicalize_platform = lambda name: "cuda" if name == "gpu" else plain(name)
    target = get_topology_desc(
        card, "cuda", target_config=CARDS[card].described(), topology="1x1x1"
    )
    mesh = Mesh(np.array(target.devices), (program.AXIS,))
    state = jax.eval_shape(lambda: kernel.init(jax.random.key(0), ladder))
    everywhere = NamedSharding(mesh, PartitionSpec())
    common = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=everywhere),
        (kernel, np.zeros(chunk.MAX_STRETCHES, np.int32)),
    )
    members = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct((count, *leaf.shape), leaf.dtype),
        (np.zeros(2, np.uint32), state),
    )
    lowered = program.Program(populations._advance, common, members, mesh, 1).lowered
    with tempfile.TemporaryDirectory() as folder:
        compiled = lowered.compile({"xla_gpu_autotune_level": 0, "xla_dump_to": folder})
        (dumped,) = Path(folder).glob("*after_optimizations.txt")
        return dumped.read_text(), compiled.memory_analysis()


def sweep_counts(hlo: str) -> tuple[float, float]:
    """The launches and the waits of one sweep, which is the outermost loop of no known length.

    A branch counts as the mean of its sides, and any other loop of no known length as one turn.
    """
    computations, name = {}, None
    for line in hlo.splitlines():
        if header := re.match(r"(?:ENTRY )?%(\S+) .*\{$", line):
            computations[name := header[1]] = []
        elif name and " = " in line:
            computations[name].append(line)
    sweeps = []

    def cost(name: str, outermost: bool) -> np.ndarray:
        total = np.zeros(2)
        for line in computations[name]:
            operation = re.search(r"[\]})] ([\w-]+)\(", line)[1]
            turns = re.search(r'known_trip_count":\{"n":"(\d+)', line)
            if operation == "while":
                body = cost(re.search(r"body=%([\w.-]+)", line)[1], outermost and bool(turns))
                total += int(turns[1]) * body if turns else body + np.array([1, 1])
                sweeps.extend([body + 1] * (outermost and not turns))
            elif operation in ("conditional", "call"):
                called = [n for n in re.findall(r"%([\w.-]+)", line) if n in computations]
                total += np.mean([cost(each, outermost) for each in called], axis=0)
                total[1] += operation == "conditional"
            else:
                total[0] += operation not in _NO_KERNEL
        return total

    cost(re.search(r"^ENTRY %(\S+)", hlo, re.MULTILINE)[1], True)
    return tuple(max(sweeps, key=lambda counts: counts[0]))


def report(problem: str, card: str, count: int | None) -> dict[str, object]:
    kernel, ladder = PROBLEMS[problem]()
    with for_platform("gpu"):
        each = population_bytes(kernel.model, len(ladder))
    count = count or populations_within(_BY_DEFAULT * CARDS[card].memory, each)
    hlo, use = compiled_for(card, kernel, ladder, count)
    launches, waits = sweep_counts(hlo)
    products = [line for line in hlo.splitlines() if re.search(r" dot\(|__cublas", line)]
    size = use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes
    return {
        "problem": problem,
        "populations": count,
        "launches": round(launches),
        "waits": waits,
        "MB": round(size / 1e6),
        "products": len(products),
        "at full precision": sum("highest" in line.lower() for line in products),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--problems", nargs="+", choices=PROBLEMS, default=["penguins", "pulses"])
    parser.add_argument("--card", choices=CARDS, default="t4")
    parser.add_argument("--populations", type=int, help="in place of the card's default")
    args = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    rows = [report(problem, args.card, args.populations) for problem in args.problems]
    print(f"JAX {jax.__version__}, {args.card}\n{pd.DataFrame(rows).to_string(index=False)}")


if __name__ == "__main__":
    main()
