"""Conversion of users' values, with errors that name them."""

import difflib
import math
import numbers
import os
import reprlib
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from . import limits
from .errors import InputError

Array: TypeAlias = NDArray[Any]
Check: TypeAlias = Callable[[Any, str], Any]


def shown(value: Any) -> str:
    """A value for a message, cut short."""
    try:
        return reprlib.repr(value)
    except ValueError:
        return "an integer of thousands of digits"


def _number(
    wanted: str, holds: Callable[[float], bool], least: float = 0.0, most: float = limits.MAGNITUDE
) -> Callable[[Any, str], float]:
    """Apart from 0 and inf, its size must lie between `least` and `most`."""

    def check(value: Any, name: str) -> float:
        if isinstance(value, np.ndarray) and value.ndim == 0:
            value = value.item()
        if isinstance(value, bool) or not isinstance(value, numbers.Real):
            raise InputError(f"{name} = {shown(value)}, but it must be {wanted}.")
        size: Any = abs(value)  # an integer may be too large for a float
        if most < size < math.inf or 0 < size < least:
            limit = most if size > 1 else least
            raise InputError(f"{name} = {shown(value)}, but the limit of its size is {limit:g}.")
        if not holds(float(value)):
            raise InputError(f"{name} = {value}, but it must be {wanted}.")
        return float(value)

    return check


_LEAST, _ANY = 1 / limits.MAGNITUDE, sys.float_info.max
finite = _number("a finite real number", math.isfinite)
positive = _number("a finite number above 0", lambda x: 0 < x < math.inf, _LEAST)
non_negative = _number("a finite number, 0 or above", lambda x: 0 <= x < math.inf)
positive_or_inf = _number("a number above 0, or inf", lambda x: x > 0, _LEAST, _ANY)
zero_to_inf = _number("a number from 0 to inf", lambda x: x >= 0, most=_ANY)
size = _number("a number of bytes above 0, such as 4e9", lambda x: 0 < x < math.inf)
fraction = _number("a number between 0 and 1", lambda x: 0 < x < 1, _LEAST)


def whole(value: Any, name: str, least: int = 0) -> int:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(
            f"{name} = {shown(value)}, but it must be a whole number, {least} or above."
        )
    finite(value, name)
    return int(value)


def count(value: Any, name: str) -> int:
    return whole(value, name, least=1)


def flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} = {shown(value)}, but it must be true or false.")
    return bool(value)


def numeric_array(value: Any, name: str) -> Array:
    """A read-only copy of finite real or complex numbers, of any shape."""
    try:
        array = np.array(value)
    except (ValueError, TypeError):
        array = np.array(None)
    if array.dtype.kind not in "biufc":
        raise InputError(f"{name} = {shown(value)}, but it must be an array of numbers.")
    array = array.astype(complex if array.dtype.kind == "c" else float, copy=False)
    if not (is_fit := abs(array) <= limits.MAGNITUDE).all():
        at = tuple(int(i) for i in np.argwhere(~np.atleast_1d(is_fit))[0])
        raise InputError(
            f"{name}{list(at)} = {np.atleast_1d(array)[at]}, but every entry must be finite, and "
            f"the limit of its size is {limits.MAGNITUDE:g}."
        )
    array.flags.writeable = False
    return array


def vector(value: Any, name: str) -> Array:
    array = np.atleast_1d(numeric_array(value, name))
    if array.ndim != 1:
        raise InputError(f"{name} has shape {array.shape}, but it must be one-dimensional.")
    return array


def real_vector(value: Any, name: str) -> Array:
    array = vector(value, name)
    if array.imag.any():
        at = int(np.flatnonzero(array.imag)[0])
        raise InputError(f"{name}[{at}] = {array[at]}, but every entry must be real.")
    return array.real


def path(value: Any, name: str) -> Path:
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise InputError(f"{name} = {shown(value)}, but it must be the name of a file.")
    return Path(value)


def optional(check: Check) -> Check:
    return lambda value, name: None if value is None else check(value, name)


def by(check: Check) -> Callable[[Any, Any, Any], None]:
    """An attrs validator that replaces a field's value by what `check` makes of it."""

    def validate(instance: Any, field: Any, value: Any) -> None:
        object.__setattr__(instance, field.name, check(value, field.name))

    return validate


def kind_of(value: Any) -> str:
    """What a value is, for a message that goes on with ", but"."""
    if isinstance(value, type):
        return f"the class {value.__name__} itself, with no parentheses after it"
    return "None" if value is None else f"of type {type(value).__name__}"


def unknown(kind: str, name: object, known: Iterable[str]) -> InputError:
    """The error for a name that is not among `known`, with the nearest one suggested."""
    known = sorted(known)
    name = name[:100] if isinstance(name, str) else name
    near = difflib.get_close_matches(str(name), known, n=1, cutoff=0.5)
    near = [k for k in known if k.lower() == str(name).lower()] or near
    hint = f" Did you mean {near[0]!r}?" if near else ""
    return InputError(f"Unknown {kind} {name!r}.{hint} The choices are: {', '.join(known)}.")
