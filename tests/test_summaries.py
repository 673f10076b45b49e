"""Summaries fit a terminal, and are tables in a notebook."""

import html
import re

import pytest
from hypothesis import given
from hypothesis import strategies as st

import openmm_mdgle as mdgle
from openmm_mdgle.core.text import Table
from tests.io.test_formats import RESULTS


@pytest.mark.parametrize("path", [p for p in RESULTS if p.parent.name != "1"], ids=lambda p: p.stem)
def test_a_notebook_shows_the_same_words(path):
    result = mdgle.load(path)
    page = result._repr_html_()
    assert max(map(len, str(result).splitlines())) <= 100
    assert set(html.unescape(re.sub("<.*?>", " ", page)).split()) == set(str(result).split()) - {
        "…"
    }


def test_a_matrix_is_a_table_with_a_cell_for_each_element():
    model = mdgle.GLEModel.from_exponentials(
        [[2, 1], [1, 3]], "free", [], [], temperature=300, names=["<a>", "b c"]
    )
    first = re.search("<table>.*?</table>", model._repr_html_(), re.DOTALL)[0]
    assert re.findall("<td.*?>(.*?)</td>", first) == ["&lt;a&gt;", "2", "1", "b c", "1", "3"]


@given(st.integers(1, 12), st.integers(1, 25), st.integers(1, 20))
def test_any_table_fits_and_loses_no_cell(n_columns, width, n_words):
    rows = [
        ["word " * n_words + "end", *(f"{i}{j:02}".ljust(width, "x") for j in range(n_columns))]
        for i in range(3)
    ]
    text = Table(rows).text()
    assert max(map(len, text.splitlines())) <= 96
    assert all(text.split().count(cell) == 1 for row in rows for cell in row[1:])
