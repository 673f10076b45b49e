"""Writing small tables, and reading them with all that is said."""

import warnings

import numpy as np

import openmm_mdgle as mdgle


def lines(*columns, separator=" "):
    return "".join(separator.join(map(str, row)) + "\n" for row in zip(*columns))


def walk(n, seed=0, offset=0.0):
    return np.round(offset + np.random.default_rng(seed).normal(0, 0.01, n).cumsum(), 6)


def read(folder, text, name="table", **settings):
    """The series, and the warnings as one text."""
    (folder / name).write_text(text, "utf-8")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        series = mdgle.read(folder / name, **settings)
    return series, " ".join(str(w.message) for w in caught).replace(str(folder), "")


def first_cvs(series):
    return [s.values[0, :, 0].tolist() for s in series]
