"""Formulas as plain trees, into which both MathML and PEtab's text are parsed. No text is ever run.

A formula is a number, a name, or a tuple of an operation and its operands. A truth value is 1 or 0. The operations are
the keys of `OPERATIONS`, and `call` writes every other function in terms of those. Trees share their branches, so each
walk remembers what it has seen.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np

from mechfit.errors import ModelError

Formula: TypeAlias = float | str | tuple[Any, ...]

TIME = "<time>"
"""The name of the time, which no identifier in a file can equal."""
COMPARISONS = ("<", "<=", "==")
LOGICAL = (*COMPARISONS, "and", "or", "not")
_TRIGONOMETRIC = ("sin", "cos", "tan", "sinh", "cosh", "tanh")
_RECIPROCALS = dict(zip(("csc", "sec", "cot", "csch", "sech", "coth"), _TRIGONOMETRIC, strict=True))
UNARY: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "log", "log10", "sqrt", "abs", "floor", "ceil", *_TRIGONOMETRIC)},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _TRIGONOMETRIC},
}
"""The functions of one argument, under the names that Pyomo has for them."""
OPERATIONS: dict[str, Callable[..., Any]] = {
    **UNARY,
    "+": lambda *terms: reduce(np.add, terms),
    "*": lambda *factors: reduce(np.multiply, factors),
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "neg": np.negative,
    "/": np.divide,
    "^": np.power,
    "<": np.less,
    "<=": np.less_equal,
    "==": np.equal,
    "and": np.logical_and,
    "or": np.logical_or,
    "not": np.logical_not,
    "if": np.where,
}


def computed(operation: str, *operands: Any) -> Any:
    """The result of an operation on numbers or arrays. It is NaN or infinite where there is no other."""
    with np.errstate(all="ignore"):
        return np.asarray(OPERATIONS[operation](*operands), float)[()]


def apply(operation: str, *operands: Formula) -> Formula:
    """An operation on formulas. What involves only numbers is computed at once."""
    if all(isinstance(operand, float) for operand in operands):
        return float(computed(operation, *operands))
    if operation == "if" and isinstance(operands[0], float):
        return operands[1] if operands[0] else operands[2]
    return operation, *operands


def total(terms: Iterable[Formula]) -> Formula:
    kept = [term for term in terms if term != 0.0]
    return apply("+", *kept) if len(kept) > 1 else next(iter(kept), 0.0)


def product(*factors: Formula) -> Formula:
    kept = [factor for factor in factors if factor != 1.0]
    return apply("*", *kept) if len(kept) > 1 else next(iter(kept), 1.0)


def difference(first: Formula, second: Formula) -> Formula:
    return total([first, apply("neg", second)])


def _conjunction(*conditions: Formula) -> Formula:
    return reduce(lambda a, b: apply("and", a, b), conditions) if len(conditions) > 1 else _truth(conditions, 1.0)


def _disjunction(*conditions: Formula) -> Formula:
    return reduce(lambda a, b: apply("or", a, b), conditions) if len(conditions) > 1 else _truth(conditions, 0.0)


def _exclusive_or(*conditions: Formula) -> Formula:
    is_odd: Formula = 0.0
    for condition in conditions:
        is_odd = apply("if", condition, apply("not", is_odd), is_odd)
    return is_odd


def _truth(conditions: Sequence[Formula], default: float) -> Formula:
    """The truth value of the only condition, if there is one."""
    return apply("if", conditions[0], 1.0, 0.0) if conditions else default


def _chain(operation: str, values: Sequence[Formula]) -> Formula:
    """A comparison of each value with the next."""
    pairs = [apply(operation, a, b) for a, b in pairwise(values)]
    return pairs[0] if len(pairs) == 1 else _conjunction(*pairs)


def _piecewise(*parts: Formula) -> Formula:
    """Values and their conditions in turn, and then perhaps the value that holds otherwise."""
    result = parts[-1] if len(parts) % 2 else math.nan
    for value, condition in reversed(list(zip(parts[::2], parts[1::2], strict=False))):
        result = apply("if", condition, value, result)
    return result


def _root(degree: Formula, value: Formula) -> Formula:
    if degree == 2.0:
        return apply("sqrt", value)
    exponent = apply("/", 1.0, degree)
    if isinstance(degree, float) and degree % 2 == 1:
        mirrored = apply("neg", apply("^", apply("neg", value), exponent))
        return apply("if", apply("<", value, 0.0), mirrored, apply("^", value, exponent))
    return apply("^", value, exponent)


def _logarithm(value: Formula, base: Formula | None = None) -> Formula:
    if base is None or base == 10.0:
        return apply("log" if base is None else "log10", value)
    return apply("/", apply("log", value), apply("log", base))


def _quotient(dividend: Formula, divisor: Formula) -> Formula:
    """The ratio, rounded towards zero."""
    ratio = apply("/", dividend, divisor)
    return apply("if", apply("<", ratio, 0.0), apply("ceil", ratio), apply("floor", ratio))


def _factorial(value: Formula) -> Formula:
    if not (isinstance(value, float) and value.is_integer() and 0 <= value <= 170):
        raise ModelError("'factorial' is supported only of a whole number that is written out.")
    return float(math.factorial(int(value)))


def _plain(operation: str) -> Callable[..., Formula]:
    return lambda *operands: apply(operation, *operands)


def _of_reciprocal(operation: str) -> Callable[..., Formula]:
    return lambda value: apply(operation, apply("/", 1.0, value))


def _reciprocal_of(operation: str) -> Callable[..., Formula]:
    return lambda value: apply("/", 1.0, apply(operation, value))


_FUNCTIONS: dict[str, tuple[int, float, Callable[..., Formula]]] = {
    **{name: (1, 1, _plain(name)) for name in ("exp", "log10", "sqrt", "abs", "floor", "not", *_TRIGONOMETRIC)},
    **{f"arc{name}": (1, 1, _plain(f"a{name}")) for name in _TRIGONOMETRIC},
    **{name: (1, 1, _reciprocal_of(other)) for name, other in _RECIPROCALS.items()},
    **{f"arc{name}": (1, 1, _of_reciprocal(f"a{other}")) for name, other in _RECIPROCALS.items()},
    "+": (0, math.inf, lambda *terms: total(terms)),
    "-": (1, 2, lambda a, b=None: apply("neg", a) if b is None else difference(a, b)),
    "*": (0, math.inf, product),
    "/": (2, 2, _plain("/")),
    "pow": (2, 2, _plain("^")),
    "root": (2, 2, _root),
    "ceiling": (1, 1, _plain("ceil")),
    "ln": (1, 1, _logarithm),
    "log": (1, 2, _logarithm),
    "log2": (1, 1, lambda value: _logarithm(value, 2.0)),
    "factorial": (1, 1, _factorial),
    "quotient": (2, 2, _quotient),
    "rem": (2, 2, lambda a, b: difference(a, product(b, _quotient(a, b)))),
    "sign": (1, 1, lambda x: _piecewise(1.0, apply("<", 0.0, x), -1.0, apply("<", x, 0.0), 0.0)),
    "min": (1, math.inf, _plain("min")),
    "max": (1, math.inf, _plain("max")),
    "piecewise": (1, math.inf, _piecewise),
    "<": (2, math.inf, lambda *values: _chain("<", values)),
    "<=": (2, math.inf, lambda *values: _chain("<=", values)),
    ">": (2, math.inf, lambda *values: _chain("<", values[::-1])),
    ">=": (2, math.inf, lambda *values: _chain("<=", values[::-1])),
    "==": (2, math.inf, lambda *values: _chain("==", values)),
    "!=": (2, 2, lambda a, b: apply("not", apply("==", a, b))),
    "and": (0, math.inf, _conjunction),
    "or": (0, math.inf, _disjunction),
    "xor": (0, math.inf, _exclusive_or),
    "implies": (2, 2, lambda a, b: apply("or", apply("not", a), b)),
}
"""Each function that a file may call: its fewest and its most arguments, and what builds it."""


def call(function: str, arguments: Sequence[Formula]) -> Formula:
    """A function of a file, in terms of the operations. `log` takes the base last, and `root` the degree first."""
    if function not in _FUNCTIONS:
        raise ModelError(f"The function '{function}' is not supported.")
    fewest, most, build = _FUNCTIONS[function]
    if not fewest <= len(arguments) <= most:
        raise ModelError(f"'{function}' cannot take {len(arguments)} arguments.")
    return build(*arguments)


def folded(formula: Formula, of_name: Callable[[str], Any], of_operation: Callable[..., Any]) -> Any:
    """The result of replacing each name, and then each operation from the leaves up. Numbers stay as they are."""
    seen: dict[int, Any] = {}

    def visit(node: Formula) -> Any:
        if not isinstance(node, tuple):
            return of_name(node) if isinstance(node, str) else node
        if id(node) not in seen:
            seen[id(node)] = of_operation(node[0], *map(visit, node[1:]))
        return seen[id(node)]

    return visit(formula)


def substituted(formula: Formula, replacements: Mapping[str, Formula]) -> Formula:
    """The formula with some of its names replaced, all at once."""
    return folded(formula, lambda name: replacements.get(name, name), apply)


def nodes(formula: Formula) -> Iterator[Formula]:
    """The formula and all its parts. A shared operation is listed once."""
    pending, seen = [formula], set()
    while pending:
        node = pending.pop()
        if id(node) not in seen:
            seen.add(id(node))
            yield node
            pending += node[:0:-1] if isinstance(node, tuple) else ()


def names_in(*formulas: Formula) -> list[str]:
    """The names that formulas use, `TIME` among them, in order of appearance."""
    return list(dict.fromkeys(node for formula in formulas for node in nodes(formula) if isinstance(node, str)))
