"""The paper's Section 7: bias and coverage at n = 500, with and without the binary covariate."""

import itertools
from functools import partial

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import pstrat
from pstrat.datasets import simulate
from shared import DOCS, POPULATION, against, performance, repeat, save, spans
from worlds import effects

SETTINGS = list(itertools.product(("strong", "monotone"), ("normal", "bernoulli")))
THETAS = (-1.0, -0.5, 0.0, 0.5, 1.0)
FORMULAS = {
    "with x5": "y ~ x1 + x2 + x3 + x4 + x5 | s | z",
    "without x5": "y ~ x1 + x2 + x3 + x4 | s | z",
}


#: The paper's own model; the default would penalize the scores of a separated sample.
psmodel = partial(pstrat.psmodel, score_model="multinomial")


def truth_of(design: str, outcome: str, theta: float) -> dict[str, float]:
    size, seed = POPULATION
    return effects(simulate(design, size, outcome=outcome, theta=theta, rng=seed))


def sandwich(setting: dict, truth: dict, rng: np.random.Generator) -> pd.DataFrame:
    data = simulate(**setting, rng=rng)
    return pd.concat(
        against(psmodel(formula, data).fit(), truth, covariates=name, **setting)
        for name, formula in FORMULAS.items()
    )


def other_fits(setting: dict, truth: dict, rng: np.random.Generator) -> pd.DataFrame:
    model = psmodel(FORMULAS["with x5"], simulate(**setting, rng=rng))
    fits = {
        f"{name}, sandwich": model.fit(name) for name in ("adjusted", "weighting", "normalized")
    }
    if setting["outcome"] == "normal":
        fits["adjusted, bootstrap"] = model.fit(cov_type="bootstrap", n_boot=500, rng=rng)
    return pd.concat(against(results, truth, fit=name, **setting) for name, results in fits.items())


def study(analyse: object, thetas: tuple[float, ...], by: str) -> pd.DataFrame:
    tables = []
    for (design, outcome), theta in itertools.product(SETTINGS, thetas):
        setting = {"design": design, "outcome": outcome, "theta": theta}
        rows = repeat(partial(analyse, setting, truth_of(**setting)))
        tables.append(performance(rows, [*setting, by, "stratum"]))
    return pd.concat(tables)


def draw(table: pd.DataFrame) -> None:
    """The paper's figure: the never-takers' effect."""
    figure, axes = plt.subplots(
        2, 4, figsize=(11, 5), sharex=True, sharey="row", layout="constrained"
    )
    panels = table[table["stratum"] == "never"].groupby(["design", "outcome"], sort=False)
    for column, (names, panel) in zip(axes.T, panels, strict=True):
        column[0].set_title(", ".join(names))
        column[1].set_xlabel("theta")
        for ax, value, ideal in zip(column, ("bias", "coverage"), (0, 95), strict=True):
            ax.axhline(ideal, color="grey", linewidth=0.8)
            for (label, line), style in zip(
                panel.groupby("covariates"), ("o-", "s--"), strict=True
            ):
                ax.plot(line["theta"], line[value], style, label=label)
    axes[0, 0].set_ylabel("Bias")
    axes[1, 0].set_ylabel("Coverage (%)")
    axes[0, 0].legend(frameon=False)
    figure.savefig(DOCS / "figures" / "paper.png", dpi=110)


if __name__ == "__main__":
    table = study(sandwich, THETAS, "covariates")
    by = ["design", "outcome", "covariates"]
    ordered = table.sort_values(by, ascending=[False, False, True], kind="stable")
    save("paper", spans(ordered, by, ["bias", "coverage"]))
    draw(table)
    table = study(other_fits, (0.5,), "fit")
    save("paper_fits", spans(table, ["design", "outcome", "fit"], ["sd", "coverage"]))
