"""Covariates by stratum: their balance between the arms, and their means."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pstrat.analyses.background import OF_OUTCOME
from pstrat.analyses.record import FitRecord
from pstrat.analyses.setting import Setting
from pstrat.checks.inference import undefined_replicates
from pstrat.errors import PStratError
from pstrat.estimators import design_stage
from pstrat.inference.estimates import Estimates
from pstrat.inference.hypotheses import Wald, wald
from pstrat.inference.sandwich import Inference, evaluate
from pstrat.inputs.expressions import caller_scope
from pstrat.notes import (
    Note,
    tell,
)
from pstrat.numerics.tracing import Array
from pstrat.specification.study import PreparedStudy
from pstrat.strata import Stratum

# The strata's imbalances nearly repeat one another. What little separates them is second-order
# noise that no first-order covariance describes, so the joint test leaves it out.
_LEAST_VARIANCE = 0.05
# On the boundary a covariate's weight vanishes from both arms, but only to within convergence.
NOISE = 1e-6


@dataclass(frozen=True)
class Balance(FitRecord):
    """Treated less control, by stratum and then covariate. `before` is without the weights."""

    covariates: list[str]
    gaps: Estimates
    standardized: Estimates
    treated: Array
    control: Array
    before: Array

    @property
    def joint(self) -> Wald:
        return wald(self.standardized, _LEAST_VARIANCE)


def covariate_balance(study: PreparedStudy, inference: Inference, formula: str | None) -> Balance:
    covariates, (columns, centres, scales) = standardized_functions(study, formula)
    strata = study.design.targets
    # The means go without influence values, which would be twice as many as the gaps'.
    means = evaluate(
        functools.partial(design_stage.balanced_means, columns), inference.scored.stages()
    )
    standardized = inference(functools.partial(design_stage.balanced_gaps, columns))
    standardized = standardized.without_noise(NOISE)
    gaps = standardized.linear(np.diag(np.tile(scales, len(strata))))
    by_arm = means.reshape(len(strata), 2, -1) * scales + centres
    by_arm[np.abs(by_arm) < NOISE * scales] = 0.0
    before = np.ravel([design_stage.unweighted_gaps(columns, study.sample, u) for u in strata])
    treated, control = by_arm[:, 0].ravel(), by_arm[:, 1].ravel()
    tell(undefined_by_covariate(study, strata, covariates, gaps))
    setting = Setting.of(study, inference).without(*OF_OUTCOME)
    return Balance(setting, covariates, gaps, standardized, treated, control, before)


def standardized_functions(
    study: PreparedStudy, formula: str | None
) -> tuple[list[str], design_stage.Standardized]:
    names, columns = study.functions(formula, caller_scope())
    if not names:
        raise PStratError("There are no covariates to describe. Name some, as in 'age + C(site)'.")
    return names, design_stage.Standardized.of(columns, study.sample)


def undefined_by_covariate(
    study: PreparedStudy, strata: Sequence[Stratum], covariates: list[str], estimates: Estimates
) -> Iterator[Note]:
    names = [u.name for u in strata for _ in covariates]
    return undefined_replicates(study, names, estimates.undefined())
