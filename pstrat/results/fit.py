"""The words that describe a fit, for the results that are derived from it."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

from pstrat.analyses.fit import OutcomeFit
from pstrat.inference.bootstrap import Bootstrap
from pstrat.inference.jackknife import Jackknife
from pstrat.inference.sandwich import Inference
from pstrat.results.background import as_background, fit_gist, in_brief, listed
from pstrat.results.base import Results
from pstrat.specification.assumptions import describe
from pstrat.specification.study import PreparedStudy, missing_outcomes


class OutcomeResults(Results):
    """Results that rest on a fit of the outcome, and state its assumptions."""

    def __init__(self, fit: OutcomeFit, notes: Iterable[str] = ()) -> None:
        super().__init__(fit.study, fit.inference, [*fit.notes, *notes])
        self._fit = fit

    def _fit_facts(self, *own: tuple[str, str]) -> list[tuple[str, str]]:
        scored, estimator = self._inference.scored, self._fit.estimator
        return self._facts(
            ("Method", estimator.name),
            ("Score model", scored.scores.description),
            ("Assignment", scored.propensity.description),
            *([("Outcome model", estimator.outcome_model.name)] if estimator.orthogonal else []),
            *own,
        )

    def _briefly(self, ignorability: bool = True) -> list[str]:
        """For a derived result, which does not repeat what the fit's summary explains."""
        return in_brief(fit_gist(self._study, self._inference, ignorability=ignorability))

    def _assumptions(self, ignorability: bool = True) -> list[str]:
        gist = fit_gist(self._study, self._inference, ignorability=ignorability)
        return as_background(self._explanations(ignorability), gist)

    def _explanations(self, ignorability: bool) -> list[str]:
        notes = list(design_notes(self._study, self._inference))
        design = self._study.design
        if ignorability and any(map(design.is_shared, design.target_cells)):
            notes.insert(
                2,
                "Principal ignorability: given the covariates, strata that share a cell have the "
                "same outcome there. The data cannot confirm it"
                + ("; see sensitivity() and bounds()." if design.switcher else "; see bounds()."),
            )
        notes += outcome_notes(self._study)
        if self._fit.estimator.outcome_model.models_failure:
            notes.append(
                "A Cox model of failure in each cell augments the weights. The estimates hold if "
                "it and either the scores or the propensity are right, or if the scores, the "
                "propensity and the censoring model are."
            )
        return [*notes, *inference_notes(self._inference)]


def design_notes(
    study: PreparedStudy, inference: Inference, covariates: bool = True
) -> Iterator[str]:
    sample, options, propensity = study.sample, study.options, inference.scored.propensity
    if propensity.randomized:
        yield (
            f"{study.names.treatment} is taken to be randomized, with the same chance for every "
            "row."
        )
    else:
        model = sample.propensity_covariates
        terms = "" if model is None else f" on {listed(study, model.names)}"
        yield (
            f"{study.names.treatment} is taken to be unconfounded given the covariates, and rows "
            "are weighted by its inverse probability "
            f"({propensity.description}{terms})."
        )
    if covariates and not sample.covariates_determine_propensity:
        yield "The propensity is not linear in the covariates, so its weights enter the scores too."
    yield describe(study.design, study.names)
    if covariates:
        yield f"Covariates: {listed(study, sample.covariates.names)}."
    for name, meaning in (
        ("weights", "Sampling weights"),
        ("freq_weights", "Frequency weights"),
        ("groups", "Clusters"),
    ):
        if (given := getattr(options, name)) is not None:
            source = study.names.term(given) if isinstance(given, str) else f"as passed in {name}="
            yield f"{meaning}: {source}."


def outcome_notes(study: PreparedStudy) -> Iterator[str]:
    sample, names = study.sample, study.names
    if (own := sample.outcome_covariates) is not None:
        yield (
            f"The outcome's regressions have their own covariates: {listed(study, own.names)}. "
            "Each model is taken not to need those that only the other has."
        )
    if study.outcome_range:
        low, high = study.outcome_range
        yield (
            f"The outcome lies from {low:g} to {high:g}. A binomial model, and any odds, are those "
            "of its place in that range."
        )
    if study.design.truncated:
        yield (
            f"The outcome is truncated: it does not exist where {names.intermediate} = 0, so only "
            "those who would survive under either arm have an effect."
        )
    if sample.observed is not None and study.options.missing == "weight":
        own = sample.response_covariates
        yield (
            f"{missing_outcomes(sample, names)} It is taken to be missing at random, "
            "and weighted by the inverse of a logit of response on "
            f"{'the covariates' if own is None else listed(study, own.names)} in each cell."
        )
    if sample.event is not None:
        model = sample.censoring_covariates
        yield (
            "Within each cell, censoring is taken to be independent of survival and covariates"
            + ("." if model is None else f", given a Cox model on {listed(study, model.names)}.")
        )


def inference_notes(inference: Inference) -> Iterator[str]:
    if isinstance(inference, Bootstrap):
        yield (
            f"Intervals are {inference.interval.replace('bca', 'BCa')} intervals from "
            f"{inference.n_boot:,} bootstrap replicates (rng={inference.seed}), each with every "
            "model refitted. P-values use the replicates' standard deviation."
        )
    elif isinstance(inference, Jackknife):
        unit = "observation" if inference.scored.sample.groups is None else "cluster"
        yield (
            f"Standard errors come from leaving out each {unit} in turn, with every model "
            f"refitted. Tests use t({inference.df:.0f})."
        )
    elif type(inference) is Inference:
        yield 'No standard errors were computed (cov_type="none").'
    else:
        reference = (
            "" if inference.scored.sample.groups is None else f" Tests use t({inference.df:.0f})."
        )
        yield (
            "Standard errors carry the estimation of the proportions and of every parametric model."
            + reference
        )
