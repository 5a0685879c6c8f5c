"""Draw docs/demo.png from the result of `cpf demo`: python scripts/pictures/demo.py cpf_results"""

import sys

from matplotlib.figure import Figure

import cpf_torch

if __name__ == "__main__":
    result = cpf_torch.load(sys.argv[1])
    figure = Figure(figsize=(11, 3.3), layout="constrained")
    bars, *curves = figure.subplots(1, 3, width_ratios=[1.4, 1, 1])
    result.plot_statistics(14, ax=bars)
    for name, ax in zip(("sodium", "crp"), curves, strict=True):
        result.plot_effects(name, time=5, ax=ax)
    figure.savefig("docs/demo.png", dpi=90)
