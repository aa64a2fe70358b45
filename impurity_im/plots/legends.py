"""From the names of a table's columns to panels, and to legends that name the physics."""

import re
from collections.abc import Mapping

import numpy as np

from ..core.checks import Array

_AXES = {
    "A": "A(ω)",
    "spectral": "A(ω) in the probe",
    "occupied": "occupied part of A(ω)",
    "ReΣ": "Re Σ(ω)",
    "ImΣ": "Im Σ(ω)",
    "Reχ": "Re χ(ω)",
    "Imχ": "Im χ(ω)",
    "χ": "static χ",
    "σ": "Re σ(ω)",
    "DOS": "density of states",
    "n": "occupation",
    "nn": "double occupation",
    "heat_current": "heat current",
    "charge": "charge in one period",
    "conductance": "conductance (e²/h)",
}
_OF_LEADS = ("current", "heat_current", "noise", "thermopower", "charge")
_UNSEEN = 2e-3  # of a curve's size: a difference that a figure does not show


def axis_name(panel: str) -> str:
    return _AXES.get(panel, re.sub(r"^(parameters|(dmft\.quench\.)?channel)\.", "", panel))


def _flavour(a: int, flavours: int) -> str:
    orbital = str(a // 2).translate(str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉"))
    return f" {a}" if flavours % 2 else orbital * (flavours > 2) + "↑↓"[a % 2]


def placed(column: str, flavours: int) -> tuple[str, str]:
    """A column's panel and legend."""
    panel, _, label = column.removeprefix("final ").removesuffix("]").partition("[")
    if label == "0·1":
        return "nn", f"⟨n{_flavour(0, flavours)} n{_flavour(1, flavours)}⟩"
    if label.isdecimal() and flavours:
        symbol, bracket, rest = re.sub(r"^(Re|Im)Σ", "Σ", panel).partition("(")
        return panel, symbol + _flavour(int(label), flavours) + bracket + rest
    return panel, label.replace("lead", "from lead ") if panel in _OF_LEADS else label


def panels_of(columns: Mapping[str, Array], flavours: int) -> dict[str, dict[str, Array]]:
    """The curves of each panel, by legend. Equal curves are drawn once."""
    found: dict[str, list[tuple[list[str], Array]]] = {}
    for column, values in columns.items():
        panel, label = placed(column, flavours)
        curves, unseen = found.setdefault(panel, []), _UNSEEN * np.fmax.reduce(abs(values)) + 1e-9
        for labels, y in curves:
            if np.allclose(y, values, rtol=0, atol=unseen, equal_nan=True):
                labels.append(label)
                break
        else:
            curves.append(([label], values))
    return {
        panel: {_joined(labels, flavours): y for labels, y in curves}
        for panel, curves in found.items()
    }


def _joined(labels: list[str], flavours: int) -> str:
    return "all flavours" if len(labels) == flavours > 2 else " = ".join(labels)
