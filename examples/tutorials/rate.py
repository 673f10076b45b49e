# %% [markdown]
# # A rate from umbrella windows
#
# Umbrella sampling gives a barrier's height, and people then guess the rate from it. But the
# windows also hold the friction, which decides how often a crossing succeeds. Here we get the time
# that capped alanine takes to turn its dihedral ψ from the helical well (α) to the extended one
# (β). That barrier is low, so plain MD can check us. It takes under a minute.
#
# ## Run the windows
#
# Twelve springs hold ψ at even steps round the circle, for 30 ps each.

# %%
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import openmm_mdgle as mdgle

alanine = mdgle.molecules.capped_alanine()
simulation = alanine.simulation(seed=1, friction=5)
psi = mdgle.Dihedral(*alanine.psi, name="psi")
centers, spring = np.linspace(-np.pi, np.pi, 12, endpoint=False), 40.0  # rad, and kJ/mol/rad²
traps = [mdgle.Trap(psi, center, spring) for center in centers]
windows = mdgle.run_windows(simulation, [psi], traps, n_steps=15_000, report_interval=2, seed=1)
print(windows[0])

# %% [markdown]
# Each window knows its bias, and could go straight to `fit`.
#
# ## Or read them from files
#
# Your windows may come from PLUMED, GROMACS or NAMD. To show that way in, we write ours as COLVAR
# files, with the list that WHAM takes: a path, a centre and a spring on each line. Files do not say
# what unit the springs are in, so you must. If the frames contradict it, you get an error.

# %%
header = "FIELDS time psi\nSET min_psi -pi\nSET max_psi pi"
for k, window in enumerate(windows):
    columns = np.column_stack([window.times, window.values[0]])
    np.savetxt(f"COLVAR.{k}", columns, "%.5f", header=header, comments="#! ")
lines = [f"COLVAR.{k} {center} {spring}\n" for k, center in enumerate(centers)]
Path("metadata.txt").write_text("".join(lines))

data = mdgle.read_windows("metadata.txt", energy_unit="kJ/mol", temperature=300)

# %% [markdown]
# ## Fit
#
# `fit` takes the springs out again. It gives the landscape that ψ has without them, and a mass and
# a kernel that change along it.

# %%
model = mdgle.fit(data, potential="pmf")
print(model.fit_report)
assert model.fit_report.long_enough

# %% [markdown]
# ## Ask for the rate
#
# A region is an interval of the CV. Put each round the bottom of its well.

# %%
alpha, beta = (-1.0, 0.1), (2.3, 3.4)
found = mdgle.rate(model, alpha, beta, seed=0)
print(found)

# %% [markdown]
# - **The error from the data** is the one to watch. Only more MD lowers it, and the last lines say
#   in which windows.
# - **Transition-state theory** is what the barrier alone would suggest. It is several times too
#   fast, since most crossings turn back. The **transmission** is the share that do not.
# - **Without memory** is a Langevin model with the same friction.
#
# Plain MD of this system takes 39 ± 3 ps, over 12 ns (`scripts/benchmark many`).

# %%
assert abs(found.mean_time - 39) < 3 * np.hypot(found.model_error, 3)
assert found.transition_state_time < 39 / 2

mdgle.plot_windows(model, found, axes=(figure := Figure()))
figure.savefig("windows.png", dpi=100)
axes = (figure := Figure(figsize=(11, 2.7), layout="constrained")).subplots(1, 4)
mdgle.plot_landscape(model, axes=axes[0])
mdgle.plot_profiles(model, axes=axes[1:])
figure.savefig("profiles.png", dpi=100)

# %% [markdown]
# ![The windows, their overlap, and their shares of the rate's error](windows.png)
#
# Look first at the overlap: a point in the shaded band would call for another window there.
#
# ![The landscape, and the mass, the friction and the diffusion along ψ](profiles.png)
#
# The bands are two standard errors. The friction that matters for a rate is that on the barrier.
#
# ## From a shell
#
# ```console
# mdgle fit metadata.txt --windows --energy-unit kJ/mol -T 300 -o model.h5
# mdgle rate model.h5 --source psi -1.0 0.1 --target psi 2.3 3.4 --report rate.html
# ```
#
# A high barrier costs no more than this low one, but for the windows that it takes. One danger
# remains: a slow motion that the windows seldom sample, and that shows only if you record it.
# [Biased runs and rates](../rates.md#what-can-go-wrong) shows a case. It also covers metadynamics,
# pulls, and `measure_rate`, which chooses the windows for you. Next, [a driven run](driven.md).
