"""Windows, hills and printed biases, in each program's own conventions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import openmm_mdgle as mdgle
from openmm_mdgle.cli import main
from tests import membrane

STEPS = np.arange(200)
WOBBLE = np.sin(0.3 * STEPS) + 0.3 * np.cos(1.7 * STEPS)
GROMACS = '@ title "Pull COM"\n@ xaxis label "Time (ps)"\n@ yaxis label "Position (deg)"'


def write(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), "%.8g", header=header, comments="")
    return path


@pytest.mark.parametrize(
    ("header", "numbers", "settings", "center", "spring"),
    [
        ("#! FIELDS time d", "2 500", {"energy_unit": "kJ/mol"}, 2, 500),
        (
            GROMACS,
            "2 500",
            {"energy_unit": "kJ/mol", "spring_per": "radian"},
            2,
            500 * np.radians(1) ** 2,
        ),
        (
            GROMACS,
            "2 500",
            {"energy_unit": "kJ/mol", "spring_per": "rad", "units": "degree"},
            np.radians(2),
            500,
        ),
        (
            "# step r",
            "2 5",
            {"energy_unit": "kcal/mol", "timestep": 0.002, "units": "angstrom"},
            0.2,
            2092,
        ),
        (
            "# step r",
            "2 5",
            {"energy_unit": "kcal/mol", "timestep": 0.002, "spring_per": 0.5},
            2,
            83.68,
        ),
        ("time(ps) r", "2 5 10 310", {"energy_unit": "kcal/mol", "half": False}, 2, 41.84),
    ],
    ids=["PLUMED", "GROMACS angle", "in rad", "NAMD", "Colvars width", "Amber"],
)
def test_each_programs_windows(tmp_path, header, numbers, settings, center, spring):
    write(tmp_path / "window 0.dat", header, STEPS, 2 + 0.1 * WOBBLE)
    (tmp_path / "meta.txt").write_bytes(
        f"\ufeff# windows\r\n\r\nwindow 0.dat\t{numbers}\r\n".encode()
    )
    (window,) = mdgle.read_windows(tmp_path, **settings)
    assert (window.bias[0].center, window.bias[0].spring) == pytest.approx((center, spring))
    assert window.temperature == (310 if "310" in numbers else None)


def test_windows_in_two_cvs_and_in_the_second(tmp_path):
    for k in range(3):
        write(
            tmp_path / f"w{k}",
            "#! FIELDS time a b r.bias",
            STEPS,
            k + 0.1 * WOBBLE,
            9 * k + WOBBLE,
            WOBBLE**2,
        )
    for line, cvs in [("w{0} {0} {1} 300 200", ["a", "b"]), ("w{0} {1} 200", ["b"])]:
        (tmp_path / "meta").write_text("\n".join(line.format(k, 9 * k) for k in range(3)))
        last = mdgle.read_windows(tmp_path / "meta", energy_unit="kJ/mol")[-1]
        assert [term.cvs[0] for term in last.bias] == cvs
        assert (last.bias[-1].center, last.bias[-1].spring) == (18, 200)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("w0 1", "line 1.*a centre and a spring"),
        ("\nother 1 2", "line 2.*no window"),
        ("w0 1 -2", "negative"),
        ("w0 1 2\nw0 2 2", "twice"),
        ("# none", "no windows"),
    ],
)
def test_bad_metadata(tmp_path, text, words):
    write(tmp_path / "w0", "#! FIELDS time a", STEPS, WOBBLE)
    (tmp_path / "meta").write_text(text)
    with pytest.raises((ValueError, FileNotFoundError), match=words):
        mdgle.read_windows(tmp_path / "meta", energy_unit="kJ/mol")


@given(st.floats(-3.1, 3.1), st.floats(1, 1e4))
def test_a_printed_restraint_is_recognised(tmp_path_factory, center, spring):
    angle = (center + 0.2 * WOBBLE + np.pi) % (2 * np.pi) - np.pi
    header = "#! FIELDS time d phi r.bias\n#! SET min_phi -pi\n#! SET max_phi pi"
    columns = STEPS, np.cos(STEPS), angle, spring / 2 * (0.2 * WOBBLE) ** 2
    path = write(tmp_path_factory.getbasetemp() / "COLVAR", header, *columns)
    ((term,),) = (series.bias for series in mdgle.read(path, bias="r.bias", energy_unit="kcal/mol"))
    assert (term.cvs, term.spring) == (("phi",), pytest.approx(4.184 * spring, rel=1e-4))
    assert np.cos(term.center - center) == pytest.approx(1)


def test_the_unit_of_a_colvars_energy_is_asked_for(tmp_path):
    path = write(tmp_path / "a.colvars.traj", "# step r E_harmonic1", STEPS, WOBBLE, WOBBLE**2)
    with pytest.warns(mdgle.MdgleWarning, match="In NAMD it is in kcal/mol"):
        mdgle.read(path, timestep=0.002, bias="E_harmonic1")


@pytest.mark.parametrize("kernel", ["gaussian", "stretched-gaussian"])
@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize("factor", [-1, 1, 8])
def test_hills_against_the_direct_sum(tmp_path, kernel, adaptive, factor):
    rng = np.random.default_rng(0)
    centers, heights = rng.uniform([-np.pi, 0], [np.pi, 20], (90, 2)), rng.random(90)
    root = np.array([[0.4, 0], [1.2 if adaptive else 0, 2.0]])
    sigmas = {"a_a": 0.4, "b_b": 2.0, "b_a": 1.2} if adaptive else {"a": 0.4, "b": 2.0}
    header = f"#! FIELDS time a b {' '.join(f'sigma_{name}' for name in sigmas)} height biasf\n"
    header += f"#! SET multivariate {str(adaptive).lower()}\n#! SET kerneltype {kernel}\n#! SET min_a -pi\n#! SET max_a pi"
    written = heights * (factor / (factor - 1) if factor > 1 else 1)
    rows = np.column_stack(
        [
            np.arange(90) % 50,
            centers,
            np.tile([*sigmas.values()], (90, 1)),
            written,
            np.full(90, factor),
        ]
    )
    text = "".join(
        write(tmp_path / "part", header, part).read_text() for part in np.split(rows, [50])
    )
    (tmp_path / "HILLS").write_text(text)  # With a restart whose times repeat.
    points = rng.uniform([-np.pi, 0], [np.pi, 20], (300, 2))
    offsets = points[:, None] - centers
    offsets[..., 0] = (offsets[..., 0] + np.pi) % (2 * np.pi) - np.pi
    halves = np.einsum("phi,ij,phj->ph", offsets, np.linalg.inv(root @ root.T), offsets) / 2
    shapes = (
        np.exp(-halves) if kernel == "gaussian" else 1.0019341880 * np.exp(-halves) - 0.0019341880
    )
    exact = np.where(halves < 6.25, shapes, 0) @ heights
    assert mdgle.read_hills(tmp_path / "HILLS").energy(points) == pytest.approx(exact, abs=1e-5)


def test_files_that_are_no_hills_and_hills_of_other_cvs(tmp_path):
    with pytest.raises(mdgle.FileFormatError, match="not a HILLS file"):
        mdgle.read_hills(write(tmp_path / "COLVAR", "#! FIELDS time a", STEPS, WOBBLE))
    path = write(
        tmp_path / "HILLS",
        "#! FIELDS time a sigma_a height biasf",
        STEPS,
        50 + WOBBLE,
        *np.ones((3, 200)),
    )
    for name, words in [("b", "'a', which is not among the CVs"), ("a", "far from the frames")]:
        with pytest.raises(ValueError, match=words):
            mdgle.Series(5 + WOBBLE / 10, 1.0, names=[name]).with_bias(mdgle.read_hills(path))


def test_a_bias_survives_select_save_and_merge(tmp_path):
    x = np.linspace(-2, 2, 9)
    path = write(
        tmp_path / "HILLS",
        "#! FIELDS time a sigma_a height biasf",
        STEPS,
        WOBBLE,
        *np.ones((3, 200)),
    )
    plain = mdgle.Series(np.column_stack([WOBBLE, STEPS]), 1.0, names=["a", "b"])
    biases = [
        mdgle.Trap("a", 1, 2),
        [mdgle.Pull(0, 3), mdgle.TabulatedPotential([x], x**4)],
        mdgle.read_hills(path),
        [],
    ]
    runs = [plain.with_bias(bias, cvs="a").select("a", begin=5) for bias in biases]
    mdgle.save(runs[1], tmp_path / "one.h5")
    mdgle.merge([runs[0], tmp_path / "one.h5", *runs[2:]], tmp_path / "all.h5")
    for again, run, count in zip(mdgle.read(tmp_path / "all.h5"), runs, [1, 2, 1, 0], strict=True):
        assert len(again.bias) == count
        assert all(a.same_as(b) for a, b in zip(again.bias, run.bias))
    assert (runs[0].without_drive().bias, runs[0].without_drive().doubts) == ((), ())


def test_a_recorded_trap_is_known_once(tmp_path):
    trap = mdgle.Trap(0, 0.5, 40)
    mdgle.simulate(mdgle.double_well(), 10, 0.01, drive=trap, file=tmp_path / "run.h5")
    run = mdgle.load(tmp_path / "run.h5")
    assert str(run.bias) == str(run.with_bias(trap).bias) == "(x = 0.5,)"


def test_from_a_folder_of_windows_to_a_rate_in_two_commands(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "windows").mkdir()
    for k, run in enumerate(membrane.windows(0, 4000)):
        write(f"windows/{k}.dat", "time(ps) z", run.times, 10 * run.values[0])
    lines = (f"{k}.dat {10 * z} {membrane.SPRING / 418.4}" for k, z in enumerate(membrane.CENTERS))
    (tmp_path / "windows" / "metadata.txt").write_text("\n".join(lines))
    fit = "fit windows --units angstrom -T 300 --modes 1 --no-refine"
    assert main(fit.split()) == 1
    assert "--energy-unit" in capsys.readouterr().err
    listed = fit.replace("windows", "windows/metadata.txt")
    assert main([*listed.split(), "--energy-unit", "kJ/mol"]) == 1
    assert "--energy-unit kcal/mol" in " ".join(capsys.readouterr().err.split())
    monkeypatch.chdir("windows")
    assert main([*fit.replace("windows", ".").split(), "--energy-unit", "kcal/mol"]) == 0
    rate = "rate windows-model.h5 --source z -inf -0.9 --target z=0.9: --precision 0.05"
    assert main([*rate.split(), "--report", "rate.html", "-o", "rate.h5"]) == 0
    found, truth = (
        mdgle.load("rate.h5"),
        mdgle.rate(membrane.membrane(), (None, -0.9), (0.9, None), seed=0, precision=0.05),
    )
    assert abs(found.mean_time - truth.mean_time) < 3 * found.model_error
    assert "overlap" in (tmp_path / "windows" / "rate.html").read_text("utf-8")
