import gc
import os
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from tests.ids import readable

# For the workers and subprocesses: their idle BLAS threads would spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


def pytest_make_parametrize_id(val):
    return readable(val)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        mark = item.get_closest_marker("mostly_thorough")
        if mark and not item.callspec.id.startswith(mark.args):
            item.add_marker("thorough")


@pytest.fixture(autouse=True, scope="module")
def _room_for_programs():
    """Each compiled program holds dozens of memory maps, and XLA crashes at Linux's 65,530."""
    maps = Path("/proc/self/maps")
    if "jax" in sys.modules and maps.exists() and maps.read_bytes().count(b"\n") > 25_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


def _precision(name):
    import jax

    with jax.enable_x64(name == "float64"):
        yield np.dtype(name)


@pytest.fixture(params=["float32", "float64"])
def dtype(request):
    """Run the test in each precision, as JAX's default."""
    yield from _precision(request.param)


@pytest.fixture
def x64():
    yield from _precision("float64")
