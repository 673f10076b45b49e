"""`read_beads`: the beads of a trajectory, mapped a few frames at a time."""

from __future__ import annotations

import tempfile
from typing import IO, Any

import numpy as np
from openmm import unit

from ..core.findings import Finding, WarningOnce, caution, warn
from ..core.progress import progress_bar
from ..core.units import PS, Array, Quantity, to_array, to_positive
from ..cvs.bound import Molecules, is_mdanalysis
from ..io.frames import atom_frames, name_of, no_times
from ..io.hdf5 import FileFormatError
from ..models.bead_run import BeadRun
from .mapping import BeadMap, BoundBeads
from .motion import with_own_temperature

SAME_BOX = 1e-4
"""In nm: what single precision, ångströms and angles do to an edge."""


def read_beads(
    trajectory: Any,
    topology: Any,
    beads: BeadMap,
    *,
    dt: Quantity = None,
    temperature: Quantity = None,
    masses: Quantity = None,
    progress: bool | None = None,
) -> BeadRun:
    """The beads of a trajectory. They go to a temporary file, so memory does not grow with the run.

    Molecules may be wrapped into the box, or split across it.

    Args:
        trajectory: A file that mdtraj reads, such as an XTC or a DCD, or an MDAnalysis Universe. A
            Universe also gives velocities, if it has them.
        topology: A structure file, or an OpenMM or mdtraj Topology. None for a Universe's own.
        beads: A `BeadMap`.
        dt: The time between frames in ps, for a file that does not say, such as a DCD.
        temperature: Of the run, in K. By default it is measured from the motion, to about 1%.
        masses: Of all atoms in amu, where they are not the elements', as for united atoms.
        progress: Show a progress bar. By default, on a terminal once the work gets long.

    Returns:
        A `BeadRun`.

    Examples:
        >>> alanine.system.setDefaultPeriodicBoxVectors(*3 * np.eye(3))
        >>> alanine.topology.setPeriodicBoxVectors(3 * np.eye(3))
        >>> simulation = alanine.simulation(seed=0)
        >>> simulation.reporters.append(openmm.app.DCDReporter("run.dcd", 2))
        >>> simulation.step(40)
        >>> simulation.reporters.clear()
        >>> beads = mdgle.BeadMap.by_residue(alanine.topology)
        >>> mdgle.read_beads("run.dcd", alanine.topology, beads, dt=0.004, temperature=300).bonds
        array([[0, 1],
               [1, 2]])
    """
    if topology is None and not is_mdanalysis(trajectory):
        raise ValueError("A trajectory file needs its topology. Give a structure file.")
    molecules = Molecules.from_topology(trajectory if topology is None else topology)
    if is_mdanalysis(trajectory) and masses is None:
        masses = Molecules.from_topology(trajectory).masses
    if masses is not None:
        if (weights := to_array(masses, "masses", unit.dalton)).shape != molecules.masses.shape:
            raise ValueError(f"There are {weights.size} masses for {len(molecules.masses)} atoms.")
        molecules = Molecules(weights, True, molecules.topology)
    bound, source = BoundBeads(beads, molecules), name_of(trajectory)
    clock, first_box = _Clock(source, dt), None
    boxes, farthest, n_frames, has_velocities = np.zeros((3, 3)), 0.0, 0, True
    with (
        tempfile.TemporaryFile() as places,
        tempfile.TemporaryFile() as speeds,
        WarningOnce() as findings,
        progress_bar(None, "Reading", " frames", progress) as bar,
    ):
        for positions, velocities, box, times, _ in atom_frames(trajectory, molecules.structure):
            if box is None:
                raise FileFormatError(f"{source} holds no box, which a liquid needs. Save it too.")
            if times is None and dt is None:
                raise no_times(trajectory)
            atoms = positions[:, bound.atoms].astype(float)
            if first_box is None:
                first_box = box[0]
                bound.check(atoms, box)
            clock.add(times)
            # Under a barostat the beads keep their places in the box, which is taken as fixed.
            places.write((bound.centers(atoms, box) @ np.linalg.inv(box) @ first_box).tobytes())
            if has_velocities := has_velocities and velocities is not None:
                speeds.write(bound.means(velocities[:, bound.atoms].astype(float)).tobytes())  # type: ignore[index]
            boxes, n_frames = boxes + box.sum(axis=0), n_frames + len(box)
            farthest = max(farthest, np.abs(box - first_box).max())
            bar.update(len(box))
        if n_frames < 2 or first_box is None:
            raise FileFormatError(f"{source} holds {n_frames} frames, and a run needs many.")
        shape = (n_frames, len(bound.masses), 3)
        if farthest > SAME_BOX:
            first_box = _rescaled(places, shape, first_box, boxes / n_frames)
            warn(_on_barostat(source))
        interval = clock.interval()
        run = BeadRun(
            _mapped(places, shape),
            interval,
            box=first_box,
            masses=bound.masses,
            types=bound.types,
            temperature=1.0 if temperature is None else temperature,
            velocities=_mapped(speeds, shape) if has_velocities else None,
            bonds=bound.bonds,
            inherited=list(findings),
        )
    return with_own_temperature(run) if temperature is None else run


def _on_barostat(source: str) -> Finding:
    text = (
        "The box of {source} changes, as under a barostat. The frames are scaled to its mean, but "
        "the volume's own motion is in the kernel. Equilibrate at constant pressure, then record "
        "at constant volume."
    )
    return caution("barostat", text, source=source)


def _mapped(file: IO[bytes], shape: tuple[int, ...]) -> Array:
    file.flush()
    return np.memmap(file, float, "r", shape=shape)


def _rescaled(file: IO[bytes], shape: tuple[int, ...], old: Array, new: Array) -> Array:
    """Put the frames of a file from one box into another, and return that."""
    size, change = 8 * shape[1] * 3, np.linalg.solve(old, new)
    for frame in range(shape[0]):
        file.seek(frame * size)
        moved = np.frombuffer(file.read(size)).reshape(-1, 3) @ change
        file.seek(frame * size)
        file.write(moved.tobytes())
    return new


class _Clock:
    """Checks that times rise evenly, as far as single precision can tell."""

    def __init__(self, source: str, dt: Quantity) -> None:
        self._source, self._given = source, None if dt is None else to_positive(dt, "dt", PS)
        self._first = self._last = self._step = np.nan
        self._count = 0

    def add(self, times: Array | None) -> None:
        if times is None:
            return
        steps = np.diff(times, prepend=[self._last][: self._count])
        if not self._count:
            self._first, self._step = times[0], float(np.median(steps)) if len(steps) else np.nan
        slack = self._step / 4 + 2 * np.spacing(np.float32(np.abs(times).max()))
        if (odd := np.abs(steps - self._step) > slack).any():
            raise FileFormatError(
                f"The frames of {self._source} are not evenly spaced, first at "
                f"{times[odd.argmax() - len(steps)]:g} ps. Give one unbroken run, without the "
                "frames that a restart repeats."
            )
        self._last, self._count = times[-1], self._count + len(times)

    def interval(self) -> float:
        if not self._count:
            assert self._given is not None
            return self._given
        own = float(f"{(self._last - self._first) / (self._count - 1):.5g}")
        if self._given is not None and abs(own / self._given - 1) > 0.01:
            text = (
                f"{{@dt={self._given:g}}}"
                + " ps is used, though {source} has frames {own:g} ps apart."
            )
            warn(caution("other-dt", text, source=self._source, given=self._given, own=own))
        return self._given or own
