"""How every command ends: with one message, quietly on a closed pipe, and tidily on a signal."""

import os
import re
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import click

from phjax._errors import Refusal

_SHOW_CURSOR = "\033[?25h"


class Program(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _tidy_signals():
                super().invoke(ctx)
                sys.stdout.flush()
        except BrokenPipeError:
            _abandon_stdout()
        except (click.ClickException, click.Abort, click.exceptions.Exit):
            raise
        except Exception as error:
            if os.environ.get("PHJAX_TRACEBACK"):
                raise
            if isinstance(error, OSError):
                _abandon_stdout()
            raise click.ClickException(_message(error)) from None


def _message(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename or 'standard output'}: {error.strerror}"
    if isinstance(error, MemoryError) or "RESOURCE_EXHAUSTED" in str(error):
        return "out of memory; use a smaller model or a part of the data"
    if isinstance(error, Refusal | ImportError):
        text = re.sub(
            r"(?<=set )(?=(columns?|decimal|encoding|timestamps|sort|skip)\b)", "--", str(error)
        )
        return re.sub(r"(?<![/'])\btime_format\b(?= |$)", "--time-format", text)
    return (
        f"a fault in phjax ({type(error).__name__}: {error}); "
        "set PHJAX_TRACEBACK=1 to see where, and please report it"
    )


def _abandon_stdout() -> None:
    """Or Python would try again at exit, and complain."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _tidy_signals() -> Iterator[None]:
    # KeyboardInterrupt is not enough: JAX's garbage-collection hook can swallow it.
    def stop(number: int, frame: Any) -> None:
        for path in tuple(getattr(sys.modules.get("phjax.files._atomic"), "UNFINISHED", ())):
            with suppress(OSError):
                os.unlink(path)
        with suppress(OSError):
            if os.isatty(2):
                os.write(2, f"{_SHOW_CURSOR}\n".encode())
        signal.signal(number, signal.SIG_DFL)
        signal.raise_signal(number)

    before = {
        number: signal.signal(number, stop)
        for name in ("SIGINT", "SIGTERM", "SIGHUP")
        if threading.current_thread() is threading.main_thread()
        and (number := getattr(signal, name, None))
        and signal.getsignal(number) not in (signal.SIG_IGN, None)
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
