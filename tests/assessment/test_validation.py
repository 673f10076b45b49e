import dataclasses
import html.parser
import os
import shutil
import subprocess

import numpy as np
import pytest
from matplotlib import pyplot

import openmm_mdgle as mdgle
from tests.networks import network, relative_error
from tests.systems import double_well, harmonic_model

NAMES = ["<script>document.title='hacked'</script>", r"$\frac{ & ψ_$"]


@pytest.fixture(scope="module")
def data():
    return mdgle.simulate(double_well(), 400_000, 0.01, stride=4, seed=5)


def verdicts(validation):
    return {check.name.split(",")[0]: check.verdict for check in validation.checks}


def test_the_true_model_passes_and_the_memoryless_one_does_not(data):
    validation = mdgle.validate(double_well(), data)
    assert validation.passed
    assert set(verdicts(validation).values()) <= {
        "pass",
        "holds",
        "matches",
        "Gaussian",
        "constant",
    }
    assert sum(check.name.startswith("transition time") for check in validation.checks) == 2
    assert all(
        c.memoryless_verdict == "FAIL" for c in validation.checks if c.name.startswith("MSD")
    )
    assert str(validation).startswith("The model passes.")


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_twice_or_half_the_friction_fails(data, factor):
    validation = mdgle.validate(double_well(factor), data)
    found = verdicts(validation)
    assert not validation.passed
    assert (found["MSD of x"], found["distribution of x"]) == ("FAIL", "pass")
    assert found["∫⟨F Fᵀ⟩ = (γ + ∫Γ) G_Ȧ"] == "does not hold"


def test_coarse_values_of_a_free_cv_are_judged_too():
    def model(friction):
        return mdgle.GLEModel.from_exponentials(1.0, "free", [friction], [0.1], temperature=300)

    run = mdgle.simulate(model(10.0), 500_000, 0.02, stride=50, seed=0)
    series = mdgle.Series(run.values, run.dt)
    right = mdgle.validate(model(10.0), series)
    assert (right.passed, list(verdicts(right))) == (True, ["MSD of cv0"])
    assert "too coarse" in right.notes[0]
    assert not mdgle.validate(model(20.0), series).passed
    with pytest.raises(ValueError, match="same CVs"):
        mdgle.validate(double_well(), series)


def test_the_orthogonal_force_of_a_network_has_the_kernel_as_its_correlation():
    net = network(2, seed=4)
    values, velocities = net.run(600_000, 0.02, 0)
    series = mdgle.Series(values, 0.02, velocities=velocities)
    force = mdgle.orthogonal_force(mdgle.extract(series), series, max_lag=2.0)
    assert force.values.shape[1:] == (100, 2)
    c, scale = mdgle.correlate(force, n_lags=50), np.outer(*[np.diag(net.gram)[2:] ** -0.5] * 2)
    assert (
        relative_error(c.aa[:50] * scale, net.kernel(c.lags[:50]) @ net.gram[2:, 2:] * scale) < 0.08
    )


@pytest.mark.filterwarnings("ignore:The run is too short")
def test_a_mass_that_depends_on_position_gets_a_warning():
    run = mdgle.simulate(harmonic_model(1), 200_000, 0.01, stride=2, seed=0)
    stretched = np.exp(0.4 * (run.values - 1) / run.values.std())
    series = mdgle.Series(stretched, run.dt, temperature=300)
    with pytest.warns(mdgle.MdgleWarning, match="mass depends strongly on position"):
        validation = mdgle.validate(mdgle.fit(series), series)
    assert verdicts(validation)["distribution of cv0"] == "FAIL"
    assert verdicts(validation)["F Gaussian"] == "not Gaussian"
    assert 'potential="pmf"' in validation.notes[-1]


class Page(html.parser.HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, text):
        self.text += text


@pytest.fixture(scope="module")
def report(data, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    series = mdgle.Series(
        data.values[:, :40_000], data.dt, velocities=data.velocities[:, :40_000], names=NAMES
    )
    mdgle.write_report(path, dataclasses.replace(double_well(), names=NAMES), series)
    return path


def test_the_report_is_self_contained_and_names_stay_text(report, data):
    page = Page(report.read_text("utf-8"))
    assert "script" not in page.tags
    assert all(name in page.text for name in [*NAMES, "The model passes"])
    assert len(page.sources) == 5
    assert all(source.startswith("data:image/png") for source in page.sources)
    (other := report.with_name("thesis.html")).write_text("years of work")
    with pytest.raises(FileExistsError, match="not a report"):
        mdgle.write_report(other, double_well(), data)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium on PATH")
def test_the_report_in_a_browser(report, tmp_path):
    quiet = ["gpu", "quic", "background-networking", "component-update", "sync"]
    flags = [
        "--headless",
        "--no-first-run",
        f"--user-data-dir={tmp_path}",
        *(f"--disable-{x}" for x in quiet),
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    shown = subprocess.run(
        ["chromium", *flags, "--dump-dom", report.as_uri()],
        capture_output=True,
        timeout=120,
        check=True,
    )
    dom = shown.stdout.decode()
    assert "<title>GLE model of" in dom
    assert NAMES[0] in Page(dom).text


def test_plots_take_and_return_axes(data):
    gle, model = mdgle.extract(data), harmonic_model(2)
    _, axes = pyplot.subplots(2, 2)
    returned = mdgle.plot_kernel(gle, model, axes=axes)
    assert returned[0, 1] is axes[0, 1]
    _, extracted, fitted = axes[0, 1].lines
    np.testing.assert_allclose(extracted.get_ydata(), gle.kernel(extracted.get_xdata())[:, 0, 1])
    np.testing.assert_allclose(fitted.get_ydata(), model.kernel(fitted.get_xdata())[:, 0, 1])
    assert mdgle.plot_correlations(data, "vv").shape == (2, 2)
    assert mdgle.plot_landscape(double_well()).get_xlabel() == "x"
    assert len(mdgle.plot_landscape(harmonic_model(5))) == 3
    x, energy = mdgle.plot_landscape(harmonic_model(1), highest=1e3).lines[0].get_data()
    np.testing.assert_allclose(
        energy[50:110], harmonic_model(1).potential.energy(x[50:110]), atol=0.05
    )
    with pytest.raises(ValueError, match="2 × 2 axes"):
        mdgle.plot_kernel(gle, axes=axes[0])
    pyplot.close("all")
