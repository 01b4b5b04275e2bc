"""Long work in batches: through joblib, on one BLAS thread each, behind a progress bar."""

from __future__ import annotations

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

Task = TypeVar("Task")
Result = TypeVar("Result")

_QUIET_SECONDS = 1.0


def is_interactive() -> bool:
    """Whether somebody is watching: in a terminal, or in a notebook."""
    ipython = sys.modules.get("IPython")
    in_notebook = ipython is not None and hasattr(ipython.get_ipython(), "kernel")
    return in_notebook or (sys.stderr is not None and sys.stderr.isatty())


def run_in_batches(
    work: Callable[[Sequence[Task]], list[Result]],
    tasks: Sequence[Task],
    *,
    batch_size: int,
    n_jobs: int,
    progress: bool | None,
) -> list[Result]:
    """Do every task, in order. `progress=None` shows a bar once somebody has had to wait."""
    from joblib import Parallel, delayed

    batches = (tasks[start : start + batch_size] for start in range(0, len(tasks), batch_size))
    results: list[Result] = []
    with _one_blas_thread(), _progress_bar(len(tasks), progress) as bar:
        parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        # Closing the generator cancels the batches still queued, as Ctrl-C requires.
        finished = parallel(delayed(_run_batch)(work, batch) for batch in batches)
        with contextlib.closing(finished):
            for batch in finished:
                results += batch
                bar.update(len(batch))
    return results


def _run_batch(
    work: Callable[[Sequence[Task]], list[Result]], batch: Sequence[Task]
) -> list[Result]:
    with _one_blas_thread():
        return work(batch)


def _one_blas_thread() -> Any:
    """Workers then do not oversubscribe the cores, and round alike however many there are."""
    return _thread_pools().limit(limits=1, user_api="blas")


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _progress_bar(total: int, progress: bool | None) -> Any:
    with warnings.catch_warnings():
        # Without ipywidgets tqdm warns, then falls back to a text bar that works as well.
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm.auto import tqdm

    return tqdm(
        total=total,
        desc="Bootstrap",
        unit=" replicates",
        leave=False,
        disable=not (is_interactive() if progress is None else progress),
        delay=_QUIET_SECONDS if progress is None else 0,
    )
