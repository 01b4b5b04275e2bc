"""The balance of covariates between the arms, stratum by stratum."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pstrat.analyses.background import OF_OUTCOME
from pstrat.analyses.factors import large_factors
from pstrat.analyses.record import FitRecord
from pstrat.analyses.setting import Setting
from pstrat.analyses.specification import SpecificationTest, explained_variation, specification_test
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
_NOT_STORED = SpecificationTest(
    reason="an earlier release stored these results without it. Call balance() again on the fit"
)


@dataclass(frozen=True)
class Balance(FitRecord):
    """Treated less control, by stratum and then covariate. `before` is without the weights.

    `explained` is the scores' adjusted R-squared for the intermediate, where it matters.
    """

    covariates: list[str]
    gaps: Estimates
    standardized: Estimates
    treated: Array
    control: Array
    before: Array
    specification: SpecificationTest = _NOT_STORED
    explained: float | None = None

    @property
    def joint(self) -> Wald:
        return wald(self.standardized, _LEAST_VARIANCE)

    @property
    def ordinary(self) -> Array:
        """Marks the differences that are not in a level of a large factor."""
        marks = np.ones(len(self.covariates), dtype=bool)
        for places in large_factors(self.covariates).values():
            marks[places] = False
        return np.tile(marks, len(self.setting.design.targets))

    @property
    def ordinary_joint(self) -> Wald:
        """Without large factors, whose many small levels make `joint` reject right models."""
        if self.ordinary.all():
            return self.joint
        return wald(self.standardized.take(np.flatnonzero(self.ordinary)), _LEAST_VARIANCE)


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
    scored = inference.scored.design_stage
    checks = specification_test(study, scored), explained_variation(scored)
    return Balance(setting, covariates, gaps, standardized, treated, control, before, *checks)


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
