"""From libsbml's trees of MathML to formulas, with each call of a function definition written out."""

import math
from collections.abc import Callable, Mapping
from decimal import Decimal
from typing import Any

from mechfit.errors import ModelError
from mechfit.interop.optional import library
from mechfit.interop.sbml.formulas import TIME, Formula, apply, call

_CONSTANTS: dict[str, Formula] = {
    "CONSTANT_E": math.e,
    "CONSTANT_PI": math.pi,
    "CONSTANT_TRUE": 1.0,
    "CONSTANT_FALSE": 0.0,
    "NAME_TIME": TIME,
    "NAME_AVOGADRO": 6.02214179e23,  # the value that SBML Level 3 prescribes
}
_SYMBOLS = {"PLUS": "+", "MINUS": "-", "TIMES": "*", "DIVIDE": "/", "POWER": "pow", "FUNCTION_POWER": "pow"}
_SYMBOLS |= {"RELATIONAL_LT": "<", "RELATIONAL_LEQ": "<=", "RELATIONAL_GT": ">", "RELATIONAL_GEQ": ">="}
_SYMBOLS |= {"RELATIONAL_EQ": "==", "RELATIONAL_NEQ": "!="}


class MathReader:
    """Reads the mathematics of one model.

    Args:
        rate_of: Gives the formula that stands for the rate of change of a name.
    """

    def __init__(self, model: Any, rate_of: Callable[[str], Formula]) -> None:
        libsbml = library("libsbml")
        self._kinds = {code: name[4:] for name, code in vars(libsbml).items() if name.startswith("AST_")}
        self._lambdas = {each.getId(): each for each in model.getListOfFunctionDefinitions()}
        self._rate_of = rate_of
        self._calls: list[str] = []

    def __call__(self, tree: Any, owner: str, local: Mapping[str, Formula] | None = None) -> Formula:
        """The formula of a tree. `local` gives the meaning of some names, and `owner` is what an error calls it."""
        try:
            return self._read(tree, local or {})
        except ModelError as error:
            raise ModelError(f"The formula of {owner} cannot be used. {error}") from None

    def _read(self, node: Any, local: Mapping[str, Formula]) -> Formula:
        kind = self._kinds.get(node.getType(), "UNKNOWN")
        if kind == "NAME":
            return local.get(node.getName(), node.getName())
        if kind == "REAL_E":  # a product of the two parts would be rounded twice
            return float(Decimal(repr(node.getMantissa())).scaleb(node.getExponent()))
        if node.isNumber():
            return float(node.getValue())
        if kind in _CONSTANTS:
            return _CONSTANTS[kind]
        if kind == "FUNCTION_DELAY":
            raise ModelError("The function 'delay' makes a delay differential equation, which is not supported.")
        arguments = [self._read(child, local) for child in _operands(node, kind in ("PLUS", "TIMES"))]
        if kind == "FUNCTION":
            return self._defined_call(node.getName(), arguments)
        if kind == "FUNCTION_RATE_OF":
            if len(arguments) != 1 or not isinstance(arguments[0], str):
                raise ModelError("'rateOf' takes one identifier.")
            return self._rate_of(arguments[0])
        if kind == "FUNCTION_LOG":
            return apply("log10", *arguments) if len(arguments) == 1 else call("log", arguments[::-1])
        if kind == "FUNCTION_ROOT" and len(arguments) == 1:
            return call("sqrt", arguments)
        if kind in _SYMBOLS or kind.startswith(("FUNCTION_", "LOGICAL_")):
            return call(_SYMBOLS.get(kind) or kind.partition("_")[2].lower(), arguments)
        raise ModelError(f"The element '{node.getName() or kind.lower()}' is not supported.")

    def _defined_call(self, name: str, arguments: list[Formula]) -> Formula:
        definition = self._lambdas.get(name)
        if definition is None or definition.getBody() is None:
            raise ModelError(f"The function '{name}' is not defined.")
        if name in self._calls:
            raise ModelError(f"The function '{name}' calls itself.")
        names = [definition.getArgument(k).getName() for k in range(definition.getNumArguments())]
        if len(names) != len(arguments):
            raise ModelError(f"The function '{name}' takes {len(names)} arguments, and is given {len(arguments)}.")
        self._calls.append(name)
        try:
            return self._read(definition.getBody(), dict(zip(names, arguments, strict=True)))
        finally:
            self._calls.pop()


def _operands(node: Any, is_associative: bool) -> list[Any]:
    """A node's children. libsbml nests a long sum or product in pairs, which are taken apart without recursion."""
    operands, pending = [], [node]
    while pending:
        current = pending.pop()
        if current is node or (is_associative and current.getType() == node.getType()):
            pending += map(current.getChild, reversed(range(current.getNumChildren())))
        else:
            operands.append(current)
    return operands
