import ast
import doctest
import inspect
import re
import runpy
from pathlib import Path

import pytest

import pages
import pstrat


@pytest.mark.parametrize("page", pages.PAGES, ids=lambda page: page.name)
def test_every_block_runs_and_shows_its_real_output(page):
    text = page.read_text(encoding="utf-8")
    assert len(pages.BLOCK.findall(text)) == text.count("```python")
    assert pages.run(page) == text, "run python docs/pages.py"
    for target in re.findall(r"\]\(([\w/.-]+\.(?:md|png))\)", text):
        assert (page.parent / target).exists()


def test_the_page_of_warnings_lists_every_code_and_no_other():
    codes = {
        node.args[0].value
        for path in Path(pstrat.__file__).parent.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("_warning")
    }
    page = (pages.DOCS / "warnings.md").read_text(encoding="utf-8")
    assert len(codes) > 50
    assert set(re.findall(r"(?m)^\| `([a-z-]+)` \|", page)) == codes


@pytest.mark.parametrize("name", ["flu_shot", "swog"])
def test_the_examples_run(name, capsys):
    runpy.run_path(str(pages.DOCS / "examples" / f"{name}.py"))
    assert "Sensitivity Analysis" in capsys.readouterr().out


PUBLIC = {
    **{name: getattr(pstrat, name) for name in pstrat.__all__ if name != "datasets"},
    "simulate": pstrat.datasets.simulate,
    "flu_shot": pstrat.datasets.flu_shot.load,
    "swog": pstrat.datasets.swog.load,
}


@pytest.mark.parametrize("name", PUBLIC)
def test_every_public_object_has_an_example_that_runs(name):
    text = inspect.getdoc(PUBLIC[name])
    assert "See Also\n" in text
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    failed, tried = doctest.DocTestRunner().run(example)
    assert tried
    assert not failed
