"""The outcome's mean and variance in a cell, given the covariates, on every row of the sample."""

from __future__ import annotations

import numpy as np

from pstrat.estimators.augmented import augmented_outcome
from pstrat.estimators.outcomes import Outcome
from pstrat.estimators.stages import NuisanceStages
from pstrat.nuisance.outcome_models import OutcomeModel
from pstrat.numerics.regression import identified_count
from pstrat.numerics.tracing import Value, clip, part, plain, weighted_mean
from pstrat.strata import Cell

# A fitted probability of 0, or a perfect fit, would otherwise give 0/0.
_LEAST_SHAPE = 1e-12
_LEAST_VARIANCE = 1e-100


def modelled_outcome(
    model: OutcomeModel, stages: NuisanceStages, cell: Cell, outcome: Outcome
) -> tuple[Value, Value]:
    """The outcome on the cell's rows, and on every row the mean that `model` fits to it."""

    def fit() -> tuple[Value, Value]:
        if model.models_failure:
            return augmented_outcome(stages, cell, outcome)
        y, weights = outcome(stages, cell), stages.regression_weights(cell)
        return y, model.predict(stages.sample.for_outcomes, cell, y, weights, outcome)

    return stages.remember(("outcome model", model.name, cell, outcome), fit)


def cell_variances(
    model: OutcomeModel, stages: NuisanceStages, cell: Cell, outcome: Outcome
) -> Value:
    """The model's variance function, times Pearson's estimate of the dispersion."""

    def estimate() -> Value:
        sample, rows = stages.sample.for_outcomes, stages.sample.rows[cell]
        y, fitted = modelled_outcome(model, stages, cell, outcome)
        shape = clip(model.variance(fitted), _LEAST_SHAPE, np.inf) * np.ones(len(sample))
        residuals, weights = y - part(fitted, rows), stages.regression_weights(cell)
        dispersion = weighted_mean(residuals * residuals / part(shape, rows), weights)
        count = sample.count(rows, sample.observed)
        # A learner's residuals are out of fold, so its fit has not shrunk them.
        basis = sample.covariates.basis.on(rows)
        used = 0 if model.learned else identified_count(basis, plain(weights))
        inflation = count / (count - used) if count > used else np.nan
        return clip(shape * dispersion * inflation, _LEAST_VARIANCE, np.inf)

    return stages.remember(("outcome variance", model.name, cell, outcome), estimate)
