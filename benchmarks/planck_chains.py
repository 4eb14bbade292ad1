"""The results of the three chains in yamls/emulator_*.yaml, and the figure of A_lens.

python benchmarks/planck_chains.py FOLDER    the folder that holds the chains; writes alens.png
"""

import sys

import numpy as np
from getdist import loadMCSamples, plots

SHOWN = ("ombh2", "omch2", "H0", "ns", "logA", "tau")
#: Planck 2018, from TT, TE, EE and low-l polarisation.
PUBLISHED = 1.180, 0.065


def summary(samples):
    for name in samples.getParamNames().list():
        if name in SHOWN or name.startswith(("A_lens", "lnA_phi")):
            print(f"  {name:<10} {samples.mean(name):.5g} +- {samples.std(name):.2g}")


if __name__ == "__main__":
    chains = {}
    for run in ("alens", "free_potential", "tied_potential"):
        chains[run] = loadMCSamples(f"{sys.argv[1]}/emulator_{run}", settings={"ignore_rows": 0.2})
        print(run)
        summary(chains[run])
    plotter = plots.get_subplot_plotter(width_inch=6)
    plotter.triangle_plot(
        chains["alens"], ["A_lens", "omch2", "ns"], filled=True, markers={"A_lens": 1}
    )
    axes, (mean, error) = plotter.subplots[0, 0], PUBLISHED
    amplitudes = np.linspace(*axes.get_xlim(), 200)
    (line,) = axes.plot(amplitudes, np.exp(-(((amplitudes - mean) / error) ** 2) / 2), "k:")
    plotter.fig.legend([axes.lines[0], line], ["this chain", "Planck 2018"], loc="upper right")
    plotter.export("alens.png", dpi=110)
