"""The real prostate cancer trial beside the paper's figures, and what stopping EM early does."""

import itertools
from collections.abc import Iterator

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.special import softmax

import pstrat
from shared import DOCS, real_data, save

COVARIATES = ["AGE", "RACEB", "RACEO", "score0"]
FORMULA = f"change ~ {' + '.join(COVARIATES)} | alive | Z"
#: The authors' script for this trial stops once the coefficients' squared change is below this.
LEAST_CHANGE = 1e-4


def em_rounds(x: np.ndarray, z: np.ndarray, s: np.ndarray) -> Iterator[np.ndarray]:
    """The coefficients of complier, always and never after each round, from a start at zero."""
    allowed, slopes = np.column_stack([z == s, s == 1, s == 0]), np.zeros((3, x.shape[1]))
    while True:
        posterior = softmax(x @ slopes.T, axis=1) * allowed
        posterior /= posterior.sum(axis=1, keepdims=True)
        for _ in range(6):  # Newton steps to the maximum of the completed likelihood
            p = softmax(x @ slopes.T, axis=1)[:, 1:]
            blocks = [[x.T * (p[:, j] * ((j == k) - p[:, k])) @ x for k in (0, 1)] for j in (0, 1)]
            step = np.linalg.solve(np.block(blocks), ((posterior[:, 1:] - p).T @ x).ravel())
            slopes = slopes + np.vstack([np.zeros(x.shape[1]), step.reshape(2, -1)])
        yield slopes


def adjusted(data: pd.DataFrame, x: np.ndarray, slopes: np.ndarray) -> tuple[float, float]:
    """The paper's regression estimator at these coefficients, and their log-likelihood."""
    z, s, y = (data[name].to_numpy(float) for name in ("Z", "alive", "change"))
    scores = softmax(x @ slopes.T, axis=1)
    weights = np.where(
        z, scores[:, 1] / scores[:, :2].sum(axis=1) * s[z == 1].mean() / s[z == 0].mean(), 1
    )
    root, alive = np.sqrt(weights), s == 1
    treated, control = (
        np.linalg.lstsq((x * root[:, None])[rows], (y * root)[rows], rcond=None)[0]
        for rows in (alive & (z == 1), alive & (z == 0))
    )
    likelihoods = (scores * np.column_stack([z == s, alive, ~alive])).sum(axis=1)
    return (weights[alive] * (x[alive] @ (treated - control))).mean(), np.log(likelihoods).sum()


def early_stops(data: pd.DataFrame, exact: pstrat.PSResults) -> pd.DataFrame:
    x = np.column_stack([np.ones(len(data)), data[COVARIATES]])
    path = list(
        itertools.islice(em_rounds(x, data["Z"].to_numpy(), data["alive"].to_numpy()), 1000)
    )
    changes = np.square(np.diff(path, axis=0)).sum(axis=(1, 2))
    stop = int(np.argmax(changes < LEAST_CHANGE)) + 2
    rows = [
        (
            f"EM, {rounds:,} rounds" + " (the authors' stopping rule)" * (rounds == stop),
            *adjusted(data, x, path[rounds - 1]),
        )
        for rounds in sorted({stop - 1, stop, 100, 1000})
    ]
    rows.append(("pstrat", exact.params.iloc[0], exact.score_results.llf))
    return pd.DataFrame(rows, columns=["scores", "effect", "log-likelihood"])


def shown(results: pstrat.PSResults) -> list[str]:
    row = results.tidy().iloc[0]
    return [
        f"{row.estimate:.3f}",
        f"{row.std_error:.3f}",
        f"[{row.conf_low:.2f}, {row.conf_high:.2f}]",
    ]


if __name__ == "__main__":
    trial = real_data("swogdata.txt").eval("change = score12 - score0")
    trial["alive"] = trial["score12"].notna()
    model = pstrat.psmodel(FORMULA, trial, score_model="multinomial")
    fit = model.fit()
    rows = [
        ["the paper, bootstrap", "3.07", "2.976", "[-2.93, 8.69]"],
        ["sandwich", *shown(fit)],
        [
            "bootstrap, 5,000 replicates",
            *shown(model.fit(cov_type="bootstrap", n_boot=5000, rng=1)),
        ],
        [
            "penalized scores, sandwich",
            *shown(pstrat.psmodel(FORMULA, trial, score_model="penalized").fit()),
        ],
    ]
    save("swog", pd.DataFrame(rows, columns=["fit", "effect", "standard error", "95% interval"]))
    print(early_stops(trial, fit))
    balance, curve = fit.balance(), fit.sensitivity(xi=np.linspace(0, 0.4, 21))
    print(balance, curve, sep="\n")
    figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
    balance.plot(axes[0])
    curve.plot(axes[1])
    figure.savefig(DOCS / "figures" / "swog.png", dpi=100)
