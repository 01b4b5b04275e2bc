import contextlib
import os
import signal
import subprocess
import sys
import threading
import types
import warnings
from concurrent.futures import ThreadPoolExecutor

import joblib
import numpy as np
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pstrat
from pstrat.inference import parallel
from tests.support import refused
from worlds import FORMULA


def draws(data, **options):
    return (
        pstrat.psmodel(FORMULA, data).fit(cov_type="bootstrap", n_boot=150, rng=7, **options).draws
    )


@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "multiprocessing", "threading"])
def test_one_seed_gives_one_answer_whatever_the_workers(data, backend):
    with joblib.parallel_config(backend=backend):
        spread = draws(data, n_jobs=2)
    pd.testing.assert_frame_equal(draws(data), spread, check_exact=True)


def each(work, count, n_jobs):
    return parallel.run_in_batches(
        work, range(count), batch_size=1, n_jobs=n_jobs, progress=False, label="Tasks"
    )


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs two cores")
def test_none_takes_the_number_of_workers_from_joblib():
    def process(batch):
        return [os.getpid()]

    assert each(process, 2, parallel.check_jobs(None)) == [os.getpid()] * 2
    with joblib.parallel_config(n_jobs=2):
        assert os.getpid() not in each(process, 2, None)


def test_there_are_never_more_local_workers_than_cores():
    def threads(batch):
        return [threading.active_count()]

    before = threading.active_count()
    with joblib.parallel_config(backend="threading"):
        most = max(each(threads, 4, joblib.cpu_count() + 50))
    assert most <= before + joblib.cpu_count() + 3  # the pool has three threads of its own


@pytest.mark.parametrize("n_jobs", [0, 1.5, "2"])
def test_a_bad_number_of_workers_is_refused(n_jobs):
    with refused("Use a number of workers"):
        parallel.check_jobs(n_jobs)


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs two cores")
@pytest.mark.filterwarnings("ignore:.*use of fork:DeprecationWarning")
@pytest.mark.parametrize("backend", ["loky", "multiprocessing"])
def test_local_workers_map_one_copy_of_the_data(backend):
    columns = np.arange(200_000.0).reshape(20, -1).copy(), np.arange(50_000)

    def source(batch):
        base = columns[1]
        while not isinstance(base, np.memmap):
            base = base.obj if isinstance(base, memoryview) else base.base
        return [(str(base.filename), columns[0].sum())]

    with joblib.parallel_config(backend=backend):
        ((_, total),) = set(each(source, 12, 2))
    assert total == columns[0].sum()


def test_the_same_call_runs_on_a_dask_cluster_which_gets_the_data_once(data, monkeypatch):
    from distributed import Client, LocalCluster
    from distributed.comm import tcp

    sent, serialize, rows = [], tcp.to_frames, np.random.default_rng(0).random(250_000)

    async def counted(*args, **kwargs):
        frames = await serialize(*args, **kwargs)
        sent.extend(memoryview(frame).nbytes for frame in frames)
        return frames

    monkeypatch.setattr(tcp, "to_frames", counted)
    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        LocalCluster(**local, processes=False, protocol="tcp") as cluster,
        Client(cluster),
        joblib.parallel_config(backend="dask"),
    ):
        spread = draws(data, n_jobs=-1)
        assert cluster.scheduler.n_tasks > 0
        sent.clear()
        assert each(lambda batch: [rows[batch[0]]], 30, -1) == list(rows[:30])
    # To the scheduler, and to each worker; the rest is the tasks themselves.
    assert rows.nbytes < sum(sent) < 4 * rows.nbytes
    pd.testing.assert_frame_equal(spread, draws(data), check_exact=True)


def test_work_runs_on_one_blas_thread():
    def threads(batch):
        return [max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")]

    with threadpool_limits(2):
        assert each(threads, 1, 1) == [1]
        assert threads([]) == [2]


class SharedPool:
    """A BLAS whose one thread count serves the whole process, as OpenBLAS's does."""

    threads = 4

    def info(self):
        return [{"filepath": "blas", "num_threads": self.threads}]

    def select(self, filepath):
        return self

    @contextlib.contextmanager
    def limit(self, limits):
        before, self.threads = self.threads, limits
        yield
        self.threads = before


def test_overlapping_work_leaves_the_blas_threads_as_they_were(monkeypatch):
    pool, first_began, second_began = SharedPool(), threading.Event(), threading.Event()
    monkeypatch.setattr(parallel, "_thread_pools", lambda: pool)

    def first(batch):
        first_began.set()
        assert second_began.wait(60)
        return [pool.threads]

    def second(batch):
        during = pool.threads
        second_began.set()
        return [during, *earlier.result(60)]

    with ThreadPoolExecutor(1) as threads:
        earlier = threads.submit(each, first, 1, 1)
        assert first_began.wait(60)
        assert each(second, 2, 1) == [1, 1, 1, 1]
    assert pool.threads == 4


@pytest.mark.parametrize(
    ("progress", "watched", "shown"),
    [("auto", False, False), ("auto", True, True), (True, False, True), (False, True, False)],
)
def test_the_bar_shows_only_to_somebody_watching(
    data, capsys, monkeypatch, progress, watched, shown
):
    monkeypatch.setattr(parallel, "is_interactive", lambda: watched)
    monkeypatch.setattr(parallel, "_QUIET_SECONDS", 0)
    draws(data, progress=progress)
    assert ("Bootstrap" in capsys.readouterr().err) == shown


def test_the_jackknife_has_a_bar_of_its_own(data, capsys):
    pstrat.psmodel(FORMULA, data[:300]).fit(cov_type="jackknife", progress=True)
    shown = capsys.readouterr().err
    assert "Jackknife" in shown
    assert "Bootstrap" not in shown


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("n_jobs", [1, 2])
def test_stopping_between_batches_cancels_the_rest_quietly(n_jobs):
    begun = []
    calls = (joblib.delayed(lambda j: begun.append(j) or [j])(j) for j in range(100_000))
    with joblib.parallel_config(backend="threading"):
        finished = parallel._finished(calls, n_jobs)
        assert next(finished) == [0]
        finished.close()
    assert len(begun) < 100_000


def test_the_warning_filters_that_threads_share_are_left_alone(monkeypatch):
    def stopped_early():
        each(list, 2, 1)
        finished = parallel._finished((joblib.delayed(list)([j]) for j in range(50)), 2)
        first = next(finished)
        finished.close()
        return first

    with joblib.parallel_config(backend="threading"), monkeypatch.context() as patch:
        stopped_early()  # libraries may filter warnings as they are imported
        patch.delattr(warnings, "catch_warnings")
        assert stopped_early() == [0]


@pytest.mark.parametrize("progress", ["auto", True])
@pytest.mark.parametrize("stream", [None, types.SimpleNamespace(write=len, flush=list)])
def test_a_bootstrap_needs_no_console(data, monkeypatch, stream, progress):
    expected = draws(data)
    monkeypatch.setattr(sys, "stderr", stream)
    pd.testing.assert_frame_equal(draws(data, progress=progress), expected)
    assert sys.stderr is stream


@pytest.mark.skipif(joblib.cpu_count() < 2, reason="needs two cores")
def test_workers_start_without_a_console(monkeypatch):
    joblib.externals.loky.get_reusable_executor().shutdown()
    monkeypatch.setattr(sys, "stderr", None)
    monkeypatch.setattr(sys, "stdout", None)
    assert each(list, 2, 2) == [0, 1]


INTERRUPTED = """
import sys, pstrat
model = pstrat.psmodel("y ~ x1 | s | z", pstrat.datasets.simulate(rng=1))
try:
    model.fit(cov_type="bootstrap", n_boot=500_000, n_jobs=int(sys.argv[1]), progress=True)
except KeyboardInterrupt:
    print("stopped", model.fit(cov_type="bootstrap", n_boot=9).draws.shape)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
@pytest.mark.parametrize("n_jobs", ["1", "2"])
def test_ctrl_c_stops_it_and_leaves_the_model_usable(n_jobs):
    with subprocess.Popen(
        [sys.executable, "-c", INTERRUPTED, n_jobs],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        # A background job inherits a SIGINT that is ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        next(line for line in process.stderr if "Bootstrap" in line and " 0/" not in line)
        process.send_signal(signal.SIGINT)
        output, errors = process.communicate(timeout=120)
    assert output.strip() == "stopped (9, 3)"
    assert "Traceback" not in errors
    assert "Warning" not in errors
