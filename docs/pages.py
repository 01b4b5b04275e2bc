"""Run the Python blocks of the README and the manual.

``python docs/pages.py`` rewrites the output shown under each block, and redraws the figures.
The tests call `run` to check that the pages are current.
"""

import contextlib
import io
import re
import warnings
from pathlib import Path

from matplotlib import pyplot

import pstrat

DOCS = Path(__file__).parent
PAGES = [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]
# A block, then perhaps its output, then perhaps its figure.
BLOCK = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?:\n!\[[^\]]*\]\((?P<figure>[^)]*)\))?",
    re.DOTALL,
)


def run(page: Path, draw: bool = False) -> str:
    """The page with the output that its blocks give now. They share one namespace."""
    names = {"__name__": "page"}

    def refreshed(block: re.Match) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed, warnings.catch_warnings():
            warnings.simplefilter("ignore", pstrat.PStratWarning)
            exec(block["code"], names)
        if draw and block["figure"]:
            pyplot.savefig(page.parent / block["figure"], dpi=100)
        pyplot.close("all")
        if block["output"] is None:
            return block[0]
        start, end = (place - block.start() for place in block.span("output"))
        output = "".join(line.rstrip() + "\n" for line in printed.getvalue().splitlines())
        return block[0][:start] + output + block[0][end:]

    return BLOCK.sub(refreshed, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(run(path, draw=True), encoding="utf-8")
