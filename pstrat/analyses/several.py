"""Several fits as one result: their joint covariance, and what they say together."""

from __future__ import annotations

import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pstrat.analyses.alignment import rows_of, unit_numbers
from pstrat.analyses.fit import OutcomeFit
from pstrat.analyses.instrumental import InstrumentedEffect, fieller_p_value
from pstrat.analyses.multiplicity import METHODS, Adjustment, adjusted
from pstrat.analyses.pooling import alike_notes
from pstrat.analyses.record import FitRecord
from pstrat.errors import PStratError, choose, listing
from pstrat.estimators.instrumental import iv_overview
from pstrat.inference.estimates import Estimates, NormalEstimates
from pstrat.inference.joint import LinedUp, joint_covariance
from pstrat.inference.sandwich import Sandwich
from pstrat.notes import Note
from pstrat.numerics.tracing import Array
from pstrat.specification.members import Key
from pstrat.specification.study import PreparedStudy


@dataclass(frozen=True)
class Several(FitRecord):
    """`axes` name the parts of a member's key. `setting` is the first member's, with every row.

    Bounds have no `covariance`. `control` is the control's value of the treatment, called `arms`.
    """

    axes: tuple[str, ...]
    covariance: Array | None
    arms: str = ""
    control: Any = None
    adjustment: Adjustment | None = None


def covariance_of(
    fits: Sequence[OutcomeFit], records: Sequence[Any], known: Mapping[int, Array]
) -> Array:
    """`known` has, by their place, the influence matrices of fits that already have one."""
    own = [record.effects.covariance() for record in records]
    if any(np.isnan(each).all() for each in own):
        return np.full((sum(map(len, own)),) * 2, np.nan)
    blocks: dict[str, int] = {}
    units: dict[int, Array] = {}
    parts = []
    for j, (fit, record) in enumerate(zip(fits, records, strict=True)):
        if (rows := id(fit.study.positions)) not in units:  # outcomes share their rows
            units[rows] = unit_numbers(fit.study, blocks)
        parts.append(LinedUp(known[j] if j in known else _influences(fit, record), units[rows]))
    return joint_covariance(parts, own)


def _influences(fit: OutcomeFit, record: FitRecord) -> Array:
    sandwich = Sandwich(fit.inference.scored)
    if isinstance(record, InstrumentedEffect):
        statistic = functools.partial(iv_overview, fit.estimator.outcome_model, fit.outcome)
        return sandwich.influence_matrix(statistic)[1][:1]
    return sandwich.influence_matrix(functools.partial(fit.estimator.all_effects, fit.outcome))[1]


def observations(studies: Sequence[PreparedStudy]) -> int:
    """How many observations at least one of the studies uses."""
    counts = np.zeros(len(studies[0].request.frame.unfiltered))
    for study in {id(study.positions): study for study in studies}.values():
        own = study.sample.units.counts
        counts[rows_of(study)] = 1.0 if own is None else own
    return int(counts.sum())


def merged_notes(notes: Mapping[Key, Sequence[Note]]) -> Iterator[Note]:
    """Each thing that the members say, once, with the members that say it if they are not all.

    A warning is given in the words of the worst. Remarks that differ, as in their counts, all stay.
    """
    keys = list(notes)
    for versions in alike_notes(list(notes.values()), ("strata", "column")):
        wordings: dict[Note, list[Key]] = {}
        for place, note in versions.items():
            wordings.setdefault(note, []).append(keys[place])
        worst = max(wordings, key=lambda note: note.facts.get("severity", 0))
        members = [keys[place] for place in versions]
        if worst.is_warning and len(wordings) > 1:
            where = described(members, keys) or "every fit"
            example = described(wordings[worst][:1], keys)
            told = worst.prefixed(f"For {where} (as worded for {example}): ")
            yield replace(told, facts={**told.facts, "members": members})
            continue
        for note, own in wordings.items():
            where = described(own, keys)
            told = note.prefixed(f"For {where}: ") if where else note
            yield replace(told, facts={**told.facts, "members": own})


def merged_briefs(notes: Mapping[Key, Sequence[Note]]) -> Iterator[Note]:
    """The members' briefs, each once. One that differs in its counts is given without them."""
    briefs: dict[tuple[str, str, str], dict[Key, str]] = {}
    for key, own in notes.items():
        for note in (note for note in own if note.brief and note.code != "sample"):
            briefs.setdefault((note.code, note.kind, note.facts.get("general", note.brief)), {})[
                key
            ] = note.brief
    for (code, kind, general), exact in briefs.items():
        text = wordings.pop() if len(wordings := set(exact.values())) == 1 else general
        where = described(list(exact), list(notes))
        if where:
            text = f"{text} (for {where})" if kind == "assumption" else f"For {where}: {text}"
        yield Note(code, kind, "", text)


def described(some: Sequence[Key], every: Sequence[Key]) -> str:
    """Some members in a few words, and nothing if they are all."""
    if len(some) == len(every):
        return ""
    outcomes, *arms = (list(dict.fromkeys(axis)) for axis in zip(*some, strict=True))
    if not arms or len(some) == len(outcomes) * len({key[1] for key in every}):
        return listing(outcomes)
    if len(some) != len(outcomes) * len(arms[0]):
        return f"{len(some)} of the {len(every)} fits"
    named = f"the arm{'s' * (len(arms[0]) > 1)} {listing(arms[0])}"
    return (
        named
        if len(outcomes) == len({key[0] for key in every})
        else f"{listing(outcomes)} in {named}"
    )


def joint_estimates(record: Several, members: Sequence[Any]) -> Estimates:
    if record.covariance is None:
        raise PStratError(
            "Bounds have no joint covariance, and no test of an effect to adjust. Use tidy(), or "
            "for intervals that hold together, conf_int() with alpha divided by their number."
        )
    value = np.hstack([member.effects.value for member in members])
    df = min(member.effects.df for member in members)
    return NormalEstimates(value, df, np.eye(len(value)), record.covariance)


def has_weak_instrument(member: Any) -> bool:
    return isinstance(member, InstrumentedEffect) and member.is_weak


def weak_rows(members: Sequence[Any]) -> Array:
    return np.hstack([np.full(len(m.effects.value), has_weak_instrument(m)) for m in members])


def tested_p_values(members: Sequence[Any]) -> Array:
    """The p-values that are adjusted: Anderson and Rubin's, where an instrument is weak."""
    return np.hstack(
        [
            fieller_p_value(m.stages) if has_weak_instrument(m) else m.effects.p_value()
            for m in members
        ]
    )


def with_adjustment(record: Several, members: Sequence[Any], method: str, family: Array) -> Several:
    choose("method", method, METHODS)
    covariance = joint_estimates(record, members).covariance()
    if np.isnan(covariance).any():
        raise PStratError('Adjusting needs standard errors. Fit again with cov_type="robust".')
    p_values = tested_p_values(members)
    if method == "max_t" and (family & weak_rows(members)).any():
        method = "holm"  # the ratios' joint normal distribution does not hold
    settings = [member.setting for member in members]
    clusters = min(
        (s.clusters for s in settings if s.clusters and not (s.jackknife or s.blocks)), default=None
    )
    return replace(record, adjustment=adjusted(method, p_values, covariance, family, clusters))
