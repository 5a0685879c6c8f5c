"""Keeps the thread pools of NumPy and SciPy from fighting torch's.

Each pool has a thread for every core, and its threads spin for a while after each call. Our steps alternate between
the libraries, so the spinning threads of one would hold the cores that the other needs. The large products are
torch's, so its pool is the one that keeps its threads.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

# A pool's size belongs to the whole process, so only the first of several overlapping calls sets and restores it.
_IS_LIMITED = threading.Lock()
_THIS_THREAD = threading.local()


@cache
def _rival_pools() -> ThreadpoolController:
    """The BLAS libraries with threads of their own. One that runs on OpenMP may be torch's too, and is left alone."""
    import scipy.linalg  # noqa: F401  # only a library that is loaded can be found

    return ThreadpoolController().select(threading_layer="pthreads")


def _limit() -> bool:
    """Whether this call is the one that set the limit."""
    pools = _rival_pools()
    if not _IS_LIMITED.acquire(blocking=False):
        return False
    _THIS_THREAD.undo = undo = ExitStack()
    undo.callback(_IS_LIMITED.release)
    undo.enter_context(pools.limit(limits=1))
    return True


def _lift() -> bool:
    """Whether this thread had a limit to lift."""
    undo = vars(_THIS_THREAD).pop("undo", None)
    if undo is not None:
        undo.close()
    return undo is not None


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run NumPy's and SciPy's linear algebra on one thread, for the length of the block."""
    is_outermost = _limit()
    try:
        yield
    finally:
        if is_outermost:
            _lift()


@contextmanager
def callers_threads() -> Iterator[None]:
    """Undo `one_blas_thread` while the user's own code runs, since its large products may be NumPy's."""
    was_limited = _lift()
    try:
        yield
    finally:
        if was_limited:
            _limit()
