"""Tables of a free particle, as GROMACS and LAMMPS write them."""

from pathlib import Path

import numpy as np
import pytest

import openmm_mdgle as mdgle
from tests.foreign_runs import codes, heard, table
from tests.networks import KT

pytestmark = pytest.mark.usefixtures("in_tmp_path")
LAGS, D = 0.02 * np.arange(300), KT / (30 * 8)
VACF, MSD = KT / 30 * np.exp(-8 * LAGS), 2 * D * (LAGS + np.expm1(-8 * LAGS) / 8)
REAL = {"units": "angstrom", "timestep": 0.002, "time_unit": "fs"}


@pytest.mark.parametrize(
    ("top", "axes"),
    [
        ("# GROMACS\n#   gmx msd -f a.xtc -o msd.xvg", 3),
        ("# GROMACS\n#   gmx_mpi msd -f a.xtc -lateral z", 2),
        ("# GROMACS\n#   gmx msd -type z", 1),
        *(
            (f'@ s0 legend "D[ SOL] = {1000 * D:.4f} (+/- 0.1) (1e-5 cm^2/s)"', n)
            for n in (1, 2, 3)
        ),
    ],
)
def test_gmx_msd(top, axes):
    table(
        "msd.xvg",
        f'{top}\n@ title "Mean Squared Displacement"\n@ xaxis label "tau (ps)"',
        LAGS,
        axes * MSD,
    )
    c, found = heard(mdgle.read_correlations, "msd.xvg", "msd")
    assert c.msd.ravel() == pytest.approx(MSD)
    assert codes(found) == ["summed-axes"] * (axes > 1)
    assert mdgle.read_correlations("msd.xvg", "msd", axes=1).msd.ravel() == pytest.approx(
        axes * MSD
    )
    with pytest.raises(ValueError, match=r"not frames. Read it with read_correlations\(\)"):
        mdgle.read("msd.xvg")


def test_gmx_velacc_in_the_command(command):
    table(
        "vac.xvg",
        '@ title "Velocity Autocorrelation Function"\n@ xaxis label "Time (ps)"',
        LAGS,
        3 * VACF,
    )
    assert "sum over 3 axes" in command("fit vac.xvg --table vv -T 300 --modes 0 -o model.h5")
    model = mdgle.load("model.h5")
    assert (model.mass[0, 0], model.diffusion_at(0.0).item()) == pytest.approx((30, D), rel=0.01)


def test_three_axes_and_their_sum():
    each = np.outer([0.9, 1.0, 1.1], 100 * MSD)
    header = "# Time-averaged data for fix 1\n# TimeStep c_m[1] c_m[2] c_m[3] c_m[4]"
    table("msd.dat", header, 5000 + 10 * np.arange(300), *each, each.sum(axis=0))
    for columns, factor in [(None, 1), ("c_m[4]", 1), ("c_m[1]", 0.9)]:
        c, found = heard(mdgle.read_correlations, "msd.dat", "msd", columns=columns, **REAL)
        assert (c.dt, c.msd.ravel()) == (pytest.approx(0.02), pytest.approx(factor * MSD))
        assert codes(found) == ["summed-axes"] * (factor == 1)
    with pytest.raises(ValueError, match="counts steps, not time.*timestep="):
        mdgle.read_correlations("msd.dat", "msd", axes=3)
    with pytest.warns(mdgle.MdgleWarning, match="usually Å"):
        mdgle.read_correlations("msd.dat", "msd", axes=3, dt=0.02)


def correlator(outputs, counts, names="v_a*v_a"):
    lines = ["# Time-correlated data for fix 1", "# Timestep Number-of-time-windows"]
    lines.append(f"# Index TimeDelta Ncount {names}")
    for rows, count in zip(outputs, counts):
        lines.append(f"{10 * count} {len(rows)}")
        for k, row in enumerate(np.reshape(rows, (len(rows), -1))):
            lines.append(
                f"{k + 1} {10 * k} {max(count - k, 0)} {' '.join(f'{x:.8g}' for x in row)}"
            )
    Path("out.dat").write_text("\n".join(lines) + "\n12345 300\n1 0 99 0.")


@pytest.mark.parametrize("running", [False, True])
def test_the_outputs_of_ave_correlate_are_blocks(running, command):
    factors = np.array([0.9, 1.1, 1.04, 0.96])
    counts = 1 + 10**5 * (np.arange(1, 5) if running else np.ones(4, int))
    shown = np.cumsum(factors) / np.arange(1, 5) if running else factors
    correlator(np.outer([7, *shown], 1e-4 * VACF), [1, *counts])
    c = mdgle.read_correlations("out.dat", "vv", **REAL)
    assert c.vv.ravel() == pytest.approx(VACF, rel=1e-3)
    assert c.errors.vv[0, 0, 0] == pytest.approx(VACF[0] * factors.std(ddof=1) / 2, rel=0.01)
    assert "--time-unit fs for real" in command("inspect out.dat --table vv --timestep 0.002", 1)
    assert "Read it with --table" in command("inspect out.dat", 1)


def test_a_correlator_keeps_the_mean_and_has_the_later_value_second():
    decay = np.exp(-3 * LAGS)
    pairs = np.column_stack([decay, 0.3 * LAGS * decay, -0.1 * LAGS * decay, 4 * decay])
    correlator([pairs], [10**5], "v_a*v_a v_a*v_b v_b*v_a v_b*v_b")
    settings = {"dt": 0.02, "time_unit": "ps", "units": "nm"}
    assert mdgle.read_correlations("out.dat", "vv", **settings).vv[9, 1, 0] == pytest.approx(
        pairs[9, 1]
    )
    correlator([25 + decay], [10**5])
    assert mdgle.read_correlations("out.dat", "aa", **settings).aa[0].item() == pytest.approx(
        1, rel=1e-4
    )


def test_ave_correlate_long():
    picks = np.r_[0:16, 16:32:2, 32:64:4, 64:128:8, 128:257:16]
    Path("long.dat").write_text("# Time-correlated data for fix 1\n# Time v_a*v_a\n")
    for step, rows, factor in [(0, picks[:1], 3), (1000, picks, 2), (2000, picks, 1)]:
        table(
            "long.dat",
            f"# Timestep: {step}",
            1000 * LAGS[rows],
            factor * 1e-4 * VACF[rows],
            mode="a",
        )
    c = mdgle.read_correlations("long.dat", "vv", units="angstrom", time_unit="fs")
    assert c.vv.ravel() == pytest.approx(VACF[:256], abs=1e-5)
    with pytest.raises(ValueError, match="does not give its unit of time"):
        mdgle.read_correlations("long.dat", "vv")


def test_lammps_computes_in_two_dimensions_and_after_an_equilibration():
    header = "# Time-averaged data for fix 1\n# TimeStep c_m[1] c_m[2] c_m[3] c_m[4]"
    for kind, exact, scale in [("msd", MSD, 100), ("vv", VACF, 1e-4)]:
        table("t.dat", header, 5000 + 10 * np.arange(300), *np.outer([1, 1, 0, 2], scale * exact))
        c = heard(mdgle.read_correlations, "t.dat", kind, **REAL)[0]
        assert getattr(c, kind).ravel() == pytest.approx(exact)


def test_momenta_and_separate_columns_are_refused():
    table("p.xvg", '@ title "Momentum Autocorrelation Function"', LAGS, VACF)
    with pytest.raises(ValueError, match="without -m"):
        mdgle.read_correlations("p.xvg", "vv")
    table("four.dat", "t(ps) a b c d", LAGS, *np.outer([1, 1.2, 0.9, 1], MSD))
    with pytest.raises(ValueError, match="no matrix.*columns="):
        mdgle.read_correlations("four.dat", "msd")


def test_a_decimal_mark_is_checked_as_in_read(tmp_path):
    with pytest.raises(ValueError, match=r'decimal must be "\." or ","'):
        mdgle.read_correlations(tmp_path / "vacf.dat", "vv", decimal=";")
