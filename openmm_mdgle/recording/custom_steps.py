"""What a CustomIntegrator computes. Its Python class is lost in XML and in a CompoundIntegrator."""

from __future__ import annotations

import re
from typing import NamedTuple

import openmm

_UNFORESEEABLE = re.compile(r"energy\d*|gaussian|uniform")


class CustomSteps(NamedTuple):
    """The steps and global variables of an integrator. Any other kind has none."""

    expressions: list[str]
    """Without their spaces."""
    variables: dict[str, int]
    """The index of each global variable."""
    used: set[str]
    computed: set[str]
    measured: set[str]
    """Computed variables that depend on the particles or on chance, so are no settings."""

    @classmethod
    def of(cls, integrator: openmm.Integrator) -> CustomSteps:
        """Read them from an integrator."""
        if not isinstance(integrator, openmm.CustomIntegrator):
            return cls(expressions=[], variables={}, used=set(), computed=set(), measured=set())
        steps = [integrator.getComputationStep(i) for i in range(integrator.getNumComputations())]
        inputs: dict[str, set[str]] = {}
        for _, target, expression in steps:
            inputs.setdefault(target, set()).update(re.findall(r"[A-Za-z_]\w*", expression))
        used = set().union(*inputs.values())
        measured = {target for kind, target, _ in steps if kind == integrator.ComputeSum}
        measured |= set(filter(_UNFORESEEABLE.fullmatch, used))
        while more := {name for name in inputs.keys() - measured if inputs[name] & measured}:
            measured |= more
        count = integrator.getNumGlobalVariables()
        expressions = ["".join(expression.split()) for _, _, expression in steps]
        variables = {integrator.getGlobalVariableName(i): i for i in range(count)}
        return cls(expressions, variables, used, computed=set(inputs), measured=measured)

    @property
    def constants(self) -> dict[str, int]:
        """The variables that steer the integrator, and that only its user changes."""
        return {n: i for n, i in self.variables.items() if n in self.used - self.computed}
