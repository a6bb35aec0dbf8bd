"""What is compiled: once, with no call to the host, and for a GPU too."""

import re
from dataclasses import replace
from functools import partial

import chex
import jax
import numpy as np
import pytest

import jaxpop
from jaxpop.models.mixture.moves.presets import choose_preset
from jaxpop.models.mixture.numerics import matrices
from jaxpop.running.chunk import MAX_STRETCHES, run_chunk


def kernel_and_state(preset, seed=0, dense=False, columns=2):
    model = jaxpop.mixture_model(np.random.default_rng(seed).normal(size=(30, columns)), k_max=12)
    model = replace(model, data=replace(model.data, dense=dense))
    chosen = choose_preset(preset, model)
    kernel = jaxpop.population_kernel(model, chosen.ladder, chosen.moves)
    return kernel, jax.eval_shape(partial(kernel.init, ladder=chosen.ladder), jax.random.key(0))


@pytest.mark.parametrize("preset", [pytest.param("default", marks=pytest.mark.quick), "paper"])
def test_the_loop_lowers_for_cuda_with_no_host_callback_and_full_precision(preset):
    kernel, state = kernel_and_state(preset, dense=True, columns=5 if preset == "default" else 2)
    arguments = kernel, np.ones(MAX_STRETCHES, np.int32), jax.random.key(0), state
    exported = jax.export.export(jax.jit(run_chunk), platforms=["cuda"])(*arguments)
    text = exported.mlir_module()
    assert exported.platforms == ("cuda",) and "stablehlo.while" in text
    calls = " ".join(re.findall(r"custom_call @(\S+)\(", text))
    assert "callback" not in calls
    assert not re.search(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert all("HIGHEST" in line for line in products)
    assert products or preset == "paper"


def test_no_matrix_goes_to_lapack_whose_threads_can_deadlock():
    matrices_20 = np.ones((160, 20, 20), np.float32)
    program = jax.jit(lambda stack: matrices.inverse(matrices.cholesky(stack)))
    assert "lapack" not in program.lower(matrices_20).as_text()


def test_the_sweep_is_traced_once_whatever_the_data_and_the_length(monkeypatch):
    kernel, state = kernel_and_state("default")
    chex.clear_trace_counter()
    monkeypatch.setattr(type(kernel), "step", chex.assert_max_traces(type(kernel).step, n=1))
    # A function of its own, which no other test can have traced.
    chunk = jax.jit(lambda *arguments: run_chunk(*arguments))
    for seed, length in (0, 1), (1, 30):
        stretches = np.full(MAX_STRETCHES, length, np.int32)
        chunk.trace(kernel_and_state("default", seed)[0], stretches, jax.random.key(seed), state)
    with pytest.raises(AssertionError, match="traced > 1 times"):
        jax.jit(kernel.step).trace(jax.random.key(0), state)
