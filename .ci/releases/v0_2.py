"""A user's program, written against the whole public interface of release 0.2.0.

It is the program of 0.1.0, and all that 0.2.0 added. Only add to it. ``compare.py`` runs it.
"""

import io

import numpy as np
import pandas as pd
import v0_1
from matplotlib import pyplot
from sklearn.linear_model import LinearRegression
from v0_1 import F, X, documented_imports

import pstrat

__all__ = ["derived", "documented_imports", "fits", "models", "record", "trials"]

ATTRIBUTES = (
    *("joint_tests", "first_stage", "reduced_form", "fmi", "n_imputations", "df_resid", "use_t"),
)
SURVIVAL = f"Surv(time, event) ~ {X} | s | z"
IMPUTATIONS = [f"imputed {j}" for j in range(3)]
LABELS = {"complier": "Responders", "y": "Pain score", "x1": "Age"}
WITHOUT_DATA = (
    *("labelled", "bca", "jackknife", "scores", "bounds", "balance", "profile", "default grid"),
    *("xi", "exclusion", "hazard ratio", "curves", "medians", "compare jobs", "subgroups"),
    *("moderators", "unions", "iv", "tilt", "pooled fits", "pooled subgroups", "pooled medians"),
    *("pooled ratios", "learners"),
)


def trials() -> dict[str, pd.DataFrame]:
    data, rng = v0_1.trials(), np.random.default_rng(1)
    trial = data["trial"]
    data["trial"] = trial = trial.assign(
        antibodies=trial["s"].where(trial["z"] == 1),
        unrecorded=trial["s"].mask(rng.random(len(trial)) < 0.1),
        score=100 / (1 + np.exp(-trial["y"] / 4)),
        coin=rng.integers(2, size=len(trial)),
    )
    for name in IMPUTATIONS:
        drawn = pd.Series(rng.normal(size=len(trial)), trial.index)
        data[name] = trial.assign(x1=trial["x1"].where(trial["gappy"].notna(), drawn))
    return data


def models(data: dict[str, pd.DataFrame]) -> dict[str, pstrat.PSModel]:
    trial, psmodel = data["trial"], pstrat.psmodel
    penalized = {"score_model": "penalized"}
    built = {
        "penalized": psmodel(f"y ~ {X} + g | s | z", trial, **penalized),
        "labelled": psmodel(F, trial, labels=LABELS, groups="site", **penalized),
        "small": psmodel(F, trial.head(200), **penalized),
        "sites": psmodel("y ~ x1 + C(site) | s | z", trial, **penalized),
        "subset": psmodel(F, trial, subset='x2 > -1 & g != "c"'),
        "subset of rows": psmodel(F, trial, subset=trial["x3"] < 1),
        "unmeasured": psmodel(f"y ~ {X} | antibodies | z", trial, monotonicity="strong"),
        "unrecorded": psmodel(
            f"y ~ {X} | unrecorded | z", trial, missing="weight", response="x1 + y"
        ),
        "reversed": psmodel("y ~ x1 | 1 - coin | z", trial, monotonicity="increasing"),
        "bounded": psmodel(f"score ~ {X} | s | z", trial),
        "from a dict": psmodel("y ~ x1 | s | z", trial[["y", "x1", "s", "z"]].to_dict("list")),
    }
    for name in IMPUTATIONS:
        built[name] = psmodel(f"positive ~ {X} + g | s | z", data[name], **penalized)
        built[f"survival, {name}"] = psmodel(SURVIVAL, data[name], **penalized)
    return v0_1.models(data) | built


def fits(built: dict[str, pstrat.PSModel]) -> dict[str, pstrat.PSResults]:
    timed = {name: model for name, model in built.items() if name.startswith("survival, ")}
    robust = "multiply_robust"
    return {
        **v0_1.fits({name: model for name, model in built.items() if name not in timed}),
        **{name: model.fit(horizon=10) for name, model in timed.items()},
        "stabilized": built["plain"].fit("stabilized"),
        "jackknife": built["labelled"].fit(cov_type="jackknife"),
        "jackknife of rows": built["small"].fit(cov_type="jackknife"),
        "normal": built["plain"].fit(
            cov_type="bootstrap", n_boot=20, rng=2, cov_kwds={"interval": "normal"}
        ),
        "cox": built["survival"].fit(robust, outcome_model="cox", horizon=10),
        "own covariates": built["plain"].fit("stabilized", outcome_covariates="x1 + x4"),
        "bounded": built["bounded"].fit(robust, outcome_range=(0, 100)),
    }


def derived(built: dict, fitted: dict) -> dict[str, pstrat.Results]:
    penalized, survival, pool = fitted["penalized"], fitted["survival"], pstrat.pool
    imputed = [fitted[name] for name in IMPUTATIONS]
    timed = [fitted[f"survival, {name}"] for name in IMPUTATIONS]
    results = v0_1.derived(built, fitted) | {
        "iv": built["labelled"].fit_iv(),
        "iv of survival": built["survival"].fit_iv(horizon=10),
        "iv with a learner": built["plain"].fit_iv(outcome_model=LinearRegression(), rng=1),
        "iv, resampled": built["missing"].fit_iv(cov_type="bootstrap", n_boot=20, rng=1),
        "tilt": built["swog"].tilt(),
        "tilt of both": built["xi"].tilt(beta1=[-np.inf, 0, 0.3], beta0=[-0.2, 0.1]),
        "bounds of a fit": fitted["jackknife"].bounds("I(x5 == 1)"),
        "bounds of survival": built["survival"].bounds(horizon=10),
        "profile of a fit": fitted["labelled"].profile(),
        "resampled scores": built["small"].fit_scores(cov_type="jackknife").balance(),
        "subgroups": penalized.subgroups("g + I(x1 > 0)"),
        "named subgroups": fitted["jackknife"].subgroups({"Age": "cut(x1, c(-Inf, 0, Inf))"}),
        "moderators": penalized.moderators("x1 + g"),
        "unions": fitted["labelled"].combine({"takers": ["Responders", "always"]}),
        "hazard ratio": survival.contrast("hazard_ratio"),
        "medians": survival.quantiles([0.25, 0.5]),
        "cox curves": fitted["cox"].survival([2, 5]),
        "at a time": survival.sensitivity(time=5, eps1=[0.9, 1, 1.1]),
        "standardized": penalized.sensitivity(scale="standardized"),
        "bounded odds": fitted["bounded"].sensitivity(eps1=[0.5, 2], scale="odds"),
        "compare penalized": penalized.compare(),
        "pooled fits": pool(imputed),
        "pooled ratios": pool([each.contrast() for each in imputed]),
        "pooled unions": pool([each.combine(["complier", "always"]) for each in imputed]),
        "pooled subgroups": pool([each.subgroups("g") for each in imputed]),
        "pooled quantiles": pool([each.quantiles(0.5) for each in imputed]),
        "pooled curves": pool([each.survival([2, 5]) for each in timed]),
        "pooled medians": pool([each.quantiles(0.5) for each in timed]),
    }
    for name in WITHOUT_DATA:
        file = io.BytesIO()
        (fitted | results)[name].save(file, remove_data=True)
        results[f"{name}, without data"] = pstrat.load(io.BytesIO(file.getvalue()))
    return results


def answers(name: str, results: pstrat.Results) -> dict[str, object]:
    found = {"tidy": results.tidy(alpha=0.1), "table": _table(results)}
    for attribute in (*v0_1.ATTRIBUTES, *ATTRIBUTES):
        try:
            found[attribute] = getattr(results, attribute)
        except (AttributeError, pstrat.PStratError):  # another class's, or one that needs rows
            continue
    found = {key: value for key, value in found.items() if not callable(value)}
    if name.startswith("pooled medians"):  # these disagreed with tidy(), and were corrected
        del found["pvalues"], found["tvalues"]
    for method in ("conf_int", "conf_set", "tipping_point"):
        if hasattr(results, method):
            found[method] = pd.DataFrame(getattr(results, method)(alpha=0.1))
    if hasattr(results, "tipping_table"):
        assert results.tipping_table().as_latex()
    if hasattr(results, "joint_test"):
        found["joint_test"] = float(results.joint_test.pvalue)
    assert results.summary(alpha=0.01, digits=2).as_word()
    if not name.startswith(("scores, without", "moderators, without")):
        assert results.plot() is not None
        pyplot.close("all")
    return found


def _table(results: pstrat.Results) -> list[str] | None:
    """The headings of its table for a manuscript, which renders in every form."""
    if results.tidy().empty:
        return None
    # A profile's default layout has changed, and naming its column gives the released one.
    columns = "estimate" if isinstance(results, pstrat.ProfileResults) else None
    table = pstrat.table(results, caption="Effects", label="tab:one", digits=2, columns=columns)
    for form in ("text", "html", "latex", "markdown", "csv"):
        assert getattr(table, f"as_{form}")()
    return list(table.as_frame().columns)


def record(data: dict, built: dict, fitted: dict, others: dict) -> dict[str, object]:
    kinds = (pstrat.PooledResults, pstrat.IVResults, pstrat.CurveResults)
    earlier = {
        name: results
        for name, results in others.items()
        if "without data" not in name and not isinstance(results, kinds)
    }
    found = v0_1.record(data, built, fitted, earlier)
    for name, results in ({"a fit": fitted["labelled"]} | others).items():
        found |= {f"{name}: {key}": value for key, value in answers(name, results).items()}
    found["moderated"] = others["moderators"].predict(data["trial"].head(9))
    found["with intervals"] = others["moderators"].get_prediction(data["trial"].head(9), 0.1)
    tested = {name: others[name] for name in ("pooled fits", "pooled fits, without data")}
    for name, results in (tested | {"jackknife": fitted["jackknife"]}).items():
        found[f"cov_params, {name}"] = results.cov_params()
        found[f"f, {name}"] = float(results.f_test("always = never = 1").pvalue)
        found[f"chi2, {name}"] = float(results.wald_test("always = 1", use_f=False).pvalue)
        found[f"z, {name}"] = float(np.squeeze(results.t_test("always = 1", use_t=False).pvalue))
    pair = {"Paper": fitted["plain"], "Stabilized": fitted["stabilized"]}
    columns = ["share", "means", "estimate", "std_error", "p_value"]
    found["two results"] = pstrat.table(pair, digits=3, columns=columns, notes=False).as_frame()
    found["with bounds"] = pstrat.table(fitted["plain"], digits=3, bounds=True).as_frame()
    given = pstrat.table(fitted["plain"], digits=3, bounds=others["bounds"], notes=["A note."])
    found["with bounds given"] = given.as_frame()
    for design in ("monotone", "strong"):
        found[f"simulate, {design}"] = pstrat.datasets.simulate(design, n=50, theta=1, rng=3)
    return found
