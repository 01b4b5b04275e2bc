"""Store models and results in one environment, and check them in another.

``portable.py write FOLDER`` stores them, with their answers. ``portable.py check FOLDER`` opens
them. Each must give the same answers, old and new, except that work which needs a learner or a
function that cannot run here must be refused with the reason.
"""

import importlib
import importlib.util
import io
import json
import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pstrat

FORMULA = "y ~ x1 + log(age) + g | s | z"
TERMS = "bs(x1, df=4) + scale(x2) + C(g, Sum) + cut(age, c(20, 50, 90), include.lowest=TRUE)"
NEW_ROWS = {"x1": [0.1, -0.4], "x2": [0.3, 1.0], "age": [20, 61], "g": ["c", "a"]}
#: All that a stored file may need in order to open.
LIBRARIES = {"pstrat", "numpy", "scipy", *sys.stdlib_module_names}


def environment() -> dict[str, str | None]:
    found = {"Python": f"{sys.version_info.major}.{sys.version_info.minor}"}
    for name in ("numpy", "pandas", "pyarrow", "polars", "sklearn"):
        version = importlib.util.find_spec(name) and importlib.import_module(name).__version__
        found[name] = version and ".".join(version.split(".")[:2])
    return found


def trial() -> pd.DataFrame:
    """A simulated trial, with columns of many types that few models use."""
    rng, rows = np.random.default_rng(1), 600
    data = pstrat.datasets.simulate(n=rows, rng=1)[["y", "x1", "x2", "s", "z"]]
    days = pd.date_range("2020-01-01", periods=rows)
    return data.assign(
        y=np.exp(data["y"] / 6),
        age=rng.integers(20, 90, rows),
        g=rng.choice(["a", "b", "c"], rows),
        site=[f"site {j}" for j in rng.integers(60, size=rows)],
        time=rng.exponential(8, rows),
        event=rng.random(rows) < 0.7,
        band=pd.cut(data["x2"], [-9, 0, 9]),
        count=pd.array(rng.integers(5, size=rows), "Int8"),
        seen=days.tz_localize("UTC").tz_convert("Europe/Paris"),
        month=days.to_period("M"),
        wait=days - days[0],
    ).set_axis([f"patient {j}" for j in range(rows)])


def models(data: pd.DataFrame) -> dict[str, pstrat.PSModel]:
    def squashed(x):
        return np.tanh(x - data["x1"].mean()) * points["b"]

    points, psmodel = pd.Series({"a": 1, "b": 5, "c": 6}), pstrat.psmodel
    shares = pd.Series({"a": 0.1, "b": 0.3, "c": 0.7})  # noqa: F841
    built = {
        "plain": psmodel(FORMULA, data),
        "series": psmodel(FORMULA, data, groups=data["site"][::-1], weights=data["age"] / 50),
        "subset": psmodel(FORMULA, data.set_index(["site", "seen"]), subset="x1 > -1.5"),
        "blocks": psmodel(FORMULA, data, blocks=data["site"]),
        "formulaic": psmodel(f"y ~ {TERMS} | s | z", data),
        "patsy": psmodel(f"y ~ {TERMS} | s | z", data, engine="patsy"),
        "nullable": psmodel(FORMULA, data.convert_dtypes()),
        "dict": psmodel(FORMULA, dict(data)),
        "sites": psmodel("y ~ x1 + C(age) | s | z", data, score_model="penalized"),
        "constant": psmodel("y ~ x1 + g.map(shares) | s | z", data),
        "function": psmodel("y ~ squashed(x1) + x2 | s | z", data),
    }
    columns = data.drop(columns=["band", "month"])
    if importlib.util.find_spec("pyarrow"):
        import pyarrow as pa

        table = pa.table(data).slice(50, 500)
        built["arrow"] = psmodel(FORMULA, table, groups=table["site"])
        built["arrow types"] = psmodel(FORMULA, columns.convert_dtypes(dtype_backend="pyarrow"))
        if importlib.util.find_spec("polars"):
            import polars as pl

            frame = pl.from_arrow(pa.table(columns))
            built["polars"] = psmodel(FORMULA, frame, weights=frame["age"])
    if importlib.util.find_spec("sklearn"):
        from sklearn.linear_model import LogisticRegression
        from sklearn.pipeline import make_pipeline
        from sklearn.preprocessing import FunctionTransformer

        logit = LogisticRegression(solver="newton-cholesky", tol=1e-12)
        piped = make_pipeline(FunctionTransformer(lambda x: np.tanh(x)), logit)
        built["learner"] = psmodel(FORMULA, data, score_model=logit, propensity=logit)
        built["learner with a function"] = psmodel(FORMULA, data, score_model=piped)
    return built


def fitted(name: str, model: pstrat.PSModel, **options: object) -> pstrat.PSResults:
    return model.fit("multiply_robust" if "learner" in name else "auto", rng=1, **options)


def results(data: pd.DataFrame, built: dict[str, pstrat.PSModel]) -> dict[str, pstrat.Results]:
    fits = {name: fitted(name, model) for name, model in built.items()}
    model, fit = built["plain"], fits["plain"]
    timed = pstrat.psmodel("Surv(time, event) ~ x1 | s | z", data).fit(horizon=8)
    other = pstrat.psmodel(FORMULA, data.assign(x1=data["x1"].round())).fit()
    kinds = {
        "bootstrap": model.fit(
            cov_type="bootstrap", n_boot=20, rng=1, cov_kwds={"interval": "bca"}
        ),
        "jackknife": built["series"].fit(cov_type="jackknife"),
        "scores": fit.score_results,
        "balance": fit.balance(),
        "profile": fit.profile(),
        "sensitivity": fit.sensitivity(eps1=[0.8, 1, 1.2], eps0=[0.8, 1, 1.2]),
        "exclusion": fit.test_exclusion(),
        "comparison": fit.compare(),
        "ratio": fit.contrast(),
        "quantiles": fit.quantiles(),
        "distribution": fit.distribution(),
        "subgroups": fit.subgroups("g + cut(age, c(0, 50, Inf))"),
        "moderators": fit.moderators("log(age) + g"),
        "unions": fit.combine(["complier", "always"]),
        "instrument": model.fit_iv(),
        "tilt": model.tilt(),
        "bounds": model.bounds("g"),
        "pooled": pstrat.pool([fit, other]),
        "pooled subgroups": pstrat.pool([fit.subgroups("g"), other.subgroups("g")]),
        "survival": timed,
        "curves": timed.survival([2, 5]),
        "hazard ratio": timed.contrast("hazard_ratio"),
    }
    if "learner" in built:
        from sklearn.linear_model import LinearRegression

        kinds["regressor"] = model.fit("multiply_robust", outcome_model=LinearRegression(), rng=1)
    return {f"fit of {name}": fit for name, fit in fits.items()} | kinds


def questions(name: str, thing: object) -> dict[str, Callable[[], object]]:
    if isinstance(thing, pstrat.PSModel):
        groups = {"groups": "site" if name == "blocks" else "age"}
        return {
            "fit": lambda: fitted(name, thing).tidy(),
            "fit by cluster": lambda: fitted(name, thing, cov_kwds=groups).tidy(),
        }
    if not isinstance(thing, pstrat.Results):  # several models
        return {"fit": lambda: thing.fit().tidy()}
    asked = {"tidy": thing.tidy, "table": lambda: str(pstrat.table(thing))}
    if name.startswith("fit of") and not name.endswith("without data"):
        asked["scores"] = lambda: thing.score_results.scores.reset_index()
        asked["balance"] = lambda: thing.balance("count + x2").tidy()
        if name != "fit of sites":
            asked["predict"] = lambda: thing.score_results.predict(NEW_ROWS)
    elif name == "moderators":
        asked["predict"] = lambda: thing.predict(NEW_ROWS)
    return asked | {"summary": lambda: bool(str(thing.summary()))}


def answer(question: Callable[[], object]) -> object:
    """As JSON holds it: a table is its numbers and its other columns as text."""
    if not isinstance(value := question(), pd.DataFrame):
        return value
    numbers = value.select_dtypes("number")
    others = value.drop(columns=numbers.columns)
    text = {str(n): ["" if pd.isna(v) else str(v) for v in others[n]] for n in others}
    return {"numbers": numbers.to_numpy(float).tolist(), "text": text}


def obstacles(name: str, question: str, then: dict, now: dict) -> list[str]:
    """What a refusal of this question must name one of. With none, it must be answered."""
    found = []
    runs_code = question in ("predict", "fit by cluster")
    if "learner" in name and (runs_code or question == "fit"):
        runs_code = True
        if not now["sklearn"] or (question == "predict" and now["sklearn"] != then["sklearn"]):
            found.append("scikit-learn")
    if "function" in name and runs_code and then["Python"] != now["Python"]:
        found.append(f"Python {then['Python']}")
    return found


def libraries_named(content: bytes) -> set[str]:
    found = set()

    class Reader(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> object:
            found.add(module.partition(".")[0])
            return super().find_class(module, name)

    Reader(io.BytesIO(content)).load()
    return found


def write(folder: Path) -> Iterator[str]:
    folder.mkdir(parents=True, exist_ok=True)
    built, answers = models(data := trial()), {}
    stored = {name: (model, pickle.dumps(model, 4)) for name, model in built.items()}
    arms = data.assign(arm=np.where(data["z"], np.where(data["event"], "low", "high"), "none"))
    several = pstrat.multimodel(
        "c(y, time) ~ x1 | s | arm", arms, control="none", groups=data["site"]
    )
    stored["several"] = several, pickle.dumps(several, 4)
    for name, each in (results(data, built) | {"several fits": several.fit()}).items():
        for suffix in ("", " without data"):
            each.save(file := io.BytesIO(), remove_data=bool(suffix))
            stored[name + suffix] = each, file.getvalue()
    for name, (thing, content) in stored.items():
        (folder / f"{name}.pickle").write_bytes(content)
        answers[name] = {key: answer(ask) for key, ask in questions(name, thing).items()}
        if foreign := libraries_named(content) - LIBRARIES:
            yield f"{name} holds objects of {', '.join(sorted(foreign))}"
    (folder / "answers.json").write_text(json.dumps([environment(), answers]))
    print(f"{len(stored)} objects stored under {environment()}")


def check(folder: Path) -> Iterator[str]:
    (then, answers), now = json.loads((folder / "answers.json").read_text()), environment()
    refusals = 0
    for name, expected in answers.items():
        try:
            thing = pickle.loads((folder / f"{name}.pickle").read_bytes())
        except Exception as error:
            yield f"{name} does not open: {error!r}"
            continue
        for key, ask in questions(name, thing).items():
            reasons, old = obstacles(name, key, then, now), expected[key]
            try:
                new = answer(ask)
                assert not reasons, f"it should be refused, naming {reasons}"
                if isinstance(old, dict):
                    np.testing.assert_allclose(new["numbers"], old["numbers"], 1e-6, 1e-8)
                    old, new = old["text"], new["text"]
                assert old == new, f"{old!r} became {new!r}"
            except Exception as error:
                if isinstance(error, pstrat.PStratError) and any(r in str(error) for r in reasons):
                    refusals += 1
                else:
                    yield f"{name}, {key}: {repr(error)[:400]}"
    print(f"{len(answers)} objects checked under {now}, with {refusals} due refusals")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pstrat.PStratWarning)
    if problems := list({"write": write, "check": check}[sys.argv[1]](Path(sys.argv[2]))):
        sys.exit("\n".join([*problems, f"{len(problems)} problems."]))
