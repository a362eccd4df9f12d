"""The programs exported for each platform, and the code that a CPU runs."""

import os
import platform
import re
import shutil
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import phjax
from phjax._xla import FEW_LANES, PASS
from tests.cases import build

KEY = jax.random.key(0)
MANY = 2**20
# Each call, and how many lanes a CPU and an accelerator carry at once.
CALLS = {
    "table": (lambda: phjax.prepare(build("cyclic3")).sample(KEY, MANY), 2**18, MANY),
    "inversion": (lambda: phjax.sample(KEY, build("cyclic3"), MANY), 2**13, MANY),
    "play": (lambda: phjax.sample(KEY, build("cyclic3"), MANY, method="play"), 2**12, 2**17),
    "logpdf": (lambda: build("cyclic3").logpdf(jnp.arange(MANY) / 1e4), 2**13, MANY),
    "paths": (lambda: phjax.arrivals(KEY, build("mmpp2"), 3, shape=MANY).intervals, 2**10, MANY),
}


def exported(call, name):
    return jax.export.export(jax.jit(call), platforms=[name])().mlir_module()


def carries(program, lanes):
    return re.search(rf"[<x]{lanes}x[a-z]", program) is not None


@pytest.mark.thorough
@pytest.mark.parametrize("name", CALLS)
def test_loop_sizes_follow_the_platform(name):
    call, narrow, wide = CALLS[name]
    assert carries(exported(call, "cpu"), narrow)
    cuda = exported(call, "cuda")
    assert carries(cuda, wide)
    assert not carries(cuda, narrow)
    assert "stablehlo.sort" not in cuda


def test_a_table_is_one_pass_on_an_accelerator():
    cuda = exported(CALLS["table"][0], "cuda")
    assert "stablehlo.while" not in cuda
    assert "complex" not in cuda


@pytest.mark.parametrize("name", ["table", "inversion", "logpdf"])
def test_float32_needs_no_64_bit_cast_on_a_tpu(name):
    with jax.enable_x64(False):
        casts = re.findall(r"bitcast_convert.*", exported(CALLS[name][0], "tpu"))
    assert casts
    assert not [cast for cast in casts if re.search(r"[fi]64>", cast)]


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["atom_at_zero", "me_concentrated9"])
@pytest.mark.parametrize("x64", [False, True], ids=["float32", "float64"])
def test_passes_give_the_samples_of_one_fused_kernel(name, x64):
    few, count = FEW_LANES - 1, PASS.cpu + 1001
    with jax.enable_x64(x64):
        sampler = phjax.prepare(build(name), "table")
        many = sampler.sample(KEY, count)
        for start in (0, count // 2 - 100, count - few):
            fused = sampler.sample(KEY, few, start=start)
            np.testing.assert_array_equal(many[start : start + few], fused)


DRAW = """
import jax, phjax
from tests.cases import build
phjax.prepare(build("cyclic3")).sample(jax.random.key(0), 10**6 + 1).block_until_ready()
"""


@pytest.mark.thorough
@pytest.mark.skipif(
    platform.machine() != "x86_64" or not shutil.which("objdump"), reason="reads x86 code"
)
@pytest.mark.parametrize("instructions", ["AVX", "AVX2"])
def test_vector_instructions_make_the_bits_of_a_table(instructions, tmp_path):
    flags = f"--xla_cpu_max_isa={instructions} --xla_dump_to={tmp_path}"
    settings = {"XLA_FLAGS": flags, "JAX_ENABLE_COMPILATION_CACHE": "0", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", DRAW], env=os.environ | settings, check=True)
    code = subprocess.check_output(["objdump", "-d", *tmp_path.glob("*jit__draw*.o")], text=True)
    # Each of Threefry's 20 rounds has one rotation, which takes two shifts of a vector.
    assert len(re.findall(r"\bvpslld", code)) >= 15
    assert len(re.findall(r"\bvpsrld", code)) >= 15


@pytest.mark.thorough
@pytest.mark.parametrize("method", ["inversion", "play", "count"])
def test_lanes_added_to_fill_vectors_change_no_sample(method):
    model = build("cyclic3")
    padded = phjax.sample(KEY, model, FEW_LANES + 7, method=method)
    last = phjax.sample(KEY, model, 16, method=method, start=FEW_LANES - 9)
    np.testing.assert_allclose(padded[-16:], last, rtol=1e-6)
