"""Cross-fitted scikit-learn estimators in the place of any of the three models."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pstrat.errors import PStratError
from pstrat.nuisance.outcome_models import OutcomeModel
from pstrat.nuisance.propensity import KnownPropensity
from pstrat.nuisance.scores import ScoreModel, arm_cells, varying_arms
from pstrat.numerics.tracing import Array, Value, plain
from pstrat.numerics.whitening import Covariates
from pstrat.sample import Sample
from pstrat.strata import Cell, Design, Stratum

#: Learned probabilities are divided by, so they are kept this far from 0 and 1.
MARGIN = 0.01


def is_learner(value: object) -> bool:
    return not isinstance(value, type) and hasattr(value, "fit") and hasattr(value, "get_params")


def require_classifier(option: str, learner: object) -> None:
    if not hasattr(learner, "predict_proba"):
        raise PStratError(
            f"{option}={type(learner).__name__}() gives no probabilities. Use a classifier with "
            "predict_proba, such as HistGradientBoostingClassifier()."
        )


@dataclass(frozen=True)
class Folds:
    """A split of the rows. Each row is predicted by a learner that never saw its fold."""

    of_row: Array
    count: int
    seed: int

    @classmethod
    def draw(cls, sample: Sample, count: int, seed: int) -> Folds:
        if sample.counts is not None:
            raise PStratError(
                "Learners cannot be used with freq_weights: the copies of a row would all fall in "
                "one fold. Repeat the rows, or use the parametric models."
            )
        if not sample.covariates.names:
            raise PStratError("Learners need covariates. Add some to the formula.")
        if count > (sample.n_groups or len(sample)):
            raise PStratError(f"folds={count} is more than the clusters or rows. Use fewer folds.")
        rng = np.random.default_rng(seed)
        if sample.groups is not None:
            places = rng.permutation(sample.groups.max() + 1)[sample.groups]
        else:  # spread every cell evenly over the folds
            shuffled = (rng.permutation(np.arange(r.start, r.stop)) for r in sample.rows.values())
            places = np.concatenate(list(shuffled))
        return cls(places % count, count, int(rng.integers(2**31)))

    def train(
        self, learner: Any, features: Array, rows: slice, target: Array, weights: Array
    ) -> list[Any]:
        """For each fold, a copy of `learner` fitted to the others' share of `rows`."""
        from sklearn.base import clone

        fitted = []
        for fold in range(self.count):
            use = (self.of_row[rows] != fold) & (weights > 0)
            copy = clone(learner)
            unseeded = (k for k, v in copy.get_params().items() if v is None)
            copy.set_params(**{k: self.seed for k in unseeded if k.endswith("random_state")})
            try:
                copy.fit(features[rows][use], target[use], **_weight_option(copy, weights[use]))
            except (ValueError, TypeError) as error:
                raise PStratError(
                    f"{type(learner).__name__} could not be fitted to the {use.sum():,} training "
                    f"rows of a fold: {error} Use another learner or a parametric model."
                ) from error
            fitted.append(copy)
        return fitted

    def predict(self, fitted: Sequence[Any], features: Array, classes: Sequence[int]) -> Array:
        """Out-of-fold predictions: a row for each class, or a single row for a regressor."""
        result = np.empty((len(classes), len(features)))
        for fold, learner in enumerate(fitted):
            held_out = self.of_row == fold
            result[:, held_out] = _predictions(learner, features[held_out], classes)
        return result


@dataclass(frozen=True)
class LearnedScores(ScoreModel):
    """A classifier of the intermediate in each arm."""

    name: str
    covariates: Covariates
    classifiers: dict[int, list[Any]]
    held_out: dict[Cell, Array]
    held_out_llf: float
    learner: Any
    folds: Folds

    learned = True

    @classmethod
    def fit(cls, design: Design, sample: Sample, learner: Any, folds: Folds) -> LearnedScores:
        features = sample.covariates.original().T
        levels = np.array([cell.level for cell in sample.rows])[sample.labels]
        classifiers, held_out = {}, dict.fromkeys(design.cells, np.ones(len(sample)))
        for arm in varying_arms(design):
            rows, cells = sample.arm_rows(arm), arm_cells(design, arm)
            fitted = folds.train(learner, features, rows, levels[rows], sample.weights[rows])
            chances = _inside(folds.predict(fitted, features, [cell.level for cell in cells]))
            classifiers[arm] = fitted
            held_out.update(zip(cells, chances, strict=True))
        llf = sum(float(sample.weights[r] @ np.log(held_out[c][r])) for c, r in sample.rows.items())
        name = type(learner).__name__
        return cls(design, (), name, sample.covariates, classifiers, held_out, llf, learner, folds)

    @property
    def description(self) -> str:
        return self.name

    @property
    def llf(self) -> float:
        return self.held_out_llf

    def equations(self, levels: Sequence[str]) -> list[str]:
        return []

    def chances(self, coefficients: Sequence[Value], x: Array) -> dict[Cell, Value]:
        features = self.covariates.original(x).T
        chances: dict[Cell, Value] = dict.fromkeys(self.design.cells, np.ones(len(features)))
        for arm, fitted in self.classifiers.items():
            cells = arm_cells(self.design, arm)
            by_fold = [_predictions(f, features, [c.level for c in cells]) for f in fitted]
            chances.update(zip(cells, _inside(np.mean(by_fold, axis=0)), strict=True))
        return chances

    def fitted_chances(
        self, coefficients: Sequence[Value], sample: Sample, rows: slice = slice(None)
    ) -> dict[Cell, Value]:
        return {cell: chance[rows] for cell, chance in self.held_out.items()}

    def fitted_score(self, stratum: Stratum, sample: Sample) -> Value:
        return self.design.score(stratum, self.held_out)

    def on(self, sample: Sample) -> ScoreModel:
        return self.fit(self.design, sample, self.learner, self.folds)


@dataclass(frozen=True)
class LearnedPropensity(KnownPropensity):
    """A classifier of treatment."""

    name: str

    learned = True

    @classmethod
    def fit(cls, sample: Sample, learner: Any, folds: Folds) -> LearnedPropensity:
        features = sample.covariates.original().T
        treated = sample.indicator(sample.arm_rows(1)).astype(int)
        fitted = folds.train(learner, features, slice(None), treated, sample.weights)
        return cls(_inside(folds.predict(fitted, features, [0, 1]))[1], type(learner).__name__)

    @property
    def description(self) -> str:
        return self.name


@dataclass
class LearnedOutcome(OutcomeModel):
    """A regressor, or a classifier of a binary outcome, in each cell."""

    learner: Any
    folds: Folds
    _predicted: dict[Hashable, Array] = field(default_factory=dict)

    learned = True

    def __post_init__(self) -> None:
        self.name = type(self.learner).__name__

    def predict(self, sample: Sample, cell: Cell, y: Value, weights: Value, key: Hashable) -> Value:
        key = (cell, key, sample.covariates.names)
        if key not in self._predicted:
            features = sample.covariates.original().T
            target = plain(y).ravel()
            fitted = self.folds.train(
                self.learner, features, sample.rows[cell], target, plain(weights)
            )
            self._predicted[key] = self.folds.predict(fitted, features, [1])
        return self._predicted[key]


def _predictions(learner: Any, features: Array, classes: Sequence[int]) -> Array:
    if not hasattr(learner, "predict_proba"):
        return np.asarray(learner.predict(features)).reshape(1, -1)
    # A class that the training rows lacked has probability zero.
    by_class = dict(zip(learner.classes_, learner.predict_proba(features).T, strict=False))
    return np.array([by_class.get(label, np.zeros(len(features))) for label in classes])


def _inside(chances: Array) -> Array:
    chances = np.clip(chances, MARGIN, 1 - MARGIN)
    return np.asarray(chances / chances.sum(axis=0))


def _weight_option(learner: Any, weights: Array) -> dict[str, Array]:
    if not weights.size or np.ptp(weights) == 0:
        return {}
    last_step = f"{learner.steps[-1][0]}__" if hasattr(learner, "steps") else ""
    return {f"{last_step}sample_weight": weights / weights.mean()}
