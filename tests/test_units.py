import pickle

import numpy as np
import pytest
from openmm import unit

import openmm_mdgle as mdgle

VALUES = np.tile([-3.0, 0.0, 3.0, 0.0], 20)


def model_in(cv_unit):
    plain = mdgle.GLEModel.from_exponentials(1.0, "free", [1.0], [1.0], temperature=300)
    return mdgle.GLEModel(plain.mass, plain.potential, 300, plain.drift, units=[cv_unit])


def test_quantities_become_nm_and_rad_and_are_labelled_so():
    series = mdgle.Series(VALUES * unit.angstrom, 2 * unit.femtosecond, units=["angstrom"])
    assert (series.units, series.values.max()) == (("nm",), pytest.approx(0.3))
    assert mdgle.first_passage_times(
        series, (-5, -1) * unit.angstrom, (1 * unit.angstrom, None)
    ).mean == pytest.approx(0.004)
    assert series.select("cv0", begin=4 * unit.femtosecond).n_frames == 78
    assert not pickle.loads(pickle.dumps(series)).values.flags.writeable
    assert mdgle.Series(VALUES * unit.degree, 1, periods=[360 * unit.degree]).periods == (
        pytest.approx(2 * np.pi),
    )
    assert mdgle.Pull(0, 10 * unit.piconewton).protocols["force"](0.0) == pytest.approx(6.02214)
    assert mdgle.simulate(
        model_in("rad"), 0, 0.01, initial=90 * unit.degree
    ).values == pytest.approx(np.pi / 2)


def test_a_quantity_never_meets_a_cv_in_another_unit():
    degrees, right = mdgle.Series(VALUES, 1.0, units=["degrees"]), 90 * unit.degree
    for call, message in [
        (lambda: mdgle.simulate(model_in("degrees"), 1, 0.01, initial=right), "plain number"),
        (
            lambda: mdgle.simulate(model_in("degrees"), 1, 0.01, drive=mdgle.Trap(0, right, 1)),
            "plain number",
        ),
        (
            lambda: mdgle.simulate(model_in("nm"), 1, 0.01, drive=mdgle.Trap(0, right, 1)),
            "unit degree",
        ),
        (lambda: mdgle.simulate(model_in(""), 1, 0.01, initial=1 * unit.picosecond), "picosecond"),
        (lambda: mdgle.first_passage_times(degrees, (None, -1), (right, None)), "plain number"),
        (lambda: mdgle.Series(VALUES * unit.degree, 1, periods=[360]), "periods with a unit"),
        (
            lambda: mdgle.correlate([degrees, mdgle.Series(VALUES, 1.0, units=["rad"])]),
            "different units",
        ),
        (lambda: mdgle.validate(model_in("rad"), degrees), "different units"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
    assert mdgle.correlate([degrees, mdgle.Series(VALUES, 1.0, units=["deg"])]).n_frames == 160


def test_temperatures_are_compared_over_all_series():
    series = [mdgle.Series(VALUES, 1.0, temperature=t) for t in (None, 300, 400)]
    assert mdgle.correlate(series[:2]).temperature == 300
    with pytest.raises(ValueError, match="300 and 400 K"):
        mdgle.correlate(series)
