"""Writing that either finishes or leaves everything as it was."""

import errno
import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import IO

# For a signal handler, which cannot count on a `finally` being run.
UNFINISHED: set[str] = set()


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """A file that takes the name `path` only once it is complete and on the disk."""
    if os.path.exists(path) and not os.path.isfile(path):
        with open(path, "wb") as device:  # A pipe or a device cannot be replaced.
            yield device
        return

    target = os.path.realpath(path)  # Write through a link, and keep the link.
    scratch = os.path.join(os.path.dirname(target), f".phjax-{secrets.token_hex(6)}.part")
    try:
        UNFINISHED.add(scratch)
        if os.path.exists(target) and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))
        with open(scratch, "xb") as file:
            with suppress(OSError):  # No earlier file, or a file system without modes.
                shutil.copymode(target, scratch)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(scratch, target)
    except OSError as error:
        if error.errno and error.filename in (None, scratch):
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    finally:
        with suppress(OSError):
            os.unlink(scratch)
        UNFINISHED.discard(scratch)
