"""Long work in batches: through joblib, on one BLAS thread each, behind a progress bar."""

from __future__ import annotations

import contextlib
import functools
import importlib.util
import io
import itertools
import numbers
import os
import pickle
import sys
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any, TypeVar

import numpy as np

from pstrat.errors import PStratError
from pstrat.limits import MAX_JOBS
from pstrat.numerics.tracing import Array

Task = TypeVar("Task")
Result = TypeVar("Result")

_QUIET_SECONDS = 1.0
_BATCHES_A_ROUND = 8
_ALIGNMENT = 16

_locks: dict[int, threading.Lock] = {}


def is_interactive() -> bool:
    """Whether somebody is watching: in a terminal, or in a notebook."""
    try:
        return _in_notebook() or sys.stderr.isatty()
    except (AttributeError, ValueError, OSError):  # a logger in its place, None, or closed
        return False


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def check_jobs(n_jobs: object) -> int | None:
    """`n_jobs` as joblib reads it: None leaves the choice to ``joblib.parallel_config``."""
    if n_jobs is None:
        return None
    if not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise PStratError(
            f"n_jobs={n_jobs!r} is not valid. Use a number of workers, -1 for all cores, or None "
            "for the number in joblib.parallel_config."
        )
    if int(n_jobs) > MAX_JOBS:
        raise PStratError(
            f"n_jobs={n_jobs:,} is past the limit of {MAX_JOBS:,}. Use n_jobs=-1 for all cores."
        )
    return int(n_jobs)


def run_in_batches(
    work: Callable[[Sequence[Task]], list[Result]],
    tasks: Sequence[Task],
    *,
    batch_size: int,
    n_jobs: int | None,
    progress: bool | None,
    label: str,
) -> list[Result]:
    """Do every task, in order. `progress=None` shows a bar once somebody has had to wait.

    `work` is sent to each worker once, so it should hold whatever is large. It must not write to
    its arrays, which workers share.
    """
    from joblib import delayed

    parcel = _Parcel(work)
    calls = (
        delayed(_run_batch)(parcel, tasks[start : start + batch_size])
        for start in range(0, len(tasks), batch_size)
    )
    results: list[Result] = []
    with (
        _one_blas_thread(),
        _standard_streams(),
        _progress_bar(len(tasks), progress, label) as bar,
        # Closing the generator cancels the batches still queued, as Ctrl-C requires.
        contextlib.closing(_finished(calls, n_jobs)) as finished,
    ):
        for batch in finished:
            results += batch
            bar.update(len(batch))
    return results


def _finished(calls: Iterator[Any], n_jobs: int | None) -> Generator[list[Any], None, None]:
    """The result of each call, in order, as soon as the backend can give it."""
    import joblib

    backend, configured = joblib.parallel.get_active_backend()
    n_jobs = configured if n_jobs is None else n_jobs
    if n_jobs is not None and type(backend).__module__.startswith("joblib."):
        # More processes than cores would only use up memory. Dask takes no notice of n_jobs.
        n_jobs = min(n_jobs, joblib.cpu_count())
    if getattr(backend, "supports_return_generator", False):
        finished = joblib.Parallel(n_jobs=n_jobs, return_as="generator")(calls)
        try:
            while (result := next(finished, None)) is not None:
                yield result
        except GeneratorExit:
            # joblib warns of the cancelled tasks when it is closed, but not after an error.
            with contextlib.suppress(CancelledError):
                finished.throw(CancelledError())
        return
    # The multiprocessing backend returns only whole lists, so the bar moves a round at a time.
    size = _BATCHES_A_ROUND * joblib.effective_n_jobs(n_jobs)
    with joblib.Parallel(n_jobs=n_jobs) as parallel:
        while some := list(itertools.islice(calls, size)):
            yield from parallel(some)


def _run_batch(parcel: _Parcel, batch: Sequence[Any]) -> list[Any]:
    with _one_blas_thread():
        return parcel.work(batch)


class _Parcel:
    """A function with its data, pickled at most once, into one array of bytes.

    joblib's process backends put a large array in a file that every worker maps, and its Dask
    backend scatters a large argument. Threads need neither, and never pickle the parcel.
    """

    def __init__(self, work: Callable[[Sequence[Any]], list[Any]]) -> None:
        self.work = work

    @functools.cached_property
    def _packed(self) -> tuple[Array, list[slice]]:
        import cloudpickle

        buffers: list[pickle.PickleBuffer] = []
        header = cloudpickle.dumps(self.work, protocol=5, buffer_callback=buffers.append)
        pieces = [np.frombuffer(b, np.uint8) for b in (header, *(b.raw() for b in buffers))]
        places, end = [], 0
        for piece in pieces:
            places.append(slice(end, end + len(piece)))
            end += len(piece) + -len(piece) % _ALIGNMENT
        packed = np.zeros(end, np.uint8)
        for place, piece in zip(places, pieces, strict=True):
            packed[place] = piece
        return packed, places

    def __sizeof__(self) -> int:
        return self._packed[0].nbytes

    def __reduce__(self) -> tuple[Any, ...]:
        return _unpacked, self._packed


def _unpacked(packed: Array, places: list[slice]) -> _Parcel:
    """The parcel again, with arrays that are views of `packed`."""
    if packed.ctypes.data % _ALIGNMENT:  # as off a network; NumPy would then round differently
        packed = packed.copy()
    header, *buffers = (packed[place].data for place in places)
    parcel = _Parcel(pickle.loads(header, buffers=buffers))
    parcel._packed = packed, places
    return parcel


@contextlib.contextmanager
def _one_blas_thread() -> Iterator[None]:
    """Workers then do not oversubscribe the cores, and round alike however many there are.

    A pool may belong to the whole process. One that another thread has limited is left for that
    thread to restore, or this one would take the limit for the user's own setting.
    """
    with contextlib.ExitStack() as limits:
        with _lock_of(os.getpid()):
            pools = _thread_pools()
            wide = [pool["filepath"] for pool in pools.info() if pool["num_threads"] != 1]
            if wide:
                limits.enter_context(pools.select(filepath=wide).limit(limits=1))
        yield


def _lock_of(process: int) -> threading.Lock:
    """Each process has its own, since a forked one could inherit a lock that is held."""
    return _locks.setdefault(process, threading.Lock())


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@contextlib.contextmanager
def _standard_streams() -> Iterator[None]:
    """Stand in for a stream that is None, as without a console. tqdm and joblib need both."""
    with contextlib.ExitStack() as streams:
        if sys.stdout is None:
            streams.enter_context(contextlib.redirect_stdout(io.StringIO()))
        if sys.stderr is None:
            streams.enter_context(contextlib.redirect_stderr(io.StringIO()))
        yield


def _progress_bar(total: int, progress: bool | None, label: str) -> Any:
    # Without ipywidgets tqdm.auto would warn, and then fall back to the text bar.
    if _in_notebook() and importlib.util.find_spec("ipywidgets"):
        from tqdm.auto import tqdm
    else:
        from tqdm import tqdm

    return tqdm(
        total=total,
        desc=label,
        unit=" replicates",
        leave=False,
        disable=not (is_interactive() if progress is None else progress),
        delay=_QUIET_SECONDS if progress is None else 0,
    )
