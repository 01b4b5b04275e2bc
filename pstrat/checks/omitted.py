"""Checks for variables that the user named, that predict the strata, and that the scores lack."""

from __future__ import annotations

from collections.abc import Iterator

from scipy import special

from pstrat.errors import p_text
from pstrat.notes import Note, model_warning
from pstrat.nuisance.scores import arm_cells
from pstrat.numerics.screening import added_to_logit
from pstrat.specification.study import PreparedStudy
from pstrat.strata import ARMS

_LEVEL = 0.01


def outcome_covariate_problems(study: PreparedStudy) -> Iterator[Note]:
    """A regression estimator averages over the stratum's covariates as the scores weight them."""
    sample, design, own = study.sample, study.design, study.sample.outcome_covariates
    extra = [] if own is None else [n for n in own.names if n not in sample.covariates.names]
    if own is None or not extra or not any(map(design.is_shared, design.target_cells)):
        return
    added, chi2, df = own.original()[[own.names.index(name) for name in extra]], 0.0, 0
    added = (added - added.mean(axis=1, keepdims=True)) / added.std(axis=1, keepdims=True)
    for arm in ARMS:
        rows = sample.arm_rows(arm)
        counts, groups = (None if a is None else a[rows] for a in (sample.counts, sample.groups))
        for cell in arm_cells(design, arm)[1:]:
            inside = sample.indicator(sample.rows[cell])[rows]
            each = added_to_logit(
                inside, added[:, rows], sample.x[:, rows], sample.weights[rows], counts, groups
            )
            chi2, df = chi2 + each[0], df + each[1]
    if df and (p_value := float(special.chdtrc(df, chi2))) < _LEVEL:
        yield model_warning(
            "outcome-covariates-predict",
            f"The terms that only outcome_covariates has ({study.names.listed(extra)}) predict "
            f"{study.names.intermediate} ({p_text(p_value)}), which biases this method. Add them "
            f'to the formula, or use method="multiply_robust".',
            "A covariate that the scores lack predicts the intermediate, so bias is likely.",
            terms=extra,
            p_value=p_value,
        )
