"""Opening what earlier releases stored.

A pickle names each class by its module, so a class that has moved or been renamed is listed in
`MOVED`. A change to what a model or a result holds needs a class-level default, or else a new
`FORMAT` with a step in `Stored._migrate`.
"""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

from pstrat.errors import PStratError

#: Release 0.1.0 wrote no version; its pickles are format 1.
FORMAT = 2

#: Where a class was, and where it is, within pstrat.
MOVED = {
    "assumptions.Names": "specification.names.Names",
    "estimators.stages.Analysis": "estimators.stages.ScoredSample",
    **{
        f"estimators.tilts.{name}": f"estimators.departures.{name}"
        for name in ("IGNORABLE", "Ratio", "Difference", "Standardized", "Odds")
    },
    "analyses.selection.Selection": "analyses.tilt.Tilt",
    "inference.sensitivity.Departures": "inference.sensitivity.Sensitivity",
    "results.selection.TiltResults": "results.tilt.TiltResults",
    "options.Options": "specification.options.ModelOptions",
    "results.fit.Fit": "analyses.fit.OutcomeFit",
    "sample.Sample": "sample.SampleArrays",
    "study.Request": "specification.request.ParsedRequest",
    "study.Study": "specification.study.PreparedStudy",
}

#: What an attribute was called, and what it is called.
RENAMED = {"analysis": "scored", "_analysis": "_scored"}


def with_new_names(state: dict[str, Any]) -> dict[str, Any]:
    return {RENAMED.get(name, name): value for name, value in state.items()}


def restore_old_names() -> None:
    """Make each moved class importable from where it was, which is how pickle looks for it."""
    for old, new in MOVED.items():
        (old_module, old_name), (module, name) = (f"pstrat.{p}".rsplit(".", 1) for p in (old, new))
        moved = getattr(importlib.import_module(module), name)
        setattr(sys.modules.setdefault(old_module, ModuleType(old_module)), old_name, moved)


class Stored:
    """A model or a result, whose pickle carries the format that it was written in."""

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_format": FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        written = state.pop("_format", 1)
        if written > FORMAT:
            raise PStratError(
                f"This was stored by a later release of pstrat, in format {written}, and this "
                f"release reads formats up to {FORMAT}. Upgrade pstrat to open it."
            )
        vars(self).update(with_new_names(state))
        if written < FORMAT:
            self._migrate(written)

    def _migrate(self, written: int) -> None:
        """Bring attributes that were stored in an earlier format up to date."""
        return
