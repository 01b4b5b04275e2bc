"""The format of stored models and results. ``.ci/releases`` opens the releases' own pickles."""

import pickle
import pkgutil

import pytest

from pstrat import compat
from tests.support import assert_same, fit, refused


@pytest.mark.parametrize("old", compat.MOVED)
def test_a_moved_class_is_found_under_its_old_name(old):
    module, name = f"pstrat.{old}".rsplit(".", 1)
    moved = pickle.loads(f"c{module}\n{name}\n.".encode())
    assert moved is pkgutil.resolve_name(f"pstrat.{compat.MOVED[old]}")


def test_a_pickle_from_a_later_release_says_so(data, monkeypatch):
    results = fit(data)
    assert_same(pickle.loads(pickle.dumps(results)), results)
    with monkeypatch.context() as later:
        later.setattr(compat, "FORMAT", compat.FORMAT + 1)
        stored = [pickle.dumps(thing) for thing in (results.model, results, results.balance())]
    for each in stored:
        with refused("later release.*Upgrade pstrat"):
            pickle.loads(each)
