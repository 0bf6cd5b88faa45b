"""The manual's examples run, and give the figures in their comments."""

import doctest
import re
from pathlib import Path

import pytest

import qbdcore as qc
from qbdcore.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
CODE = re.compile(r"```python\n(.*?)```", re.DOTALL)
CLAIM = re.compile(r"^(\S.*?)  # (-?\d[\d.e+-]*)$", re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_figures_of_a_page_are_right_to_four_digits(page):
    claims = []
    code = "\n".join(CODE.findall(page.read_text("utf-8")))
    exec(CLAIM.sub(r"claims.append((\1, \2))", code), {"claims": claims})
    assert claims
    assert [float(f"{found:.4g}") for found, _ in claims] == [stated for _, stated in claims]


def test_the_examples_in_docstrings_hold():
    runner = doctest.DocTestRunner()
    for name in qc.__all__:
        for example in doctest.DocTestFinder().find(
            getattr(qc, name), name, module=False, globs={}
        ):
            runner.run(example)
    assert (runner.failures, runner.tries > 0) == (0, True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_an_example_file_is_solved(path):
    assert main(["solve", str(path)]) == 0
