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
TRIAL_LENGTH, FEWEST_TRIAL_STEPS, MOST_TRIAL_STEPS = 1.5, 400_000, 2_500_000
"""A trial is this many times the data, within so many steps."""
PROBE_LENGTH, PROBE_STEP = 0.6, 3.0
"""Of a probe, over a trial's. Its errors cancel against its opposite's."""
CHECK_TRIALS = 12
"""To compare two models: together some twenty times the data, so that their noise hardly counts."""
BUDGETS = {1: 1.55e10, 2: 5.5e10, 3: 1.4e11}
"""For `Trials.spent`, by the number of CVs. A core does about 1.3·10⁹ a second."""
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
