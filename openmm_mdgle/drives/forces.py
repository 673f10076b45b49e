"""Drives: an energy U_ext(t, r) added to the system, so that the paper's H1 is −U_ext."""

from __future__ import annotations

import copy
import functools
import itertools
import re
import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
import openmm

from ..biases.base import Bias, chosen_names, restraint
from ..core.units import KJ_MOL, Array, per_cv_units, to_list
from ..cvs.base import CV, to_cv
from ..cvs.bound import BoundCV, Molecules
from ..series import Series
from .protocols import Protocol, ProtocolLike

PREFIX = "mdgle: "
"""How the names of the forces that `attach` adds begin."""
LEDGER_NAME = f"{PREFIX}ledger"
LEDGER = ("mdgle_ledger", "mdgle_ledger_step", "mdgle_ledger_time")
"""Context parameters that carry the running work, so that checkpoints hold it."""
N_FORCE_GROUPS = 32
"""OpenMM's limit."""


class BaseDrive(ABC):
    """A time-dependent force. Give several as a list."""

    label: str
    protocols: dict[str, Protocol]
    _force_name: str | None = None

    def attach(
        self, system: openmm.System, topology: Any = None, *, force_group: int | None = None
    ) -> None:
        """Add the force to a System, in a force group of its own, before a Simulation is made.

        The reporter that is given the drive advances it. A Pull or a Trap is off until then, so the
        system can be equilibrated first.

        Args:
            system: The ``openmm.System``.
            topology: Needed for CVs that select their atoms.
            force_group: From 0 to 31, for an integrator that must list it. By default a free one.
        """
        forces = system.getForces()
        taken = {force.getName() for force in forces}
        if self._force_name in taken:
            raise ValueError(f"The drive {self.label} is already attached to this System.")
        used = {force.getForceGroup() for force in forces}
        nonbonded = [force for force in forces if isinstance(force, openmm.NonbondedForce)]
        used |= {force.getReciprocalSpaceForceGroup() for force in nonbonded}
        if force_group is None:
            force_group = max(set(range(N_FORCE_GROUPS)) - used, default=0)
        if force_group in used:
            raise ValueError(
                f"Force group {force_group} is in use, but a drive needs one of its own to "
                "measure its work. Free one of the groups 0 to 31."
            )
        names = (f"{PREFIX}{self.label}" + (f" ({i})" if i > 1 else "") for i in itertools.count(1))
        name = next(name for name in names if name not in taken)
        force = self.create_force(Molecules.from_system(system, topology), name)
        force.setName(name)
        force.setForceGroup(force_group)
        system.addForce(force)
        self._force_name = name
        if LEDGER_NAME not in taken:
            ledger = openmm.CustomExternalForce("0")
            ledger.setName(LEDGER_NAME)
            ledger.setForceGroup(force_group)
            for parameter in LEDGER:
                ledger.addGlobalParameter(parameter, -9.0)
            system.addForce(ledger)

    def tabulated(self, times: Array) -> Self:
        """An unattached copy whose protocols are tables on `times`."""
        other = copy.copy(self)
        other.protocols = {key: p.tabulated(times) for key, p in self.protocols.items()}
        other._force_name = None
        return other

    def find_in(self, system: openmm.System) -> openmm.Force | None:
        """The force that `attach` added, also in a copy of that System."""
        name = self._force_name or f"{PREFIX}{self.label}"
        return next((force for force in system.getForces() if force.getName() == name), None)

    @abstractmethod
    def definition(self) -> str:
        """A text that is the same for two drives only if they act on the same thing."""

    @abstractmethod
    def create_force(self, molecules: Molecules, name: str) -> openmm.Force:
        """A new Force for this drive on these `molecules`, which will be called `name`."""

    @abstractmethod
    def parameters(self, force_name: str) -> dict[str, Protocol]:
        """The protocol of each global parameter of the Force called `force_name`."""

    def __repr__(self) -> str:
        return f"<{self.label}>"


class CVDrive(BaseDrive):
    """A drive on one CV. For `simulate`, the CV may also be a name or an index."""

    energy: ClassVar[str]

    def __init__(self, cv: CV | str | int) -> None:
        self.cv = cv if isinstance(cv, str | int | np.integer) else to_cv(cv)
        self.label = f"{type(self).__name__} on {getattr(self.cv, 'name', cv)}"

    def _protocol(self, given: ProtocolLike, name: str, cv_unit: str | None = None) -> Protocol:
        kinds = {"force": (KJ_MOL, -1), "center": (KJ_MOL**0, 1), "spring": (KJ_MOL, -2)}
        numerator, power = kinds[name]
        units = per_cv_units(numerator, power, cv_unit or getattr(self.cv, "unit", None))
        return Protocol(given, f"the {name} of the {self.label}", units)

    def in_unit(self, cv_unit: str) -> Self:
        """A copy whose quantities must suit a CV in that unit."""
        other = copy.copy(self)
        given = {name: protocol.given for name, protocol in self.protocols.items()}
        other.protocols = {name: self._protocol(x, name, cv_unit) for name, x in given.items()}
        return other

    def parameters(self, force_name: str) -> dict[str, Protocol]:
        return {_parameter(force_name, key): p for key, p in self.protocols.items()}

    def definition(self) -> str:
        return self.cv.definition() if isinstance(self.cv, CV) else str(self.cv)

    def bind(self, molecules: Molecules) -> BoundCV:
        """The driven CV on a system."""
        if not isinstance(self.cv, CV):
            raise TypeError(
                f"The {self.label} names its CV, which is enough for simulate() only. To drive "
                "an OpenMM System, give it the CV object."
            )
        return self.cv.bind(molecules)

    def create_force(self, molecules: Molecules, name: str) -> openmm.Force:
        bound = self.bind(molecules)
        make: Callable[[str], openmm.Force] = bound.create_force
        if molecules.periodic and bound.sees_wrapping:
            make = functools.partial(_shifted_force, bound, name)
        return self.force_on(make, getattr(self.cv, "period", None), name)

    def force_on(
        self, make: Callable[[str], openmm.Force], period: float | None, name: str
    ) -> openmm.Force:
        """The Force that `make` builds from this drive's energy, as an expression in ``cv``."""
        names = list(self.parameters(name))
        energy = self.energy.format(**dict(zip(self.protocols, names)))
        if period:
            wrapped = f"offset=raw-{period!r}*floor(raw/{period!r}+0.5); raw="
            energy = energy.replace("offset=", wrapped)
        force = make(energy)
        for parameter in names:
            force.addGlobalParameter(parameter, 0.0)
        return force

    def table(self, times: Array) -> Array:
        """The force, spring and centre at each time, of shape (times, 3)."""
        columns = [self.protocols.get(key) for key in ("force", "spring", "center")]
        return np.stack([0 * times if p is None else p.sample(times) for p in columns], axis=1)

    def as_bias(self, series: Series, cvs: object) -> tuple[Bias, ...]:
        """For `Series.with_bias`."""
        (name,) = chosen_names(series, [self.cv], 1)
        times = np.linspace(series.start, series.times[-1], 1001)
        table = self.in_unit(series.units[series.index(name)]).table(times)
        if np.ptp(table, axis=0).any():
            raise ValueError(
                f"The {self.label} changes with time, so the frames are in no equilibrium. A bias "
                "must be constant. For a Trap that moves at a constant speed, use pull_profile()."
            )
        force, spring, center = table[0].tolist()
        return (restraint(series, name, center=center, spring=spring, force=force),)


class Pull(CVDrive):
    """A force on a CV, with the energy U_ext = −force(t)·A. A positive one raises the CV.

    Args:
        cv: A `CV`. For `simulate`, the name or the index of one of the model's.
        force: In kJ/mol per unit of the CV: a constant, a function of the time in ps, or a table
            such as ``{time: value}``.

    Examples:
        >>> pull = mdgle.Pull("x", force=lambda t: 2 * np.sin(3 * t))
        >>> mdgle.simulate(model, 100, 0.01, drive=pull, seed=0).work.shape
        (1, 101)
    """

    energy = "-{force}*cv"

    def __init__(self, cv: CV | str | int, force: ProtocolLike) -> None:
        super().__init__(cv)
        self.protocols = {"force": self._protocol(force, "force")}

    def last_angle(self, force_name: str) -> str | None:
        """For a periodic CV, the parameter of the Force `force_name` that keeps its last value."""
        return _parameter(force_name, "force_angle") if getattr(self.cv, "period", None) else None

    def create_force(self, molecules: Molecules, name: str) -> openmm.Force:
        force = super().create_force(molecules, name)
        if parameter := self.last_angle(name):
            force.addGlobalParameter(parameter, 0.0)
        return force


class Trap(CVDrive):
    """A spring on a CV, with U_ext = ½ spring (A − center)², the short way round an angle.

    Args:
        cv: A `CV`. For `simulate`, the name or the index of one of the model's.
        center: In the CV's unit: a constant, a function of the time in ps, or a table such as
            ``{time: value}``.
        spring: In kJ/mol per unit², in the same forms.

    Examples:
        >>> window = mdgle.simulate(model, 100, 0.01, drive=mdgle.Trap("x", 0.5, spring=50), seed=0)
        >>> window.bias
        (x = 0.5,)
    """

    energy = "0.5*{spring}*offset^2; offset=cv-{center}"

    def __init__(self, cv: CV | str | int, center: ProtocolLike, spring: ProtocolLike) -> None:
        super().__init__(cv)
        given = {"center": center, "spring": spring}
        self.protocols = {name: self._protocol(x, name) for name, x in given.items()}


class Drive(BaseDrive):
    """Any OpenMM Force, with some of its global parameters following protocols.

    The whole energy of the Force is U_ext. It need not act on the CVs. Do not add it to the
    System yourself: `attach` adds a copy.

    Args:
        force: An ``openmm.Force`` with global parameters.
        parameters: For each parameter by name, its protocol: a constant, a function of the time in
            ps, or a table such as ``{time: value}``.

    Examples:
        >>> push = openmm.CustomExternalForce("-strength * z")
        >>> _ = push.addGlobalParameter("strength", 0.0), push.addParticle(8)
        >>> mdgle.Drive(push, {"strength": {0: 0.0, 10: 50.0}}).attach(alanine.system)
    """

    def __init__(self, force: openmm.Force, parameters: Mapping[str, ProtocolLike]) -> None:
        known = global_parameters(force)
        missing = [name for name in parameters if name not in known]
        if missing or not parameters:
            raise ValueError(
                f"The force has no global parameter {missing[0] if missing else 'to drive'!r}. "
                f"Those it has are {known}; add one with addGlobalParameter."
            )
        self._xml = openmm.XmlSerializer.serialize(force)
        self.label = f"Drive of {', '.join(parameters)}"
        self.protocols = {k: Protocol(x, f"the parameter {k!r}") for k, x in parameters.items()}

    def definition(self) -> str:
        return self._xml

    def parameters(self, force_name: str) -> dict[str, Protocol]:
        return self.protocols

    def create_force(self, molecules: Molecules, name: str) -> openmm.Force:
        for other in molecules.system.getForces():
            for parameter in global_parameters(other):
                if parameter in self.protocols:
                    raise ValueError(
                        f"The System already has a force with the parameter "
                        f"{parameter!r}, whose work would go unrecorded. "
                        "Let attach() add the force, and give its parameters names of their own."
                    )
        return openmm.XmlSerializer.deserialize(self._xml)


DriveLike = BaseDrive | Sequence[BaseDrive] | None


def _parameter(force_name: str, key: str) -> str:
    return f"mdgle_{zlib.crc32(force_name.encode()):08x}_{key}"


def image_parameters(force_name: str) -> tuple[str, str]:
    """For a Pull or a Trap on a CV that sees wrapping: the names of two further parameters.

    The first is added to the CV. The second turns the energy into the CV as the Force sees it.
    """
    return _parameter(force_name, "shift"), _parameter(force_name, "reveal")


def bookkeeping(force_name: str) -> tuple[str, ...]:
    """The parameters that a drive's Force may have which do not say how strongly it acts."""
    return (*image_parameters(force_name), _parameter(force_name, "force_angle"))


def _shifted_force(bound: BoundCV, force_name: str, energy: str) -> openmm.Force:
    shift, reveal = image_parameters(force_name)
    value, separator, definitions = re.sub(r"\bcv\b", f"(cv+{shift})", energy).partition(";")
    force = bound.create_force(f"select({reveal}, cv, {value}){separator}{definitions}")
    force.addGlobalParameter(shift, 0.0)
    force.addGlobalParameter(reveal, 0.0)
    return force


def global_parameters(force: openmm.Force) -> list[str]:
    """The names of the parameters that a Force declares."""
    if not hasattr(force, "getNumGlobalParameters"):
        return []
    return [force.getGlobalParameterName(i) for i in range(force.getNumGlobalParameters())]


def to_drives(drive: DriveLike) -> list[BaseDrive]:
    """Accept None, one drive or several."""
    if drive is None:
        return []
    drives = to_list(drive)
    if not all(isinstance(item, BaseDrive) for item in drives):
        raise TypeError(f"drive must be a Pull, a Trap, a Drive or a list of them, not {drive!r}.")
    return drives


def named_protocols(drives: list[BaseDrive]) -> dict[str, Protocol]:
    """Every protocol, under the name that recordings give it, such as "Pull on phi: force"."""
    named: dict[str, Protocol] = {}
    for drive in drives:
        for key, protocol in drive.protocols.items():
            name = key if isinstance(drive, Drive) else f"{drive.label}: {key}"
            while name in named:
                name += "'"
            named[name] = protocol
    return named
