"""Numbers as a script gives them: plain, or as a formula in reverse Polish, such as `(1 60 /)`."""

import math
import operator
from collections.abc import Callable, Mapping

from dsstools.script.syntax import expand

_OPERATORS: dict[str, tuple[int, Callable[..., float]]] = {
    "+": (2, operator.add),
    "-": (2, operator.sub),
    "*": (2, operator.mul),
    "/": (2, operator.truediv),
    "^": (2, math.pow),
    "atan2": (2, lambda y, x: math.degrees(math.atan2(y, x))),
    "sqrt": (1, math.sqrt),
    "sqr": (1, lambda x: x * x),
    "inv": (1, lambda x: 1 / x),
    "ln": (1, math.log),
    "log10": (1, math.log10),
    "exp": (1, math.exp),
    "sin": (1, lambda x: math.sin(math.radians(x))),
    "cos": (1, lambda x: math.cos(math.radians(x))),
    "tan": (1, lambda x: math.tan(math.radians(x))),
    "asin": (1, lambda x: math.degrees(math.asin(x))),
    "acos": (1, lambda x: math.degrees(math.acos(x))),
    "atan": (1, lambda x: math.degrees(math.atan(x))),
    "pi": (0, lambda: math.pi),
}


def evaluate(text: str, variables: Mapping[str, str] | None = None) -> float:
    """The value of a number or a formula, or NaN if it has none."""
    words = text.replace(",", " ").split()
    if variables and "@" in text:  # A variable may hold a formula of its own.
        for _ in range(3):
            words = [part for word in words for part in expand(word, variables).split()][:999]
    stack: list[float] = []
    try:
        for word in map(str.lower, words):
            if word in _OPERATORS:
                count, function = _OPERATORS[word]
                stack.append(function(*reversed([stack.pop() for _ in range(count)])))
            elif word == "swap":
                stack += [stack.pop(), stack.pop()]
            elif word == "rollup":
                stack.append(stack[-1])
            elif word == "rolldn":
                stack.pop()
            else:
                stack.append(float(word))
        return stack[-1] if math.isfinite(stack[-1]) else math.nan
    except (ArithmeticError, IndexError, ValueError):
        return math.nan
