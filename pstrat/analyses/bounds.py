"""Bounds on the effects, within subgroups that are checked against the sample."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pstrat.analyses.background import OF_SCORES
from pstrat.analyses.fit import OutcomeFit
from pstrat.analyses.record import FitRecord, analysis
from pstrat.analyses.unscored import problems_without_scores, refuse_learned_shares
from pstrat.checks.censoring import censoring_problems
from pstrat.checks.inference import undefined_replicates
from pstrat.errors import PStratError, listing
from pstrat.estimators.bounds import effect_bounds, subgroup_proportions
from pstrat.estimators.stages import NuisanceStages
from pstrat.inference.estimates import Estimates
from pstrat.inputs.expressions import caller_scope
from pstrat.inputs.matrix import MatrixSpec
from pstrat.limits import MAX_BOUND_GROUPS
from pstrat.notes import (
    Note,
    collecting,
    inference_warning,
    model_warning,
    tell,
)
from pstrat.numerics.tracing import Array, plain
from pstrat.specification.assumptions import check_shares
from pstrat.specification.study import PreparedStudy

_SMALL_CELL = 10
_COARSER = "Use coarser covariates, such as I(age > 65) or pd.qcut(age, 3)."


@dataclass(frozen=True)
class Bounds(FitRecord):
    """`estimates` has each stratum's lower bound and then its upper one."""

    estimates: Estimates
    by: str | None


def bounds_of_fit(fit: OutcomeFit, by: str | None = None) -> Bounds:
    """The bounds with a fit's own horizon and kind of standard errors, but not its warnings."""
    check_boundable(fit)
    with collecting(heard=fit.notes):
        return bound_effects(replace(fit, notes=fit.study.notes), by)


def check_boundable(fit: OutcomeFit) -> None:
    """Refuse a fit with scores that could not have been made without them."""
    refuse_learned_shares(fit.study, "bounds()")
    check_shares(fit.study.design, fit.study.names, fit.inference.scored.stages().cell_frequencies)


@analysis
def bound_effects(fit: OutcomeFit, by: str | None = None) -> Bounds:
    tell(problems_without_scores(fit))
    return trimmed_effects(fit, by)


def trimmed_effects(fit: OutcomeFit, by: str | None = None) -> Bounds:
    study, labels = fit.study, None
    if by is not None:
        labels = _subgroups(study, by)
        tell(_subgroup_problems(fit.inference.scored.stages(), by, labels))
        tell(censoring_problems(study, fit.outcome, labels))
    estimates = fit.inference(functools.partial(effect_bounds, labels, fit.outcome))
    strata = np.array([u.name for u in study.design.targets])
    if empty := study.names.strata(study.design, strata[np.isnan(estimates.value[::2])].tolist()):
        raise PStratError(
            f"The share of {listing(empty)} is not estimated to be positive, so there is no "
            "effect to bound. Check the assumptions about monotonicity."
        )
    tell(undefined_replicates(study, strata.repeat(2).tolist(), estimates.undefined()))
    return Bounds(fit.setting.without(*OF_SCORES, "failure-model"), estimates, by)


def _subgroups(study: PreparedStudy, by: str) -> Array:
    """Each row's combination of the covariates in `by`."""
    terms, columns, order = study.read(by, caller_scope())
    matrix = MatrixSpec(terms, study.options.engine).fit(columns)
    values = np.column_stack([np.zeros(len(order)), *matrix.values()])[order]
    labels = np.unique(values, axis=0, return_inverse=True)[1].ravel()
    if (count := labels.max() + 1) > MAX_BOUND_GROUPS:
        raise PStratError(
            f"by={by!r} makes {count:,} subgroups, past the limit of {MAX_BOUND_GROUPS}. {_COARSER}"
        )
    return labels


def _subgroup_problems(stages: NuisanceStages, by: str, labels: Array) -> Iterator[Note]:
    count, sample = labels.max() + 1, stages.sample
    seen = sample.has_outcome
    contrary = small = 0
    for inside in (labels == label for label in range(count)):
        if not all(inside[sample.arm_rows(arm)].any() for arm in (1, 0)):
            raise PStratError(f"by={by!r} makes a subgroup with only one arm. {_COARSER}")
        shares = {u: plain(p).item() for u, p in subgroup_proportions(stages, inside).items()}
        cells = {c for u in stages.design.targets if shares[u] > 1e-12 for c in u.cells}
        fewest = min(
            (sample.count(sample.rows[c], inside & seen) for c in cells), default=_SMALL_CELL
        )
        if not fewest:
            raise PStratError(f"by={by!r} makes a subgroup with no outcome in one cell. {_COARSER}")
        contrary += min(shares.values()) < -1e-12
        small += fewest < _SMALL_CELL
    if contrary:
        yield (
            model_warning(
                "negative-group-share",
                f"In {contrary} of {count} subgroups a stratum's estimated share is negative, and "
                f"is taken as 0.",
                count=int(contrary),
            )
        )
    if small:
        yield (
            inference_warning(
                "small-bound-groups",
                f"{small} of {count} subgroups have a cell of fewer than {_SMALL_CELL} outcomes, "
                f"which makes the bounds too narrow. {_COARSER}",
                "Some groups are so small that the bounds are too narrow.",
                count=int(small),
            )
        )
