"""A result of every class, for tests of what they all share."""

import numpy as np

import pstrat

FORMULA = "y ~ x1 + age + g | s | z"


def of_every_class(data, fitting=None, **options):
    data = data.assign(y=np.exp(data["y"] / 6))
    model = pstrat.psmodel(FORMULA, data, **options)
    results = model.fit(**(fitting or {}))
    other = pstrat.psmodel(FORMULA, data.assign(x1=data["x1"].round()), **options)
    return {
        "effects": results,
        "scores": results.score_results,
        "balance": results.balance(),
        "profile": results.score_results.profile(),
        "sensitivity": results.sensitivity(eps1=[0.8, 1, 1.2], eps0=[0.8, 1, 1.2]),
        "exclusion": results.test_exclusion(),
        "comparison": results.compare(),
        "ratio": results.contrast(),
        "quantiles": results.quantiles(),
        "subgroups": results.subgroups("g"),
        "moderators": results.moderators("age + g"),
        "unions": results.combine(["complier", "always"]),
        "instrument": model.fit_iv(**(fitting or {})),
        "tilt": model.tilt(**(fitting or {})),
        "pooled": pstrat.pool([results, other.fit(**(fitting or {}))]),
        "several": pstrat.multimodel(FORMULA.replace("y ~", "c(y, log(y)) ~"), data, **options).fit(
            **(fitting or {})
        ),
        "bounds": model.bounds("g", **(fitting or {})),
    }
