"""Correlations and kernels that came as tables, against the exact ones of linear networks."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import trapezoid

import openmm_mdgle as mdgle
from openmm_mdgle.cli import main
from tests.networks import KT, network, relative_error

DT = 0.01
T, SHOWN = DT * np.arange(4000), DT * np.arange(200)


def tables(net, times=T):
    c, d = net.correlation(times), net.d
    aa = c[:, :d, :d]
    return {"aa": aa, "vv": c[:, d:, d:], "msd": 2 * aa[0] - aa - aa.swapaxes(1, 2)}


def miss(net, kernel):
    scale = np.sqrt(np.diag(net.gram))[net.d :]
    return relative_error(
        kernel(SHOWN) * scale / scale[:, None], net.kernel(SHOWN) * scale / scale[:, None]
    )


@pytest.mark.parametrize("kinds", ["aa", "vv", "msd", "aa vv", "msd vv"])
@pytest.mark.parametrize("net", [network(1), network(2, direct=1.0)], ids=["d=1", "d=2"])
def test_extract_from_exact_tables(net, kinds):
    known = {kind: table.squeeze() for kind, table in tables(net).items() if kind in kinds}
    gle = mdgle.extract(c := mdgle.Correlations.from_table(DT, **known))
    assert miss(net, gle.kernel) < 0.01
    assert gle.stiffness == pytest.approx(net.stiffness, rel=0.01)
    assert gle.total_friction == pytest.approx(net.total_friction, rel=0.03)
    assert np.isnan([gle.errors.kernel(0.1), c.errors.aa[0]]).all()
    assert all("no error bars" in " ".join(str(x).split()) for x in (c, gle))


def test_a_magnetic_field_shows_in_the_tables():
    net = network(2, field=3.0)
    for kind in ("aa", "vv"):
        gle = mdgle.extract(mdgle.Correlations.from_table(T, **{kind: tables(net)[kind]}))
        assert gle.friction[[0, 1], [1, 0]] == pytest.approx(net.friction[[0, 1], [1, 0]], rel=0.02)


@pytest.mark.parametrize("kind", ["vv", "msd"])
def test_a_free_particle(kind):
    t, w = T[:1000], np.sqrt(40 - 6.25)  # The kernel is 40 exp(−5t), and the mass 2.
    vv = KT / 2 * np.exp(-2.5 * t) * (np.cos(w * t) + 2.5 / w * np.sin(w * t))
    pole = -2.5 + 1j * w
    msd = (KT * (1 - 2.5j / w) * (np.expm1(pole * t) - pole * t) / pole**2).real
    c = mdgle.Correlations.from_table(DT, **{kind: {"vv": vv, "msd": msd}[kind]}, temperature=300)
    gle, model = mdgle.extract(c), mdgle.fit(c)
    for found in (gle, model):
        assert relative_error(found.kernel(SHOWN).ravel(), 40 * np.exp(-5 * SHOWN)) < 0.01
    assert (gle.free, model.mass[0, 0]) == (("cv0",), pytest.approx(2, rel=0.01))
    assert "no error bars" in " ".join(str(model).split())
    assert "±" not in str(model) + str(gle)


def test_fit_from_an_exact_table():
    net = network(2)
    model = mdgle.fit(mdgle.Correlations.from_table(DT, aa=tables(net)["aa"]), temperature=300)
    assert miss(net, model.kernel) < 0.03
    with pytest.raises(ValueError, match="no sample"):
        model.error_of(lambda m: m.mass)


def test_measured_tables_with_and_without_blocks():
    net = network(1)
    runs = [
        mdgle.Series(x, DT, velocities=v) for x, v in (net.run(30_000, DT, k) for k in range(16))
    ]
    found = [mdgle.correlate(run, n_lags=1000) for run in runs]
    known = {
        kind: np.array([getattr(c, kind)[:1000, 0, 0] for c in found]) for kind in ("aa", "vv")
    }
    c = mdgle.Correlations.from_table(DT, **known, blocks=True, temperature=300)
    for estimate in (mdgle.extract(c), mdgle.fit(c)):
        error = estimate.errors.total_friction
        assert (
            abs(estimate.total_friction - net.total_friction) < 3 * error < 0.3 * net.total_friction
        )
    pooled = mdgle.Correlations.from_table(DT, **{k: x.mean(axis=0) for k, x in known.items()})
    assert mdgle.fit(pooled, temperature=300).total_friction == pytest.approx(
        net.total_friction, rel=0.15
    )
    assert mdgle.extract(pooled).total_friction == pytest.approx(net.total_friction, rel=0.15)


GOOD = tables(network(2), T[:100])


@pytest.mark.parametrize(
    ("dt", "known", "words"),
    [
        (DT, {}, "Give a table"),
        (DT, {"aa": GOOD["aa"][:, 0]}, "must have the shape"),
        (DT, {"aa": GOOD["aa"].T}, "must have the shape"),
        (DT, {"aa": GOOD["aa"], "vv": GOOD["vv"][:50]}, "differ in shape"),
        (DT, {"aa": GOOD["aa"] * [[1, 1.5], [1, 1]]}, "symmetric"),
        (DT, {"aa": -GOOD["aa"]}, "must be positive"),
        (DT, {"aa": GOOD["msd"][1:]}, "larger at the lag"),
        (DT, {"msd": GOOD["msd"][1:]}, "put a 0 in front"),
        (DT, {"aa": GOOD["aa"] * np.nan}, "aa"),
        (-DT, {"aa": GOOD["aa"]}, "positive"),
        (T[:100] ** 2, {"aa": GOOD["aa"]}, "evenly spaced"),
        (T[:99], {"aa": GOOD["aa"]}, "100 rows"),
        (10 * DT, GOOD, "dt is the spacing"),
    ],
)
def test_tables_that_cannot_be_right(dt, known, words):
    with pytest.raises(ValueError, match=words):
        mdgle.Correlations.from_table(dt, **known)


def embedded(kernel, t=T[:1000], **options):
    return mdgle.GLEModel.from_kernel(18.0, "free", t, kernel, temperature=300, **options)


@pytest.mark.parametrize(
    "kernel",
    [
        lambda t: 90 * np.exp(-2 * t) * np.cos(12 * t) + 30 * np.exp(-9 * t) + 2 * np.exp(-t),
        lambda t: np.exp(-3 * t) * (np.cos(40 * t) + np.cos(9 * t) + np.sin(9 * t) / 3),
        lambda t: np.exp(-((t / 0.3) ** 2)),
        lambda t: np.exp(-((t / 0.5) ** 2)) * np.cos(8 * t) + np.exp(-((t / 0.05) ** 2)),
        lambda t: 1 / (1 + 20 * t) ** 2.5,
    ],
    ids=["oscillating", "two frequencies", "Gaussian", "ringing Gaussian", "power law"],
)
def test_a_kernel_is_embedded(kernel):
    t = np.append(0, np.geomspace(0.002, 10, 900))
    model, fine = embedded(kernel(t), t), np.linspace(0, 10, 3001)
    assert relative_error(model.kernel(fine).ravel(), kernel(fine)) < 0.03
    assert model.total_friction[0, 0] == pytest.approx(trapezoid(kernel(fine), fine), rel=0.03)
    assert model.n_auxiliary <= 10


@settings(max_examples=8)
@given(st.floats(1, 10), st.floats(0, 60), st.floats(-1, 1), st.floats(-6, 6))
def test_any_one_bath_oscillator_is_found(rate, frequency, phase, size):
    t = T[:1000]
    kernel = (
        10**size
        * np.exp(-rate * t)
        * (np.cos(frequency * t) + 0.5 * phase * rate * t * np.sinc(frequency * t / np.pi))
    )
    assert relative_error(embedded(kernel).kernel(t).ravel(), kernel) < 0.01


def test_a_matrix_kernel_is_embedded():
    net = network(2, direct=1.0)
    model = mdgle.GLEModel.from_kernel(
        net.mass,
        "free",
        T[:800],
        net.kernel(T[:800]),
        temperature=300,
        instantaneous=net.mass @ net.friction,
    )
    assert miss(net, model.kernel) < 0.01
    assert model.total_friction == pytest.approx(net.total_friction, rel=0.02)


def test_kernels_that_no_bath_has():
    t = T[:1000]
    dip = 10 * np.exp(-20 * t) - 4 * np.exp(-t) * np.cos(15 * t)
    for kernel, frequency in [(dip, "15"), (2 * np.exp(-4 * t) - np.exp(-t), "0 ")]:
        with pytest.raises(ValueError, match=f"No thermal bath.*frequency {frequency}"):
            embedded(kernel)
    for kernel, times, words in [(dip[:-1], t, "must have the shape"), (dip, t + 1, "start at 0")]:
        with pytest.raises(ValueError, match=words):
            embedded(kernel, times)
    wide = np.append(0, np.geomspace(1e-4, 1e4, 200))
    with pytest.raises(ValueError, match="so many time scales"):
        embedded(np.exp(-100 * wide), wide)
    with pytest.raises(ValueError, match="must be symmetric"):
        embedded(np.exp(-t)[:, None, None] * [[1, 0.5], [0, 1]])
    with pytest.warns(mdgle.MdgleWarning, match="has not decayed"):
        embedded(np.exp(-t / 5))
    noisy = np.exp(-3 * t) + np.random.default_rng(0).normal(0, 0.002, len(t))
    assert embedded(noisy).total_friction == pytest.approx(1 / 3, rel=0.03)


def test_tables_in_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    net = network(1)
    np.savetxt(
        "vacf.dat", np.column_stack([1000 * T, tables(net)["vv"].ravel() / 1e6]), header="t vv"
    )
    assert (
        main(
            [
                "fit",
                "vacf.dat",
                "--table",
                "vv",
                "--time-unit",
                "fs",
                "-T",
                "300",
                "-o",
                "fitted.h5",
            ]
        )
        == 0
    )
    assert main(["inspect", "vacf.dat", "--table", "vv", "--time-unit", "fs"]) == 0
    assert "no error bars" in " ".join(capsys.readouterr().out.split())
    np.savetxt("kernel.csv", np.column_stack([T, net.kernel(T).ravel()]), delimiter=",")
    assert (
        main(
            [
                "embed",
                "kernel.csv",
                "--mass",
                "2",
                "--spring",
                "30",
                "-T",
                "300",
                "-o",
                "embedded.h5",
            ]
        )
        == 0
    )
    for name in ("fitted.h5", "embedded.h5"):
        assert miss(net, mdgle.load(name).kernel) < 0.03
    assert mdgle.load("embedded.h5").stiffness == pytest.approx(15)


@pytest.mark.parametrize(
    ("heading", "factor", "said"),
    [("kernel (ps^-2)", 1, ""), ("kernel [1/fs²]", 1e-6, ""), ("kernel", 1e-6, "per fs too")],
)
def test_a_tables_heading_gives_its_units(heading, factor, said, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    rows = np.column_stack([1000 * T[:500], factor * 12 * np.exp(-4 * T[:500])])
    np.savetxt(
        "k.csv", rows, delimiter=",", header=f"time (fs),{heading}", comments="", encoding="utf-8"
    )
    assert main(["embed", "k.csv", "--mass", "18", "-T", "300"]) == 0
    assert mdgle.load("k-model.h5").total_friction == pytest.approx(3, rel=0.01)
    message = " ".join(capsys.readouterr().err.split())
    assert said in message if said else not message
