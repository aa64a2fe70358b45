"""Run a range of seeds, and count how the cases end. The status is 1 if any is silently wrong."""

import argparse
import collections
import importlib
import sys

from . import draws
from .verdicts import HELD, WRONG

parser = argparse.ArgumentParser(prog="python -m campaign", description=__doc__)
parser.add_argument("kind", choices=["models", "loops", "leads", "lattices"])
parser.add_argument("range", type=int, nargs="+", metavar="START STOP [STEP]")
options = parser.parse_args()
laws, counts = importlib.import_module(f"campaign.{options.kind}"), collections.Counter()
for seed in range(*options.range):
    draws.LABELS.clear()
    verdict = laws.verdict(seed)
    counts[verdict.outcome] += 1
    details = [] if verdict.outcome == HELD else draws.LABELS
    print(f"{seed:5d} {verdict}", *details, sep="\n        ", flush=True)
print(", ".join(f"{count} {outcome}" for outcome, count in counts.items()))
sys.exit(WRONG in counts)
