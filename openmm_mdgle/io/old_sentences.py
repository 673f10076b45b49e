"""The findings that formats 1 and 2 held as plain sentences, each known by a phrase."""

from __future__ import annotations

import re

from ..core.findings import DOUBT, NOTE, WARNING, Finding, verbatim

_PHRASES = {
    DOUBT: {
        "undeclared-bias": "with a bias or a pull|has a tabulated bias|on the system as a bias",
        "under-bias": "were sampled under a bias",
        "expanded-ensemble": "is under simulated tempering",
        "accelerated-md": "is one of accelerated MD",
        "quantum-bath": "The quantum thermal bath",
        "unequal-thermostats": "has thermostats at different",
        "cold-pairs": "The motion of Drude particles",
        "changed-force": "as a growing or moving bias is",
        "changed-integrator": "The integrator's variable",
        "changed-parameter": "The Context's parameter",
        "drift": "drifts, so the run is not",
        "runs-disagree": "The runs disagree on the mean",
        "relaxing": "are still relaxing",
        "wrapped": "jumps between the two ends",
        "jumps": "far more than it moves in the frames",
        "heating": "The kinetic temperature is",
        "poor-overlap": "The windows hardly overlap",
        "springs-contradicted": "contradict the springs|contradict their springs",
        "forgotten-spring": "A run with no bias keeps",
        "hills-fall": "The hills fall",
        "bias-grows": "The bias still grows",
        "ringing": "The windows ring",
        "blurred": "That adds a constant to the mean squared",
        "unequilibrated-start": "do not seem to start in equilibrium",
        "inconsistent-work": "should be 1, but reaches",
    },
    WARNING: {
        "too-short": "run is too short|runs are too short|The run holds only|No length of such a "
        "run|errors may be too small, while|fit was not content",
        "kernel-not-level": "has not levelled off",
        "unknown-mass": "do not resolve the velocity",
        "several-wells": "has several wells",
        "model-misses": ", the model misses|The model misses the mean squared",
        "extract-disagrees": "and the fit disagree",
        "mass-varies": "The mass depends strongly",
        "no-barrier": "no barrier to speak of",
        "lost-walkers": "reached neither region",
        "rough-simulation": "The simulation gave the time to",
        "unequal-ends": "kT between the ends",
        "few-effective-replicas": "The effective sample falls",
        "kernel-cut-off": "has not decayed by max_lag",
        "correlated-cvs": "The CVs are correlated",
        "soft-spring": "The spring is too soft",
        "non-gaussian-work": "The work is not Gaussian",
        "profile-undetermined": "The profile is not determined",
        "nonlinear-protocol": "leaves the linear range",
    },
    NOTE: {
        "long-enough": "run is long enough|runs are long enough|The tables' blocks give",
        "no-errors": "from a table without blocks",
        "fast-friction-lumped": "Friction faster than one frame",
        "blur-allowed": "The fit allows for that",
        "free-cv": "The model lets ",
        "model-follows": "Simulated, the model|was simulated under the same biases",
        "slowest-mode": "The slowest mode is as slow",
        "refinement-no-better": "A refined model did no better",
        "effective-friction": "is effective, not physical",
        "frames-dropped": "are left out, in which the runs",
        "windows-disagree": "Neighbouring windows disagree",
        "stiff-springs": "The springs are stiffer",
        "own-data": "is judged on the data that it was fitted to",
        "no-force-check": "reconstruct the orthogonal force|orthogonal force is reconstructed",
        "not-harmonic": "A harmonic well does not give",
        "biased-system": "ran under the data's bias|Each row is of one window",
        "source-cut-off": "The data ends within the source",
        "where-to-sample": "More sampling would help most",
        "gaussian-work": "passes the test for a Gaussian",
        "no-equation": "are known, but no equation",
        "response-in-noise": "does not stand out from its noise",
        "first-order": "are of first order in the drive",
    },
}
"""By severity and code. The first match counts. Those files never change, so neither does this."""

_BLUR = "Each frame is an average|is rounded to steps of|has white noise of"
"""The causes of blur, which stand before the phrase that tells its finding."""


def _kind(text: str) -> tuple[str, str] | None:
    for severity, codes in _PHRASES.items():
        for code, phrases in codes.items():
            if re.search(phrases, text):
                return code, severity
    return None


def to_finding(text: str, severity: str) -> Finding:
    """The same words with their code. What is not known is a user's own, of this `severity`."""
    return verbatim(*_kind(text) or ("declared", severity), text)


def split_advice(advice: str) -> tuple[Finding, ...]:
    """The findings that were joined into one text. A sentence with no phrase continues one."""
    texts: list[str] = []
    for sentence in re.split(r"(?<=\.) ", advice) if advice else ():
        kind = _kind(sentence)
        if not texts or re.search(_BLUR, sentence) or (kind and kind[0] != "blurred"):
            texts.append(sentence)
        else:
            texts[-1] += f" {sentence}"
    # The data's doubts came first, so an unknown start is a user's doubt.
    return tuple(to_finding(text, DOUBT) for text in texts)
