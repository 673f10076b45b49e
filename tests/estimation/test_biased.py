"""Landscapes, models and rates from biased runs of known models."""

import numpy as np
import openmm
import pytest
from openmm import app
from scipy.integrate import trapezoid

import openmm_mdgle as mdgle
from tests import membrane
from tests.membrane import CENTERS, SPRING, bare
from tests.networks import KT
from tests.systems import double_well, double_well_energy, simulation_of

KJ_MOL = 1.0 * openmm.unit.kilojoule_per_mole
Z = np.linspace(-1.2, 1.2, 25)
ACROSS = (None, -0.9), (0.9, None)


@pytest.fixture(scope="module")
def windows():
    return membrane.windows(0, 40_000)


@pytest.fixture(scope="module")
def model(windows):
    return mdgle.fit(windows, potential="pmf")


def misses(landscape, exact):
    """In kT, with the level left out."""
    difference = (landscape.energy(Z) - exact) / KT
    return np.abs(difference - difference.mean())


def test_the_landscape_the_diffusion_and_the_permeability(model):
    assert misses(model.potential, membrane.energy(Z)).max() < 0.25
    ratio = model.diffusion_at(Z).ravel() * membrane.friction(Z) / KT
    assert np.abs(ratio - 1).max() < 0.15
    assert np.all(
        np.abs(np.log(ratio)) < 3.5 * model.error_of(lambda m: np.log(m.diffusion_at(Z).ravel()))
    )
    z = np.linspace(-1.2, 1.2, 999)
    exact = 1 / trapezoid(
        np.exp((membrane.energy(z) - membrane.energy(1.2)) / KT) * membrane.friction(z) / KT, z
    )
    found = mdgle.permeability(model, -1.2, 1.2)
    assert abs(found.value - exact) < min(0.35 * exact, 3 * found.error)
    assert any("stiffer than the landscape" in note for note in model.fit_report.notes)


def test_the_landscape_is_pymbars(windows):
    pymbar = pytest.importorskip("pymbar")
    short = [series.select(begin=1800) for series in windows]
    z = np.concatenate([series.values.ravel() for series in short])
    sizes = [series.n_frames for series in short]
    weights = pymbar.MBAR(
        SPRING / 2 * (z - CENTERS[:, None]) ** 2 / KT, sizes, solver_protocol="robust"
    )
    logarithms = weights.Log_W_nk[:, 10] + SPRING / 2 * z**2 / KT
    counts, edges = np.histogram(z, 48, (-1.2, 1.2), weights=np.exp(logarithms - logarithms.max()))
    fine = np.linspace(edges[:-1], edges[1:], 41)
    ours = trapezoid(np.exp(-mdgle.free_energy(short).energy(fine) / KT), axis=0)
    difference = np.log(ours / counts)
    assert np.abs(difference - difference.mean()).max() < 0.12


@pytest.mark.filterwarnings("ignore:The runs are too short")
@pytest.mark.slow
def test_the_errors_of_the_landscape_and_the_rate_over_twenty_seeds():
    truth = mdgle.rate(membrane.membrane(), *ACROSS, seed=0)
    of_landscape, of_diffusion, of_rate = [], [], []
    for seed in range(20):
        runs = membrane.windows(seed + 1, 5000)
        model = mdgle.fit(runs, potential="pmf")

        def levels(m):
            return m.potential.energy(Z) - m.potential.energy(Z).mean()

        exact = membrane.energy(Z) - membrane.energy(Z).mean()
        of_landscape.append((levels(model) - exact) / model.error_of(levels))
        misses = np.log(model.diffusion_at(Z).ravel() * membrane.friction(Z) / KT)
        of_diffusion.append(misses / model.error_of(lambda m: np.log(m.diffusion_at(Z).ravel())))
        found = mdgle.rate(model, *ACROSS, seed=0, precision=0.05)
        of_rate.append(
            (found.mean_time - truth.mean_time) / np.hypot(found.model_error, found.error)
        )
    print([np.sqrt(np.mean(np.square(x))) for x in (of_landscape, of_diffusion, of_rate)])
    assert 0.7 < np.sqrt(np.mean(np.square(of_diffusion))) < 1.5
    assert 0.7 < np.sqrt(np.mean(np.square(of_landscape))) < 1.5
    assert 0.7 < np.sqrt(np.mean(np.square(of_rate))) < 1.5


def test_validation_goes_window_by_window(model, windows, tmp_path):
    short = [series.select(begin=1500) for series in windows[8:13]]
    validation = mdgle.validate(model, short)
    assert validation.passed
    assert [check.name for check in validation.checks[:2]] == [
        "distribution, z = -0.26",
        "MSD, z = -0.26",
    ]
    with pytest.raises(ValueError, match="Leave regions= out"):
        mdgle.validate(model, short, regions=[((None, -0.2), (0.2, None))])
    even = model.scaled_along("z", Z, friction=150 / membrane.friction(Z))
    assert "MSD, z = 0" in [check.name for check in mdgle.validate(even, short).failures]
    mdgle.write_report(tmp_path / "report.html", model, short, validation=validation)
    assert "More sampling would help most" in (tmp_path / "report.html").read_text("utf-8")


@pytest.mark.filterwarnings("ignore:The runs are too short")
@pytest.mark.slow
def test_sampling_where_the_rate_asks_for_it_lowers_its_error_most(windows):
    def found_with(longer):
        runs = [run.select(begin=1000 if k in longer else 1900) for k, run in enumerate(windows)]
        model = mdgle.fit(runs, potential="pmf", n_modes=1, refine=False, max_lag=1.0)
        return mdgle.rate(model, *ACROSS, seed=0, precision=0.1)

    found = found_with(())
    order = np.argsort(-found.shares)
    assert f"windows with z = {CENTERS[order[0]]:.3g} " in found.notes[-1]
    assert found.shares.sum() == pytest.approx(1)
    best, others = (found_with(part) for part in (order[:3], order[10:]))
    assert best.model_error / best.mean_time < 0.8 * others.model_error / others.mean_time


@pytest.mark.slow
def test_a_bias_on_one_of_two_cvs_and_a_plain_run_that_keeps_to_its_well():
    truth = double_well()
    runs = [
        mdgle.simulate(truth, 40_000, 0.01, stride=3, drive=mdgle.Trap("x", center, 60), seed=k)
        for k, center in enumerate(np.linspace(-1.2, 1.2, 7))
    ]
    plain = mdgle.simulate(truth, 300, 0.01, stride=3, n_walkers=1, initial=[-1, -4], seed=0)
    model = mdgle.fit([*runs, plain], potential="pmf", n_modes=4, refine=False)
    points = np.array([[-1.0, -4], [0, 0], [0, 5], [1, 4]])

    def levels(m):
        return m.potential.energy(points)[1:] - m.potential.energy(points)[0]

    exact = double_well_energy(*points.T)
    assert np.all(np.abs(levels(model) - exact[1:] + exact[0]) < 3.5 * model.error_of(levels))
    scale = np.sqrt(np.outer(*2 * [np.diag(truth.friction_coefficient)]))
    miss = np.abs(model.friction_coefficient - truth.friction_coefficient)
    assert np.all(
        miss < np.minimum(3.5 * model.error_of(lambda m: m.friction_coefficient), scale / 5)
    )
    found, true = (
        mdgle.rate(m, {"x": (None, -1)}, {"x": (1, None)}, seed=0, precision=0.04)
        for m in (model, truth)
    )
    assert abs(found.mean_time - true.mean_time) < 3 * np.hypot(found.model_error, true.error)


def declared(windows, springs=1.0, centers=CENTERS):
    return [
        bare(series.select(begin=1700)).with_bias(mdgle.Trap("z", center, SPRING * springs))
        for series, center in zip(windows, centers)
    ]


@pytest.mark.parametrize(
    ("wrong", "words"),
    [
        ({"springs": 0.5}, "half=False"),
        ({"springs": 1 / 4.184}, "kcal/mol"),
        ({"springs": 100}, "per nm²"),
        ({"centers": 10 * CENTERS}, "contradict"),
        ({"centers": CENTERS[::-1]}, "do not lie as their centres say"),
    ],
)
def test_springs_that_the_frames_contradict(windows, wrong, words):
    with pytest.raises(ValueError, match=words):
        mdgle.free_energy(declared(windows, **wrong))


@pytest.mark.parametrize("k", [0, 3, len(CENTERS) // 2])
def test_a_window_whose_spring_was_forgotten(windows, k):
    runs = declared(windows)
    runs[k] = runs[k].without_drive()
    with pytest.warns(mdgle.MdgleWarning, match="If it is a window, give it its spring"):
        mdgle.free_energy(runs)


def test_windows_that_do_not_overlap(windows):
    runs = declared(windows)
    with pytest.raises(ValueError, match=r"do not overlap near z = -?0\.0.*Add a window"):
        mdgle.free_energy(runs[:8] + runs[13:])


def test_what_cannot_be_undone(windows):
    both = mdgle.Series(
        np.tile(windows[0].values[:, :999], 2), 0.05, names=["z", "w"], temperature=300
    )
    with pytest.raises(ValueError, match="'q', which is not among the CVs"):
        both.with_bias(mdgle.Trap("q", 0, 1))
    with pytest.raises(ValueError, match="'z', which is not among the CVs"):
        mdgle.free_energy(both.with_bias(mdgle.Trap("z", 0, 1)).select("w"))
    with pytest.raises(ValueError, match="changes with time.*pull_profile"):
        both.with_bias(mdgle.Trap("z", lambda t: t, 1))
    with pytest.raises(ValueError, match='only potential="pmf"'):
        mdgle.fit(declared(windows))
    with pytest.warns(mdgle.MdgleWarning, match="sampled under a bias"):
        mdgle.first_passage_times(declared(windows)[10], (None, -0.05), (0.05, None))


def test_a_pull_and_a_potential_are_undone_and_a_far_start_is_left_out():
    truth, x = mdgle.double_well(4), np.linspace(-2, 2, 41)
    flattening = mdgle.TabulatedPotential([x], -3 * KT * (x**2 - 1) ** 2)
    low = mdgle.simulate(
        mdgle.double_well(1), 10_000, 0.02, n_walkers=32, drive=mdgle.Pull("x", 1.0), seed=0
    )
    far = mdgle.simulate(
        truth, 1000, 0.02, n_walkers=32, initial=[-1.5], drive=mdgle.Trap("x", 1.0, 80), seed=0
    )
    landscape = mdgle.free_energy([low.select(begin=20).with_bias(flattening), far])
    points = np.array([-1.0, 0, 0.5])
    found = landscape.energy(points) - landscape.energy(1.0) - truth.potential.energy(points)
    assert np.all(np.abs(found) < 3 * landscape.error(points, 1.0))
    assert landscape.error(points, 1.0).max() < 0.1 * KT


@pytest.fixture(scope="module")
def metadynamics(tmp_path_factory):
    """OpenMM's own, on a particle with a barrier of 7 kT along y and a friction of 10 per ps."""
    system, well = openmm.System(), openmm.CustomExternalForce(f"{7 * KT}*(y^2-1)^2 + 50*(x^2+z^2)")
    along = openmm.CustomExternalForce("y")
    for force in (well, along):
        force.addParticle(0)
    system.addParticle(1.0)
    system.addForce(well)
    bias = app.Metadynamics(system, [app.BiasVariable(along, -2.2, 2.2, 0.15)], 300, 6, 1.0, 100)
    simulation = simulation_of(system, openmm.LangevinMiddleIntegrator(300, 10, 0.01), [[0, -1, 0]])
    path = tmp_path_factory.mktemp("metadynamics") / "run.h5"
    with (
        pytest.warns(mdgle.MdgleWarning, match="with_bias"),
        mdgle.CVReporter(
            path, 4, [mdgle.Position(0, axis, name=axis) for axis in "xy"]
        ) as reporter,
    ):
        simulation.reporters.append(reporter)
        bias.step(simulation, 200_000)
    return mdgle.load(path), bias


def assert_is_the_double_well(landscape):
    points = np.array([0.0, 1.0])
    found = landscape.energy(points) - landscape.energy(-1.0) - [7 * KT, 0]
    errors = landscape.error(points, -1.0)
    assert np.all(np.abs(found) < 3 * errors)
    assert errors.max() < 0.35 * KT


@pytest.mark.filterwarnings("ignore:The thermostat's friction")
def test_openmms_metadynamics(metadynamics):
    run, bias = metadynamics
    biased = run.with_bias(bias).select("y")  # Which CV it acted on is found from the frames.
    (hills,) = biased.bias
    grid = np.linspace(-2.2, 2.2, bias.variables[0].gridWidth)
    assert hills.energy(grid) == pytest.approx(-5 / 6 * np.array(bias.getFreeEnergy()), abs=0.4)
    model = mdgle.fit(biased, potential="pmf")
    plain = mdgle.double_well(7, friction=10, memory=1e-4)
    found, true = (
        mdgle.rate(m, (None, -1), (1, None), seed=0, precision=0.03) for m in (model, plain)
    )
    assert abs(found.mean_time - true.mean_time) < min(3 * found.model_error, 0.3 * true.mean_time)
    late = run.select("y", begin=300).with_bias(bias)  # Too little to lay the hills down again.
    assert not isinstance(late.bias[0], mdgle.Hills)
    assert_is_the_double_well(mdgle.free_energy(late))


def write_plumed(folder, run, hills, count):
    rows = np.column_stack(
        [hills.times, hills.centers, hills.widths[:, 0], hills.heights * 6 / 5, 0 * hills.times + 6]
    )
    np.savetxt(
        folder / "HILLS",
        rows[:count],
        "%.6f",
        header="FIELDS time y sigma_y height biasf",
        comments="#! ",
    )
    times, values = run.times[: 25 * count], run.values[0, : 25 * count]
    felt = [
        hills.energy(y, t[0]) for t, y in zip(times.reshape(-1, 25), values[:, 1].reshape(-1, 25))
    ]
    rows = np.column_stack([times, values, np.concatenate(felt)])
    np.savetxt(folder / "COLVAR", rows, "%.6f", header="FIELDS time x y metad.bias", comments="#! ")


def test_plumeds_hills_and_its_printed_bias(metadynamics, tmp_path):
    run, bias = metadynamics
    write_plumed(tmp_path, run, run.with_bias(bias).bias[0], 1200)
    with pytest.warns(mdgle.MdgleWarning, match="with_bias"):
        (frames,) = mdgle.read(tmp_path / "COLVAR", columns="y")
    (printed,) = mdgle.read(tmp_path / "COLVAR", bias="metad.bias")
    assert printed.bias[0].cvs == ("y",)
    for biased in (frames.with_bias(mdgle.read_hills(tmp_path / "HILLS")), printed.select("y")):
        assert_is_the_double_well(mdgle.free_energy(biased, temperature=300))
    with pytest.raises(ValueError, match="would now count twice"):
        printed.with_bias(mdgle.read_hills(tmp_path / "HILLS"))
    with pytest.raises(ValueError, match="a CV that was not read"):
        mdgle.read(tmp_path / "COLVAR", columns="x", bias="metad.bias")


def test_hills_in_another_unit_or_without_those_of_other_walkers(metadynamics, tmp_path):
    run, bias = metadynamics
    write_plumed(tmp_path, run, run.with_bias(bias).bias[0], 1200)
    frames = mdgle.Series(run.values[0, :30_000, 1], run.dt, names=["y"], temperature=300)
    header, *rows = (tmp_path / "HILLS").read_text().splitlines(keepends=True)
    for k in range(3):
        (tmp_path / f"HILLS.{k}").write_text("".join([header, *rows[k::3]]))
    walkers = [mdgle.read_hills(tmp_path / f"HILLS.{k}") for k in range(3)]
    assert_is_the_double_well(mdgle.free_energy(frames.with_bias(walkers)))
    with pytest.warns(mdgle.MdgleWarning, match="HILLS of all walkers"):
        mdgle.free_energy(frames.with_bias(walkers[0]))
    for read_as, remedy in [("kcal/mol", "kJ/mol"), (KJ_MOL / 4.184, "kcal/mol")]:
        hills = mdgle.read_hills(tmp_path / "HILLS", energy_unit=read_as)
        with pytest.raises(ValueError, match=f'energy_unit="{remedy}"'):
            mdgle.free_energy(frames.with_bias(hills))


def test_a_bias_that_still_grows(metadynamics, tmp_path):
    run, bias = metadynamics
    write_plumed(tmp_path, run, run.with_bias(bias).bias[0], 30)
    early = mdgle.Series(run.values[0, :750, 1], run.dt, names=["y"], temperature=300)
    with pytest.warns(mdgle.MdgleWarning, match="still grows.*as high as its first"):
        mdgle.free_energy(early.with_bias(mdgle.read_hills(tmp_path / "HILLS")))


def test_windows_that_start_far_off_and_ring():
    truth, centers = mdgle.double_well(8), np.linspace(-1.2, 1.2, 13)
    runs = [
        mdgle.simulate(
            truth, 40_000, 0.005, stride=4, initial=[0], drive=mdgle.Trap("x", c, 250), seed=100 + k
        )
        for k, c in enumerate(centers)
    ]
    with pytest.warns(mdgle.MdgleWarning, match="windows ring.*softer springs"):
        model = mdgle.fit(runs, potential="pmf", refine=False)
    assert not model.fit_report.long_enough
    found, true = (
        mdgle.rate(m, (None, -1), (1, None), seed=0, precision=0.1) for m in (model, truth)
    )
    assert found.barrier == pytest.approx(8, abs=0.6)
    assert abs(found.mean_time - true.mean_time) < 3 * np.hypot(found.model_error, true.error)
    with pytest.raises(ValueError, match='only potential="pmf"'):
        mdgle.fit(runs)
