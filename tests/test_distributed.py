"""Two processes draw the stream of one. Every socket is on the loopback interface."""

import os
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import jax
import numpy as np
import pytest

import phjax

ROOT = Path(__file__).parents[1]


def host_name_is_loopback():
    """Gloo listens on the host name's address, and JAX has no public way to give it another."""
    hosts = Path("/etc/hosts")
    lines = hosts.read_text().splitlines() if hosts.exists() else []
    entries = [line.partition("#")[0].split() for line in lines]
    addresses = [entry[0] for entry in entries if socket.gethostname() in entry[1:]]
    return bool(addresses) and all(a.startswith("127.") or a == "::1" for a in addresses)


def run_two_processes(*arguments):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    # gRPC would send even loopback traffic through a proxy.
    settings = {
        name: value
        for name, value in os.environ.items()
        if not name.lower().endswith("_proxy") and not name.startswith(("JAX_", "XLA_"))
    } | {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": str(ROOT)}
    command = [sys.executable, ROOT / "examples/many_machines.py", *arguments]
    command += ["--coordinator", address, "--processes", "2", "--id"]
    with ExitStack() as stack:
        processes = []
        for number in "01":
            process = subprocess.Popen([*command, number], env=settings, stdout=subprocess.PIPE)
            processes.append(stack.enter_context(process))
            stack.callback(process.kill)
        for number, process in enumerate(processes):
            assert f"process {number} of 2" in process.communicate(timeout=120)[0].decode()
            assert process.returncode == 0


# CI runs one mesh where it can, and a mesh a process elsewhere.
@pytest.mark.thorough
@pytest.mark.parametrize(
    "one_mesh",
    [True, pytest.param(False, marks=[pytest.mark.slow] if host_name_is_loopback() else [])],
)
def test_two_processes_give_the_stream_of_one(one_mesh, tmp_path):
    if one_mesh and not host_name_is_loopback():
        pytest.skip("a mesh across processes needs Gloo, which would listen beyond loopback here")
    run_two_processes("--output", tmp_path, *([] if one_mesh else ["--no-collectives"]))
    blocks = [np.load(path) for path in sorted(tmp_path.iterdir(), key=lambda p: int(p.stem))]
    sampler = phjax.prepare(phjax.HyperErlang([0.4, 0.6], [1, 3], [0.5, 2.0]), exact=True)
    assert len(blocks) == 4
    expected = sampler.sample(jax.random.key(0), 4 * 2**14)
    np.testing.assert_allclose(np.concatenate(blocks), expected, rtol=1e-5)
