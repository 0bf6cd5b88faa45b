"""The manual's examples run, and give the figures in their comments."""

import doctest
import inspect
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
from oracles import close, gth

import qbdcore as qc
from qbdcore.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A block of text is a part of what the block before it prints.
BLOCK = re.compile(r"```(python|toml|sh|text)\n(.*?)```", re.DOTALL)
CLAIM = re.compile(r"^(\S.*?)  # (-?\d[\d.e+-]*)$", re.MULTILINE)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_blocks_of_a_page_run_and_its_figures_are_right_to_four_digits(
    page, tmp_path, monkeypatch, capsys
):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    (tmp_path / "docs").mkdir()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    names, printed = {"claims": []}, ""
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        capsys.readouterr()
        if language == "python":
            exec(CLAIM.sub(r"claims.append((\1, \2))", code), names)
        elif language == "toml":
            Path("model.toml").write_text(code)
            assert main(["solve", "model.toml"]) == 0
        elif language == "text":
            assert code in printed
        else:
            run_commands(code, capsys)
        printed = capsys.readouterr().out
    assert [float(f"{found:.4g}") for found, _ in names["claims"]] == [
        stated for _, stated in names["claims"]
    ]


def run_commands(code, capsys):
    """Those of qbdcore. The others install it or run these tests."""
    for line in code.replace("\\\n", "").splitlines():
        command, _, output = line.partition(" > ")
        program, *arguments = shlex.split(command, comments=True)
        if program == "qbdcore":
            assert main(arguments) == 0
            if output:
                Path(output).write_text(capsys.readouterr().out)


PUBLIC = {
    f"{module.__name__}.{name}": thing
    for module in (qc, qc.fit, qc.plot)
    for name in module.__all__
    if not inspect.ismodule(thing := getattr(module, name))
}


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_an_example_that_holds(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    runner = doctest.DocTestRunner()
    for example in doctest.DocTestFinder().find(PUBLIC[name], name, module=False, globs={}):
        runner.run(example)
    assert (runner.failures, runner.tries > 1) == (0, True)


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.toml")), ids=lambda path: path.name)
def test_an_example_file_is_solved(path):
    assert main(["solve", str(path)]) == 0


def test_the_hysteresis_example_matches_the_matrix_in_its_source():
    example = runpy.run_path(str(ROOT / "examples/hysteresis.py"))
    rates = np.zeros((8, 8))  # 0 to 3 present at the normal rate, then 2 to 5 at the reduced one
    rates[[0, 1, 2, 3], [1, 2, 3, 6]], rates[[4, 5, 6], [5, 6, 7]] = 1.2, 0.4
    rates[[1, 2, 3, 4, 5, 6, 7], [0, 1, 2, 1, 4, 5, 6]] = 1
    shares = gth(rates)
    close(example["mean_present"], shares @ [0, 1, 2, 3, 2, 3, 4, 5])
    close(example["blocking"], 0.4 * shares[7] / (shares @ np.repeat([1.2, 0.4], 4)))


def test_the_intensive_care_example_needs_the_beds_of_selens_table_2_1():
    fewest_beds = runpy.run_path(str(ROOT / "examples/intensive_care.py"))["fewest_beds"]
    assert [fewest_beds(stay, x) for x in (0.1, 0.5) for stay in (4, 4 / 0.7)] == [27, 30, 23, 29]


def test_the_first_rejection_example_is_a_fair_random_walk_at_load_one():
    example = runpy.run_path(str(ROOT / "examples/first_rejection.py"))
    close(example["first_rejection"](1.0).mean(), 6 * 7 / 2)


def test_the_errors_of_the_decompositions_are_those_of_their_example():
    example = runpy.run_path(str(ROOT / "examples/decomposition_errors.py"))
    rows = {row for case in example["CASES"] for row in example["rows"](*case)}
    assert rows <= set((ROOT / "docs/networks.md").read_text("utf-8").splitlines())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_to_a_file_and_a_heading(page):
    for name, anchor in re.findall(r"]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
        content = (page.parent / name if name else page).read_bytes().decode(errors="replace")
        headings = re.findall(r"^#+ (.*)", content.lower(), re.MULTILINE)
        assert anchor in ["", *(re.sub(r"[^\w -]", "", x).replace(" ", "-") for x in headings)]
