"""What only a real process shows: imports, pipes, terminals, signals and a full disk."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import phjax

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs signals and terminals")
ENVIRONMENT = {**os.environ, "PYTHONPATH": str(Path(phjax.__file__).parents[1])}


def start(arguments, before="pass", **streams):
    # A test runner in the background may have inherited an ignored SIGINT.
    code = (
        "import resource, runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
        f"{before}; runpy.run_module('phjax', run_name='__main__')"
    )
    streams = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **streams}
    command = [sys.executable, "-c", code, *arguments.split()]
    return subprocess.Popen(command, env=ENVIRONMENT, text=True, **streams)


@pytest.mark.parametrize("command", ["", "sample", "check"])
def test_help_needs_neither_jax_nor_numpy(command):
    process = start(f"{command} --help", "import sys; sys.modules.update(jax=None, numpy=None)")
    assert "Usage: phjax" in process.communicate()[0] and process.returncode == 0


def test_a_closed_pipe_ends_quietly(run):
    with start("sample mix.json -n 1e12") as process:
        assert float(process.stdout.readline()) >= 0
        process.stdout.close()
        assert (process.stderr.read(), process.wait()) == ("", 0)


def test_ctrl_c_on_a_terminal_keeps_the_old_file(run):
    Path("x.txt").write_text("old")
    screen, terminal = os.openpty()
    with start("sample mix.json -n 1e8 -o x.txt", stderr=terminal) as process:
        while process.poll() is None and not any(p.stat().st_size for p in Path().glob(".*")):
            time.sleep(0.01)
        process.send_signal(signal.SIGINT)
    os.close(terminal)
    shown = os.read(screen, 10**5).decode()
    os.close(screen)
    assert process.returncode == -signal.SIGINT
    assert "Drawing" in shown and "Traceback" not in shown
    assert Path("x.txt").read_text() == "old" and not list(Path().glob(".*"))


def test_a_write_that_runs_out_of_room_keeps_the_old_file(run):
    Path("x.npy").write_text("old")
    limit = "resource.setrlimit(resource.RLIMIT_FSIZE, (10**6, 10**6))"
    process = start("sample mix.json -n 1e6 -o x.npy", limit)
    assert (process.communicate()[1], process.returncode) == ("Error: x.npy: File too large\n", 1)
    assert Path("x.npy").read_text() == "old" and not list(Path().glob(".*"))
