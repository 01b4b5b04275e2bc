"""Every analysis that the data allow: the familiar comparisons, each method and the bounds."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pstrat.analyses.bounds import Bounds, bounds_of_fit
from pstrat.analyses.fit import OutcomeFit
from pstrat.analyses.instrumental import WEAK, estimate_iv, first_stage_f
from pstrat.analyses.methods import choose_estimator, choose_outcome_model
from pstrat.checks.cells import check_defined, estimator_problems
from pstrat.checks.censoring import censoring_problems
from pstrat.checks.inference import undefined_replicates
from pstrat.checks.ranges import impossible_effects
from pstrat.errors import PStratError, warn_each
from pstrat.estimators import comparators
from pstrat.estimators.base import Estimator
from pstrat.estimators.registry import ESTIMATORS
from pstrat.estimators.stages import Statistic
from pstrat.inference.estimates import Estimates, differences
from pstrat.numerics.tracing import plain
from pstrat.specification.assumptions import check_shares
from pstrat.strata import ARMS

WHOLE_SAMPLE = "all"
INTENTION_TO_TREAT = "intention to treat"


class ComparedRow(NamedTuple):
    """One method's estimates for some strata, and what it assumes."""

    strata: list[str]
    method: str
    assumption: str
    estimates: Estimates


def common_assumptions(fit: OutcomeFit) -> tuple[str, str]:
    """The assumptions about assignment and about the strata, in a word or two."""
    design, propensity = fit.study.design, fit.inference.scored.propensity
    strata = "the odds ratio" if design.odds_ratio else "xi" if design.xi else "monotonicity"
    return "randomization" if propensity.randomized else "no confounding", strata


def reweightings(fit: OutcomeFit) -> Iterator[str]:
    """Each way in which the intention-to-treat estimate departs from the arms' plain means."""
    study, sample = fit.study, fit.study.sample
    chances = plain(fit.inference.scored.stages().own_arm_chance) * np.ones(len(sample))
    if any(np.ptp(chances[sample.arm_rows(arm)]) > 1e-9 for arm in ARMS):
        yield "by the inverse of the propensity"
    if study.options.weights is not None:
        yield "by the sampling weights"
    if sample.enrolment is not None:
        yield f"for missing values of {study.names.intermediate}"
    if sample.observed is not None:
        yield "for missing outcomes within each cell"
    if fit.horizon is not None and any(
        ((time < fit.horizon) & (event == 0)).any()
        for time, event in map(sample.follow_up, sample.rows)
    ):
        yield "for censoring within each cell"


class Comparison:
    """`remarks` say what was left out and why; `notes` are the warnings."""

    def __init__(self, fit: OutcomeFit) -> None:
        self.fit = fit
        self.rows: list[ComparedRow] = []
        self.remarks: list[str] = []
        self.notes: list[str] = []
        self.reweighted = False
        self._add_comparators()
        for name in ESTIMATORS:
            own = name == fit.estimator.name
            self._add_method(fit.estimator if own else choose_estimator(fit.study, name))
        self.bounds = self._bounds()
        self.notes += warn_each(self._problems())

    def _add(self, stratum: str, method: str, assumption: str, statistic: Statistic) -> None:
        self.rows.append(ComparedRow([stratum], method, assumption, self.fit.inference(statistic)))

    def _add_comparators(self) -> None:
        fit = self.fit
        design, names = fit.study.design, fit.study.names
        by_arm = functools.partial(comparators.intention_to_treat, fit.outcome)
        if fit.inference.scored.propensity.learned:
            self.remarks.append(
                "Intention to treat and the Wald estimate are left out: weighted by a learned "
                "propensity alone, they have no valid standard errors."
            )
        elif design.truncated:
            assumption = "not causal: the arms' survivors differ"
            self._add(WHOLE_SAMPLE, "naive (not causal)", assumption, by_arm)
            self.remarks.append(
                "Under truncation there is no intention-to-treat or IV estimate. The naive row "
                "compares the survivors of the two arms."
            )
        else:
            self._add(WHOLE_SAMPLE, INTENTION_TO_TREAT, common_assumptions(fit)[0], by_arm)
            self._qualify_intention_to_treat()
            self._add_wald()
        self._add_augmented_iv()
        if not design.truncated:
            naive = functools.partial(comparators.by_intermediate, fit.outcome)
            assumption = f"not causal: {names.intermediate} is not randomized"
            self._add(WHOLE_SAMPLE, "naive (not causal)", assumption, naive)
            self.remarks.append(
                f"The naive row compares {names.intermediate} = {names.levels[-1]} with the rest, "
                "arms pooled."
            )

    def _qualify_intention_to_treat(self) -> None:
        fit = self.fit
        plain_one = "raw difference in means" if fit.horizon is None else "Kaplan-Meier estimate"
        ways = list(reweightings(fit))
        self.reweighted = bool(ways)
        departures = [f"is reweighted {' and '.join(ways)}"] * self.reweighted
        if fit.study.dropped:
            departures.append(f"leaves out the {fit.study.dropped:,} rows that were dropped")
        if departures:
            self.remarks.append(
                f"The intention-to-treat row {', and '.join(departures)}, so it differs from the "
                f"trial's own {plain_one}."
            )

    def _add_wald(self) -> None:
        design = self.fit.study.design
        if design.lacks_switchers:
            self.remarks.append("The Wald estimate is left out: the fit has no switchers.")
            return
        if design.switcher is None or design.xi or design.odds_ratio:
            self.remarks.append(
                "The Wald estimate is left out: it needs a binary intermediate and monotonicity."
            )
            return
        wald = functools.partial(comparators.wald, self.fit.outcome)
        self._add(design.switcher.name, "Wald IV", self._iv_assumption, wald)
        if design.switcher.s1 == 0:
            self.remarks.append(
                "Like every row, the Wald estimate is an effect of treatment. As treatment lowers "
                "the intermediate, two-stage least squares reports it with the opposite sign."
            )

    def _add_augmented_iv(self) -> None:
        fit, design = self.fit, self.fit.study.design
        if design.switcher is None or design.truncated or design.lacks_switchers:
            return
        if design.xi or design.odds_ratio:
            return
        model = fit.estimator.outcome_model
        if not fit.estimator.orthogonal or model.models_failure:
            model = choose_outcome_model(fit.study, "auto")
        try:
            estimates, problems = estimate_iv(fit, model)
        except PStratError as reason:
            self.remarks.append(f"The augmented IV estimate is left out. {reason}")
            return
        row = ComparedRow(
            [design.switcher.name], "augmented IV", self._iv_assumption, estimates.take([0])
        )
        self.rows.append(row)
        self.remarks += [
            "The augmented IV estimate is that of fit_iv(), which adjusts for the covariates.",
            *problems,
        ]
        if (strength := first_stage_f(estimates.take([1, 2]))) < WEAK:
            self.remarks.append(
                f"The instrument is weak (F = {strength:.1f}), so the IV intervals may mislead. "
                "Report fit_iv().conf_set()."
            )

    @property
    def _iv_assumption(self) -> str:
        return f"{common_assumptions(self.fit)[0]}, monotonicity, exclusion restriction"

    def _add_method(self, estimator: Estimator) -> None:
        fit = self.fit
        study, stages = fit.study, fit.inference.scored.stages()
        try:
            problems = list(estimator_problems(stages, estimator, study.names))
            check_shares(study.design, study.names, estimator.cell_shares(stages))
            effects = differences(
                fit.inference(functools.partial(estimator.all_means, fit.outcome))
            )
            check_defined(study.design, study.names, effects.value)
        except PStratError as reason:
            self.remarks.append(f"The {estimator.name} method is left out. {reason}")
            return
        problems = [problem for problem in problems if problem not in (*fit.notes, *self.notes)]
        if estimator.unnormalized and stages.scored.scores.penalized:
            self.remarks += problems  # the user did not ask for this method
        else:
            self.notes += warn_each(problems)
        needs = estimator.needs
        if study.design.odds_ratio and estimator.orthogonal:
            needs = "score model and 1 other"
        assumption = ", ".join([*common_assumptions(fit), "principal ignorability", needs])
        strata = [u.name for u in study.design.targets]
        self.rows.append(ComparedRow(strata, estimator.name, assumption, effects))

    def _bounds(self) -> Bounds | None:
        try:
            return bounds_of_fit(self.fit)
        except PStratError as reason:
            self.remarks.append(f"The bounds are left out. {reason}")
            return None

    def _problems(self) -> Iterator[str]:
        if (
            self.fit.estimator.outcome_model.models_failure
        ):  # the other rows are not protected by it
            yield from censoring_problems(self.fit.study, self.fit.outcome)
        estimates = [row.estimates for row in self.rows]
        study, strata = self.fit.study, (name for row in self.rows for name in row.strata)
        yield from undefined_replicates(
            study.names.strata(study.design, strata),
            np.concatenate([e.undefined() for e in estimates]),
        )
        low, high = np.hstack([e.interval(0.05) for e in estimates])
        yield from impossible_effects(
            self.fit.study,
            self.fit.outcome,
            [row.method for row in self.rows for _ in row.strata],
            np.concatenate([e.value for e in estimates]),
            (low, high),
        )
