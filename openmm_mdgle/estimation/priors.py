"""What the fit believes before it sees the data, and the misfit that it takes for noise.

Widths are standard deviations of Gaussian priors. `scripts/benchmark priors` halves and doubles
each, and docs/accuracy.md says what that changes.
"""

# The landscape
LIGHTER_PENALTY = 3.0
"""The spline's penalty is the cross-validated one over this. The best density is smoother than the
best force, and would lower the barriers."""
LOOSE_FORCE = 0.1
"""By about this share the curvature of a smooth landscape misses that of one place's own frames."""

# The modes
RINGING = 1.0
"""The weight of a prior against modes that ring for long, which the MSD is nearly blind to."""
WHITENED_MASS = 3.0
"""The width of a weak prior that keeps an undetermined mass from going to zero. On coarse frames
it alone sets the mass, which is then reported as undetermined."""
MOVE = 0.5
"""How far the refinement may move a mode's coupling, and the logarithms of a rate and a mass. The
kernel stage has them within a factor of two or so."""
ADDED_LAGS = (0.1, 0.015)
"""A CV's added modes start from the processes that are slowest after these shares of its slowest
passage time. The first leaves out what happens within wells, and the second finds that."""
ADDED_BLUR = 0.3
"""They start as if fast motion held so much more of a process's variance. Without it, a process
that holds all of its variance would start at an endless barrier."""
LEAST_COUPLING = 0.3
"""Of an added mode at its start, over the CV's spread. The search cannot raise it from zero."""

# The profiles of the couplings, as ln g
SHARED, FAST, SLOW, OWN = 0.4, 0.25, 0.5, 0.3
"""Of all fitted modes together, on top of that of each kind, and on top of that of each mode. One
width of `SHARED` each way is a friction that varies fivefold, as it does across a membrane.
Fast modes are vibrations, which change less from place to place than slow rearrangements do."""
ADDED = 1.3
"""Of an added mode. A hidden barrier may be anywhere, or nowhere."""
ACROSS = 0.5
"""The share of a kind's own width along a CV that is not its own. A neighbour's conformation
changes a CV's friction less than its own does."""
SMOOTHNESS, NARROW = 2.0, 0.7
"""Correlation lengths in knots: of the fitted modes' profiles, and of the added ones'. A hidden
barrier is at most one knot wide, and the friction of a solvent changes more slowly."""
CROSSED_SPEED = 0.5
"""Of the logarithm of the factor that one CV puts on another's speed. Moments of inertia change by
about so much."""

# From the steps of runs that are not in equilibrium
STEP_SCALES = 2.0
"""Of the logarithms of a thermal speed and of the root of a friction, about those of one step. It
is wide, and only keeps a search with too few steps from running off."""
SPEED = 0.2
"""Of the logarithm of the factor on a CV's own speed. One width each way doubles the mass."""

# Floors: relative misses of the MSD that count as noise
LEAST_FLOOR = 0.002
"""No displacement is trusted beyond this: the MD's own step errs by as much."""
POOLED_FLOOR, PLACE_FLOOR = 0.007, 0.005
"""Places differ, so that no one kernel gives their mean better than this. And for one of them."""
LOCAL_FLOOR, PASSAGE_FLOOR = 0.08, 0.05
"""In the refinement. Ringing within a well, which no small model fits, must not outvote the
passages. And no landscape from a finite run gives those better than their floor."""
BY_SPAN = (0.45, 0.7, 1.4)
"""With added modes, the factor on the weight of a passage: to the next quantile, to the one after,
and to any further one. Gaussian noise cannot give both the moves within hidden states and those
between them, and rates are made of the second kind."""
