"""The command line that the example scripts and the benchmarks share."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

parser = argparse.ArgumentParser()
parser.add_argument("--small", action="store_true", help="a quick, rough run")
parser.add_argument("--output", type=Path, default=Path("results"), help="the folder for figures")
options, _ = parser.parse_known_args()
SMALL = options.small


def panels(count):
    return plt.subplots(1, count, figsize=(4.2 * count, 3.5), layout="constrained")[1]


def save(name):
    for axes in plt.gcf().axes:
        if axes.get_legend_handles_labels()[0]:
            axes.legend(fontsize="small")
    options.output.mkdir(parents=True, exist_ok=True)
    plt.savefig(options.output / f"{name}.png", dpi=100)
