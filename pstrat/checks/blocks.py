"""Checks for blocks that are written as a factor, which makes the standard errors too small."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

import numpy as np

from pstrat.inference.jackknife import Jackknife
from pstrat.inference.sandwich import Inference
from pstrat.notes import Note, inference_warning
from pstrat.numerics.whitening import Covariates
from pstrat.specification.names import term_of
from pstrat.specification.study import PreparedStudy

# A level's fit uses up two of its units' degrees of freedom, which then costs 3 points of coverage.
_FEW_UNITS = 8
_LEAST_LEVELS = 4
_BRIEF = "A factor with small levels makes the standard errors too small."


def blocks_as_propensity(study: PreparedStudy, inference: Inference) -> Iterator[Note]:
    if (found := _small_levels(study, inference, study.sample.propensity_covariates)) is not None:
        size, variable = found
        yield inference_warning(
            "blocks-as-propensity",
            f"In propensity=, {size}, so the standard errors are too small. If treatment was "
            f"assigned within those levels, pass blocks={variable!r} in its place. Otherwise merge "
            f"levels.",
            _BRIEF,
            blocks=variable,
        )


def blocks_among_covariates(study: PreparedStudy, inference: Inference) -> Iterator[Note]:
    if study.sample.groups is None or study.blocks is not None:
        return
    if (found := _small_levels(study, inference, study.sample.for_outcomes.covariates)) is not None:
        size, variable = found
        yield inference_warning(
            "blocks-among-covariates",
            f"Among the covariates, {size}, so the clustered standard errors are too small. If "
            f"treatment was assigned within those levels, pass blocks={variable!r} in place of "
            f'that term. Otherwise use cov_type="jackknife".',
            _BRIEF,
            blocks=variable,
        )


def _small_levels(
    study: PreparedStudy, inference: Inference, covariates: Covariates | None
) -> tuple[str, str] | None:
    """A factor with few units at each level: that fact in words, and its variable."""
    if covariates is None or type(inference) in (Inference, Jackknife):
        return None
    sample = study.sample
    units = sample.n_groups or sample.nobs
    for term, columns in Counter(term_of(n) for n in covariates.names if "[T." in n).most_common():
        levels = columns + 1
        if levels < _LEAST_LEVELS or units >= _FEW_UNITS * levels:
            break
        if sample.groups is not None:
            own = [j for j, name in enumerate(covariates.names) if term_of(name) == term]
            level = np.arange(1, levels) @ covariates.original()[own].round()
            first = np.unique(sample.groups, return_index=True)[1]
            # With one cluster to a level, the clusters hold both arms and nothing is lost.
            if levels >= units or (level != level[first][sample.groups]).any():
                continue
        kind = "rows" if sample.groups is None else "clusters"
        size = f"{study.names.term(term)} has {levels:,} levels for {units:,} {kind}"
        return size, re.sub(r"(?:C|factor|as\.factor)\(([^(),]*)\)", r"\1", term)
    return None
