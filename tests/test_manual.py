"""The code in the README and the docs runs, and their names and links are real."""

import ast
import functools
import re
import warnings
from pathlib import Path

import pytest
from matplotlib import pyplot

import openmm_mdgle as mdgle
from openmm_mdgle.cli import main
from openmm_mdgle.core.results import Result
from tests import interface

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```", re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize(
    "page", [p for p in PAGES[1:] if BLOCK.search(p.read_text("utf-8"))], ids=lambda p: p.name
)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(Result, "kinds", dict(Result.kinds))  # A page may add a kind of its own.
    names = {}
    warnings.simplefilter("ignore", mdgle.MdgleWarning)  # The pages' runs are short on purpose.
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
            continue
        for line in code.splitlines():
            assert main(line.removeprefix("mdgle ").split()) == 0
    pyplot.close("all")
    assert capsys.readouterr().out


@pytest.mark.slow
def test_the_readme_gives_a_rough_flip_from_a_short_run(monkeypatch):
    ((_, code),), found = BLOCK.findall(PAGES[0].read_text("utf-8")), []
    brief = functools.partial(mdgle.measure_rate, max_time=600, refine=False)
    monkeypatch.setattr(mdgle, "measure_rate", brief)
    warnings.simplefilter("ignore", mdgle.MdgleWarning)
    exec(code, {"print": found.append})
    assert 3.49e6 / 6 < found[0].mean_time < 3.49e6 * 6  # Three errors, of 60% each.


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.xfail(strict=True, raises=AssertionError, reason="It is four errors too fast.")
def test_the_readme_gives_the_microsecond_flip(capsys):
    ((_, code),) = BLOCK.findall(PAGES[0].read_text("utf-8"))
    warnings.filterwarnings("ignore", "Simulated as the data was made, .* a vibration may ring")
    exec(code, {})
    printed = capsys.readouterr().out
    mean, error = map(float, re.search(r"mean time +(\S+) ± (\S+) µs", printed).groups())
    assert abs(mean - 3.49) < 3 * error < 3 * 0.21 * mean
    assert 3.49 / 1.8 < mean < 3.49 * 1.8  # Transition-state theory gives 0.7, and must not pass.


def test_the_api_page_lists_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text("utf-8")
    assert [name for name in mdgle.__all__ if not re.search(rf"`{name}\b", text)] == ["__version__"]


def test_the_page_of_warnings_lists_every_code_with_its_severity():
    severities, made = {"doubt": "doubt", "caution": "warning", "note": "note"}, set()
    for path in (ROOT / "openmm_mdgle").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") in severities:
                code = node.args[0]  # A code that several modules use is a constant of its name.
                code = getattr(code, "value", None) or code.id.lower().replace("_", "-")
                made.add((code, severities[node.func.id]))
    text = (ROOT / "docs" / "warnings.md").read_text("utf-8")
    rows = re.findall(r"^\| (`.*?) \| (doubt|warning|note) \|", text, re.MULTILINE)
    listed = {(code, severity) for codes, severity in rows for code in re.findall("`(.*?)`", codes)}
    assert listed ^ made == {("declared", "doubt")}


@pytest.mark.parametrize("page", [*PAGES, *ROOT.glob("docs/*/*.md")], ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([\w/.-]+\.\w+)(?:#([\w-]+))?\)", page.read_text("utf-8")):
        assert (page.parent / name).is_file()
        if anchor:
            headings = re.findall(
                r"^#+ (.*)", (page.parent / name).read_text("utf-8"), re.MULTILINE
            )
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_advice_names_only_arguments_and_options_that_exist():
    taken = {word.partition("=")[0] for words in interface.names().values() for word in words or ()}
    taken |= {flag.split()[-1] for flag in interface.flags()} | {"--help"}
    named = set()
    for path in (ROOT / "openmm_mdgle").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Raise | ast.Assign) and path.name != "old_sentences.py":
                texts = [x.value for x in ast.walk(node) if isinstance(getattr(x, "value", 0), str)]
                advice = " ".join(text for text in texts if len(text.split()) > 3)
                named |= set(re.findall(r"(?<=[ @(])([a-z_]{2,})=(?=[ .,)}])| (--[a-z-]+)", advice))
    assert {argument or option for argument, option in named} - taken == set()
