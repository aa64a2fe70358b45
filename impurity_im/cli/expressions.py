"""Operators in job files. The text is parsed and walked, and never run."""

import ast
import cmath
import math
import operator
from collections.abc import Callable
from typing import Any

from ..channels.operators import Operator, as_operator, c, c_dag, n
from ..core import checks
from ..core.errors import InputError

_MAX_LENGTH = 20_000
_TYPOGRAPHY = str.maketrans("−–×·", "--**")
_FUNCTIONS: dict[str, Callable[[Any], Any]] = {
    "c": c,
    "c_dag": c_dag,
    "n": n,
    "sqrt": math.sqrt,
    "exp": cmath.exp,
    "sin": math.sin,
    "cos": math.cos,
    "tanh": math.tanh,
    "step": lambda x: float(x >= 0),
}
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: lambda x: x,
}


def parse_operator(text: Any, name: str) -> Operator | Callable[[float], Operator]:
    """An operator, or a function of time if the text holds `t`."""
    if not isinstance(text, str) or len(text) > _MAX_LENGTH:
        raise InputError(
            f'{name} must be text of up to {_MAX_LENGTH} characters, such as "2*n(0)*n(1)".'
        )
    try:
        tree = ast.parse(" ".join(text.translate(_TYPOGRAPHY).split()), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise InputError(
            f"{name} = {text!r} is not a formula: {getattr(error, 'msg', error)}."
        ) from error

    def at(time: float) -> Operator:
        try:
            return as_operator(_value(tree, time), "The result")
        except (ArithmeticError, TypeError, ValueError, RecursionError) as error:
            raise InputError(f"{name} = {text!r}: {error}") from error

    at.__qualname__ = text  # which is how a result records a function
    start = at(0.0)
    return (
        at
        if any(isinstance(node, ast.Name) and node.id == "t" for node in ast.walk(tree))
        else start
    )


def _value(node: ast.expr, time: float) -> Any:
    match node:
        case ast.Constant(value=int() | float() | complex() as number):
            return number * 1.0  # a float overflows, where a power of integers would run for ever
        case ast.Name(id=name):
            if name not in ("t", "pi"):
                raise checks.unknown("name", name, ["t", "pi"])
            return time if name == "t" else math.pi
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](_value(operand, time))
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _ARITHMETIC:
            return _ARITHMETIC[type(op)](_value(left, time), _value(right, time))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]):
            if name not in _FUNCTIONS:
                raise checks.unknown("function", name, _FUNCTIONS)
            return _FUNCTIONS[name](_value(argument, time))
    raise InputError(
        f"{ast.unparse(node)!r} is not allowed. Use numbers, + - * / ** and functions of one "
        "argument."
    )
