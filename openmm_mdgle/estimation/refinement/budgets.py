"""How much the refinement may simulate. Steps are counted, so that no clock decides anything."""

# The correction of the identity
CORRECTION_ROUNDS, SETTLED = 3, 0.04
"""It ends early once a round changes the friction by less than this share, rms."""
CORRECTION_LENGTH, CORRECTION_VALUES, CORRECTION_STEPS = 4.0, 3 * 10**6, 4 * 10**8
"""A round's walkers are this many times the data, within so many values and steps."""
BEFORE_A_SEARCH = 0.25
"""The share of those values where passages will refine the result, which is then only a start."""
CORRECTION_PARTS = 4
"""They run in at least so many parts, for threads to share."""

# The search
TRIAL_LENGTH, FEWEST_TRIAL_STEPS, MOST_TRIAL_STEPS = 1.5, 1_000_000, 2_500_000
"""A trial is this many times the data, within so many steps."""
PROBE_LENGTHS = (0.15, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5)
"""Of the probes of each round, over a trial's. In the first rounds their noise is lost in the
change of the Jacobian. The last also serves for later rounds, and for the plausible models."""
PROBE_STEP = 2.0
"""Over a trial's. The error of that step nearly cancels between a probe and its opposite."""
LAST_TRIALS = (6, 12, 24)
"""For each of the short steps that end a search. Their noise stays in the model: together they are
some sixty times a usual run, so that it is an eighth of the data's own."""
CHECK_TRIALS = 12
"""To compare two models: together some twenty times the data, so that their noise hardly counts."""
BUDGETS = {1: 2.3e10, 2: 6e10, 3: 1.4e11}
"""For `Trials.spent`, by the number of CVs. A core does about 10⁹ a second."""
MIXTURE_BUDGET = 6e10
"""For four or more CVs, whose mass and friction stay constant."""
CONSTANT_SHARE, FIRST_SHARE = 0.1, 0.2
"""Of the budget: for a constant model, and for a varying one before it gains modes."""
FIRST_ROUNDS, LAST_ROUNDS = 4, 24
"""Of the search: without added modes, and with them."""
CLOSE_ROUNDS, CLOSE_SHARE = 6, 0.3
"""For a model that needs no added modes: of the correction and then of a new search, and that
search's share of the budget."""
PLAUSIBLE_TRIALS = (1, 1, 3)
"""The probes of each plausible model, in each step that leads it back to its kinetics."""
