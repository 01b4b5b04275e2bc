import threading
import warnings

import pytest

from pstrat.errors import FormulaWarning, InferenceWarning
from pstrat.notes import collecting, formula_warning, inference_warning, remark, tell

HINT, WEAK = formula_warning("hint", "A hint."), inference_warning("weak", "Weak.", strength=2.0)


def test_a_note_is_gathered_and_raised_once_in_its_own_category():
    with pytest.warns(UserWarning, match="hint|Weak") as caught, collecting() as notes:
        tell([HINT, WEAK, HINT, remark("plain", "Only a note.")])
    assert [note.code for note in notes] == ["hint", "weak", "plain"]
    assert [each.category for each in caught] == [FormulaWarning, InferenceWarning]
    assert caught[0].filename == __file__


def test_what_was_heard_before_is_kept_without_a_second_warning():
    with warnings.catch_warnings(), collecting([HINT], heard=[WEAK]) as notes:
        warnings.simplefilter("error")
        tell([WEAK, HINT])
    assert notes == [HINT, WEAK]


def test_quiet_work_does_not_silence_another_thread():
    with pytest.warns(InferenceWarning) as caught, collecting(quiet=True), collecting() as notes:  # noqa: PT031
        tell(HINT)
        other = threading.Thread(target=tell, args=[WEAK])
        other.start()
        other.join()
    assert (notes, len(caught)) == ([HINT], 1)
