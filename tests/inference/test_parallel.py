import os
import signal
import subprocess
import sys

import joblib
import pandas as pd
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import pstrat
from pstrat.inference import parallel
from worlds import FORMULA


def draws(data, **options):
    return (
        pstrat.psmodel(FORMULA, data).fit(cov_type="bootstrap", n_boot=150, rng=7, **options).draws
    )


def test_one_seed_gives_one_answer_whatever_the_workers(data):
    pd.testing.assert_frame_equal(draws(data), draws(data, n_jobs=2), check_exact=True)


def test_the_same_call_runs_on_a_dask_cluster(data):
    from distributed import Client, LocalCluster

    local = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with LocalCluster(**local, processes=False, protocol="tcp") as cluster, Client(cluster):
        with joblib.parallel_config(backend="dask"):
            spread = draws(data, n_jobs=-1)
        assert cluster.scheduler.n_tasks > 0
    pd.testing.assert_frame_equal(spread, draws(data), check_exact=True)


def test_work_runs_on_one_blas_thread():
    def threads(batch):
        return [max(p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas")]

    with threadpool_limits(2):
        assert parallel.run_in_batches(threads, [0], batch_size=1, n_jobs=1, progress=False) == [1]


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
