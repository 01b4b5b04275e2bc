"""Time and memory, side by side with statspai and statsmodels. Formula parsing is included.

Needs ``pip install statspai``, PSTRAT_DATA, about 4 GB of memory and an idle machine.
"""

import timeit
import tracemalloc
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statspai

import pstrat
from shared import FLU_COVARIATES, FLU_FORMULA, machine, real_flu, save

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
FORMULA = f"y ~ {' + '.join(COVARIATES)} | s | z"


def seconds(*works: Callable[[], object], rounds: int = 7) -> list[float]:
    """Each one's median time. They take turns, so that a busy spell of the machine hits all."""
    times = [[timeit.timeit(work, number=1) for work in works] for _ in range(rounds)]
    return np.median(times, axis=0).tolist()


def peak_bytes(work: Callable[[], object]) -> int:
    """The most memory held at once beyond what was held before. NumPy reports its arrays."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def fit(formula: str, data: pd.DataFrame, **options: object) -> pd.DataFrame:
    return pstrat.psmodel(formula, data).fit(**options).conf_int()


def flu_rows() -> list[tuple[str, str, str, str]]:
    flu = real_flu()
    roles = {"y": "outcome", "treat": "assign", "strata": "receive", "covariates": FLU_COVARIATES}
    results, eps = pstrat.psmodel(FLU_FORMULA, flu).fit(), np.geomspace(0.5, 2, 25)
    peer, default, resampled, grid = seconds(
        partial(
            statspai.principal_strat, flu, **roles, method="principal_score", n_boot=500, seed=1
        ),
        partial(fit, FLU_FORMULA, flu),
        partial(fit, FLU_FORMULA, flu, cov_type="bootstrap", n_boot=500, rng=1),
        lambda: results.sensitivity(eps1=eps, eps0=eps).tidy(),
    )
    return [
        ("flu, statspai with 500 replicates", f"{peer:.1f} s", "", ""),
        (
            "flu, default fit with intervals",
            f"{1000 * default:.0f} ms",
            f"{peer / default:.0f} times faster",
            "300",
        ),
        ("flu, 500 replicates", f"{resampled:.2f} s", f"{peer / resampled:.1f} times faster", "15"),
        (
            "flu, 25 by 25 eps grid",
            f"{1000 * grid:.0f} ms",
            f"{grid / default:.1f} fits",
            "at most 5",
        ),
    ]


def large_rows() -> list[tuple[str, str, str, str]]:
    sizes = (1_000_000, 10_000_000)
    frames = [pstrat.datasets.simulate(n=n, rng=1)[[*COVARIATES, "y", "s", "z"]] for n in sizes]
    fits = [partial(fit, FORMULA, frame) for frame in frames]
    s, x = frames[0]["s"].to_numpy(), sm.add_constant(frames[0][COVARIATES].to_numpy())
    logit, small, large = seconds(lambda: sm.Logit(s, x).fit(disp=False), *fits)
    rows = [
        ("1,000,000 rows, statsmodels Logit", f"{logit:.2f} s", "", ""),
        (
            "1,000,000 rows, default fit",
            f"{small:.2f} s",
            f"{small / logit:.1f} Logit fits",
            "at most 3",
        ),
        (
            "10,000,000 rows, default fit",
            f"{large:.1f} s",
            f"{large / small:.1f} times as long",
            "at most 12",
        ),
    ]
    for n, peak in zip(sizes, map(peak_bytes, fits), strict=True):
        relative = f"{peak / (n * x.shape[1] * 8):.1f} design matrices"
        rows.append((f"{n:,} rows, peak memory", f"{peak / 1e6:,.0f} MB", relative, "at most 6"))
    return rows


def bootstrap_memory_rows() -> list[tuple[str, str, str, str]]:
    data = pstrat.datasets.simulate(n=100_000, rng=1)
    few, many = (
        peak_bytes(partial(fit, FORMULA, data, cov_type="bootstrap", n_boot=count, rng=1))
        for count in (20, 200)
    )
    work = "100,000 rows, peak memory of 200 replicates"
    return [(work, f"{many / 1e6:.0f} MB", f"{many / few:.2f} times that of 20", "no growth")]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(machine(), f"statspai {statspai.__version__}")
    rows = [*flu_rows(), *large_rows(), *bootstrap_memory_rows()]
    save("speed", pd.DataFrame(rows, columns=["work", "measured", "relative", "target"]))
