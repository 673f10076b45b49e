"""A fibril that is periodic along z, from the sequence of IAPP's core or from a PDB file.

Either way one layer is made first, with its hydrogen bonds along z, and then stacked without
twist, as a periodic box requires.
"""

from typing import NamedTuple

import numpy as np
import openmm
from openmm import app, unit
from scipy.sparse.csgraph import connected_components

CORE = ["SER", "ASN", "ASN", "PHE", "GLY", "ALA", "ILE", "LEU", "SER", "SER"]  # Residues 20 to 29.
N_LAYERS = 6

# Each side-chain atom: the three atoms before it, then a length (nm), an angle and a torsion.
SIDE_CHAINS = {
    "GLY": {},
    "ALA": {},
    "SER": {"OG": ("N CA CB", 0.142, 111, 180)},
    "ASN": {
        "CG": ("N CA CB", 0.152, 113, -65),
        "OD1": ("CA CB CG", 0.123, 121, -60),
        "ND2": ("CA CB CG", 0.133, 116, 120),
    },
    "ILE": {
        "CG1": ("N CA CB", 0.153, 110, -60),
        "CG2": ("N CA CB", 0.153, 110, 177),
        "CD1": ("CA CB CG1", 0.152, 114, 170),
    },
    "LEU": {
        "CG": ("N CA CB", 0.153, 116, 180),
        "CD1": ("CA CB CG", 0.152, 111, 60),
        "CD2": ("CA CB CG", 0.152, 111, -177),
    },
    "PHE": {
        "CG": ("N CA CB", 0.150, 114, -65),
        "CD1": ("CA CB CG", 0.139, 120, 120),
        "CD2": ("CA CB CG", 0.139, 120, -60),
        "CE1": ("CB CG CD1", 0.139, 120, 180),
        "CE2": ("CB CG CD2", 0.139, 120, 180),
        "CZ": ("CG CD1 CE1", 0.139, 120, 0),
    },
}

Peptide = list[tuple[str, dict[str, np.ndarray]]]
"""Each residue's name, and the positions of its heavy atoms."""
STACKED = 0.7  # nm. Strands of one sheet are 0.48 apart, and facing sheets about 1.


class Layer(NamedTuple):
    """One peptide from each protofilament, and the distance to the next layer."""

    peptides: list[Peptide]
    rise: float


def place(
    a: np.ndarray, b: np.ndarray, c: np.ndarray, length: float, angle: float, torsion: float
) -> np.ndarray:
    """The atom that follows a, b and c."""
    along = (c - b) / np.linalg.norm(c - b)
    normal = np.cross(b - a, along)
    normal /= np.linalg.norm(normal)
    angle, torsion = np.radians([angle, torsion])
    sideways = np.cos(torsion) * np.cross(normal, along) + np.sin(torsion) * normal
    return c + length * (np.sin(angle) * sideways - np.cos(angle) * along)


def moved(peptide: Peptide, rotation: np.ndarray, shift: np.ndarray) -> Peptide:
    """A rotated and then shifted copy."""
    return [(name, {k: rotation @ x + shift for k, x in atoms.items()}) for name, atoms in peptide]


def trace(peptide: Peptide, atom: str = "CA") -> np.ndarray:
    """The positions of one backbone atom in each amino acid."""
    return np.array([atoms[atom] for _, atoms in peptide if "CA" in atoms])


def strand(sequence: list[str], phi: float = -119, psi: float = 117) -> Peptide:
    """A capped β-strand."""
    before, ca, c = np.array([[0.0, 0.1, 0.0], [0.0, 0.0, 0.0], [0.152, 0.0, 0.0]])
    peptide: Peptide = [("ACE", {"CH3": ca, "C": c})]
    for name in [*sequence, "NME"]:
        n = place(before, ca, c, 0.133, 116.5, psi)
        peptide[-1][1]["O"] = place(before, ca, c, 0.123, 120.5, psi + 180)
        alpha = place(ca, c, n, 0.146, 121.5, 180)
        if name == "NME":
            peptide.append((name, {"N": n, "C": alpha}))
            break
        before, ca, c = n, alpha, place(c, n, alpha, 0.152, 110, phi)
        atoms = {"N": n, "CA": ca, "C": c}
        if name != "GLY":
            atoms["CB"] = place(n, c, ca, 0.153, 110, 122.7)
        for atom, (parents, *geometry) in SIDE_CHAINS[name].items():
            atoms[atom] = place(*(atoms[parent] for parent in parents.split()), *geometry)
        peptide.append((name, atoms))
    return peptide


def frame(z: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The rotation that takes z to the third axis, and the points' longest extent to the first."""
    x = np.linalg.eigh(np.cov((points - np.outer(points @ z, z)).T))[1][:, -1]
    return np.array([x, np.cross(z, x), z])


def core_layer() -> Layer:
    """Two strands of IAPP 20–29 related by a two-fold screw, with F23, A25 and L27 inside."""
    peptide, rise = strand(CORE), 0.485
    points = trace(peptide)
    along = points[-2:].mean(axis=0) - points[:2].mean(axis=0)
    # Successive C=O bonds point up and down the fibril's axis.
    z = (-1.0) ** np.arange(len(points)) @ (trace(peptide, "O") - trace(peptide, "C"))
    z -= along * (z @ along) / (along @ along)
    rotation = frame(z / np.linalg.norm(z), points)
    peptide = moved(peptide, rotation, -rotation @ points.mean(axis=0))
    side = np.sign(peptide[1 + CORE.index("PHE")][1]["CB"][1])
    partner = moved(peptide, np.diag([-1, -1, 1]), np.array([0, 1.15 * side, rise / 2]))
    return Layer([peptide, partner], rise)


def layer_from_pdb(path: str) -> Layer:
    """The middle peptide of each protofilament. It loses its hydrogens, and gains OXT."""
    pdb, peptides = app.PDBFile(path), []
    positions = pdb.getPositions(asNumpy=True).value_in_unit(unit.nanometer)
    for chain in pdb.topology.chains():
        peptide = [
            (
                residue.name,
                {
                    a.name: positions[a.index]
                    for a in residue.atoms()
                    if not a.name.lstrip("123").startswith("H")
                },
            )
            for residue in chain.residues()
        ]
        peptide = [
            (name, atoms) for name, atoms in peptide if "C" in atoms or name in ("NME", "NH2")
        ]
        if len(trace(peptide)) > 2:
            last = peptide[-1][1]
            if "CA" in last and "OXT" not in last:
                last["OXT"] = place(last["O"], last["CA"], last["C"], 0.125, 117, 180)
            peptides.append(peptide)
    if len({len(trace(p)) for p in peptides}) != 1 or len(peptides) < 2:
        raise SystemExit(f"{path} must hold two or more peptides of one length, each a chain.")
    traces = np.array([trace(p) for p in peptides])
    offsets = traces[:, None] - traces
    apart = np.linalg.norm(offsets, axis=3).mean(axis=2)
    neighbours = (apart < STACKED) & (apart > 0)
    if not neighbours.any():
        raise SystemExit(f"No two peptides in {path} are stacked in register, as in a fibril.")
    steps = offsets[neighbours].mean(axis=1)
    axis = np.linalg.eigh(steps.T @ steps)[1][:, -1]
    heights = traces.mean(axis=1) @ axis
    count, filament = connected_components(neighbours)
    distances = np.abs(heights - np.median(heights) - 0.01)
    chosen = [peptides[np.argmin(np.where(filament == k, distances, np.inf))] for k in range(count)]
    rotation = frame(axis, np.concatenate([trace(p) for p in chosen]))
    return Layer(
        [moved(p, rotation, np.zeros(3)) for p in chosen], float(np.median(np.abs(steps @ axis)))
    )


def stacked(layer: Layer, margin: float) -> app.Modeller:
    """The heavy atoms of the periodic fibril, layer by layer, with `margin` nm on each side."""
    topology, positions = app.Topology(), []
    for k in range(N_LAYERS):
        for peptide in layer.peptides:
            chain = topology.addChain()
            for name, atoms in moved(peptide, np.eye(3), np.array([0, 0, k * layer.rise])):
                residue = topology.addResidue(name, chain)
                for atom, position in atoms.items():
                    topology.addAtom(atom, app.Element.getBySymbol(atom[0]), residue)
                    positions.append(openmm.Vec3(*position))
    topology.createStandardBonds()
    topology.createDisulfideBonds(positions * unit.nanometer)
    width, depth, _ = np.ptp(positions, axis=0) + 2 * margin
    topology.setUnitCellDimensions(openmm.Vec3(width, depth, N_LAYERS * layer.rise))
    return app.Modeller(topology, positions * unit.nanometer)
