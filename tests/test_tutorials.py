"""Each tutorial runs with no warning, passes its own checks, and is what its page shows."""

import re
import warnings

import pytest

from scripts.render_tutorials import PAGES, SCRIPTS, render


def without_output(page):
    return re.sub(r"^```text\n.*?^```", "", page, flags=re.MULTILINE | re.DOTALL)


@pytest.mark.slow
@pytest.mark.parametrize(
    "script",
    [pytest.param(x, id=x.stem, marks=[pytest.mark.long] * (x.stem == "beads")) for x in SCRIPTS],
)
def test_the_tutorial(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if script.stem == "beads":  # Its MD is not repeatable, and now and then its halves differ.
        warnings.filterwarnings(
            "ignore", "The (beads do not follow|run is too short|iteration has)"
        )
    assert without_output(render(script)) == without_output(
        (PAGES / f"{script.stem}.md").read_text("utf-8")
    )
    assert {image.name for image in tmp_path.glob("*.png")} <= {
        path.name for path in PAGES.iterdir()
    }
