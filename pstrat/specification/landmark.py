"""The rows still followed when the intermediate becomes known, and what became of the others."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pstrat.errors import PStratError, p_text
from pstrat.inputs import roles
from pstrat.inputs.formula import as_written, columns_of
from pstrat.inputs.matrix import MatrixSpec, stack
from pstrat.inputs.rows import select
from pstrat.notes import Note, assumption, collecting, model_warning, remark, tell
from pstrat.nuisance.learners import is_learner
from pstrat.numerics.screening import added_to_logit, log_rank_scores
from pstrat.numerics.tracing import Array
from pstrat.numerics.whitening import Covariates
from pstrat.specification.blocks import block_codes
from pstrat.specification.request import ParsedRequest
from pstrat.specification.rows import UsedRows
from pstrat.strata import ARMS

_LEVEL = 0.01


def at_landmark(request: ParsedRequest) -> ParsedRequest:
    """The request without the rows whose follow-up ended before its landmark, if it has one."""
    time, formula = request.options.landmark, request.formula
    if time is None or any(note.code == "landmark" for note in request.notes):
        return request
    # The intermediate does not exist on the early rows, so it must not decide which are counted.
    with collecting(quiet=True):
        everybody = UsedRows(
            replace(request, formula=replace(formula, intermediate=formula.treatment))
        )
        outcome = (
            None
            if formula.outcome is None
            else roles.read_outcome(
                formula.outcome, everybody.columns, request.options.engine, everybody.keep
            )
        )
    if outcome is None or outcome.event is None:
        raise PStratError("landmark= needs a survival outcome. Write Surv(time, event) ~ ...")
    early = outcome.values < time
    followed = outcome.values >= time
    if len(np.unique(everybody.arms[followed])) < 2:
        raise PStratError(
            f"landmark={time:g} is past the follow-up of an arm. Use the time at which the "
            "intermediate becomes known, in the units of the outcome."
        )
    with collecting(request.notes) as notes:
        tell(
            _notes(everybody, outcome.values, outcome.event, time, as_written(formula.intermediate))
        )
    return replace(request, frame=request.frame.subset(~early), notes=tuple(notes))


def _notes(rows: UsedRows, times: Array, events: Array, landmark: float, s: str) -> Iterator[Note]:
    known = np.flatnonzero(~np.isnan(times))
    early, treated, counts = (
        times[known] < landmark,
        rows.arms[known] == 1,
        rows.extra("freq_weights", known),
    )
    failed = early & (events[known] == 1)
    sizes = np.ones(len(known)) if counts is None else counts
    enrolled, deaths, censored = (
        [int(sizes @ (among & (treated == arm))) for arm in ARMS]
        for among in (True, failed, early & ~failed)
    )
    scores = log_rank_scores(np.minimum(times[known], landmark), failed, rows.weights(known))
    p_value = _arms_differ(rows, known, scores) if failed.any() else 1.0
    before = f"before time {landmark:g}"
    unchanged = f"treatment does not change who has an event {before}"
    text = (
        f"Landmark: the effects are among those still followed at time {landmark:g}, with times "
        f"from randomization. It is assumed that {unchanged}."
    )
    yield assumption("landmark", text, unchanged)
    compared = (
        f"{deaths[0]:,} of {enrolled[0]:,} treated and {deaths[1]:,} of {enrolled[1]:,} control "
        f"rows had an event {before} (log-rank {p_text(p_value)})"
    )
    lost = f", and {censored[0]:,} and {censored[1]:,} were censored" * any(censored)
    facts = {"events": deaths, "censored": censored, "enrolled": enrolled, "p_value": p_value}
    yield remark("early-events", f"Left out at the landmark: {compared}{lost}.", **facts)
    if p_value < _LEVEL:
        yield model_warning(
            "early-events-differ",
            f"Treatment seems to change who reaches the landmark: {compared}. Those who remain are "
            "then not comparable. Leave landmark out, and report bounds(), not fit(). Where the "
            f"intermediate is missing on the early rows, count it as 0 with | ifelse(is.na({s}), "
            f"0, {s}) |.",
            "The arms differ in their events before the landmark, so bias is likely.",
            **facts,
        )


def _arms_differ(rows: UsedRows, known: Array, scores: Array) -> float:
    """The p-value for adding the log-rank scores to the model of who is treated."""
    request, weights = rows.request, rows.weights(known)
    terms = request.models.get("propensity", ())
    terms = request.formula.terms if is_learner(request.options.propensity) else terms
    matrix = dict(
        MatrixSpec(terms, request.options.engine).fit(
            select(rows.columns, columns_of(terms), rows.keep)
        )
    )
    order = (np.cumsum(rows.keep) - 1)[known]
    if (chances := rows.extra("propensity", np.flatnonzero(rows.keep))) is not None:
        matrix["log odds"] = special.logit(np.clip(chances, 1e-9, 1 - 1e-9))
    if request.options.blocks is not None:
        codes, treated = block_codes(request)[rows.keep] + 1, rows.arms[rows.keep] == 1
        each = rows.extra("freq_weights", np.flatnonzero(rows.keep))
        each = np.ones(len(codes)) if each is None else each
        shares = np.bincount(codes, each * treated)[codes] / np.bincount(codes, each)[codes]
        matrix["log odds"] = special.logit(np.clip(shares, 1e-3, 1 - 1e-3))
    x = Covariates.whiten(stack(matrix, order), list(matrix), weights).white
    ids = rows.extra("groups", known)
    groups = None if ids is None else np.unique(ids, return_inverse=True)[1]
    counts = rows.extra("freq_weights", known)
    chi2, df = added_to_logit(rows.arms[known] == 1, scores[None], x, weights, counts, groups)
    return float(special.chdtrc(df, chi2)) if df else 1.0
