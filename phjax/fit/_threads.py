"""BLAS on one thread while a fit runs."""

from contextlib import AbstractContextManager, nullcontext


def one_thread() -> AbstractContextManager[object]:
    """The matrices are too small to share out, yet L-BFGS wakes every thread of OpenBLAS.

    They would spin, and multiply a fit's CPU time by the number of cores for no gain.
    """
    try:
        from threadpoolctl import threadpool_limits
    except ImportError:  # It only saves time.
        return nullcontext()
    return threadpool_limits(1, "blas")
