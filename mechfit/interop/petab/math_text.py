"""From the text of a formula to its tree, by the petab library's grammar. The text is only ever parsed."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

from mechfit.errors import ModelError, suggestion
from mechfit.interop.optional import library
from mechfit.interop.petab.tables import IDENTIFIER, NUMBER, Row
from mechfit.interop.sbml.formulas import Formula, apply, call, names_in, substituted, total

_OPERATORS = {"^": "pow", "&&": "and", "||": "or", "!": "not"}
_TRUTH = {"true": 1.0, "false": 0.0}


def parsed(row: Row, column: str, text: str | None = None) -> Formula:
    """The formula in a cell, or in a `text` that is a part of it."""
    text = row.text(column) if text is None else text
    try:
        return _parsed(text)
    except (ValueError, ModelError, RecursionError) as error:
        cause = str(error).partition(" expecting")[0].rstrip(".")
        raise row.error(f"'{text}' in the column {column} cannot be read as a formula. {cause}.") from None


def resolved(row: Row, column: str, formula: Formula, meanings: Mapping[str, Formula]) -> Formula:
    """A formula of a cell in the names of the system. It may use only the names that have `meanings`."""
    for name in names_in(formula):
        if name not in meanings:
            raise row.error(
                f"'{name}' in the column {column} is neither in the model nor in the parameter table. "
                f"{suggestion(name, meanings)}"
            )
    return substituted(formula, meanings)


@lru_cache(maxsize=4096)
def _parsed(text: str) -> Formula:
    if NUMBER.fullmatch(text):
        return float(text)
    if IDENTIFIER.fullmatch(text):
        return _TRUTH.get(text, text)
    if not text:
        raise ValueError("It is empty")
    grammar = library("petab.v1.math.sympify")
    lexer = grammar.PetabMathExprLexer(grammar.InputStream(text.replace("**", "^")))  # older files have both
    parser = grammar.PetabMathExprParser(grammar.CommonTokenStream(lexer))
    for stage in (lexer, parser):
        stage.removeErrorListeners()
        stage.addErrorListener(grammar.MathErrorListener())
    return _formula(parser.petabExpression().getChild(0))


def _formula(node: Any) -> Formula:
    kind, parts = type(node).__name__.removesuffix("Context"), list(node.getChildren())
    match kind:
        case "Number_":
            return float(node.getText())
        case "VarExpr_" | "BooleanLiteral_":
            return _TRUTH.get(node.getText(), node.getText())
        case "ParenExpr":
            return _formula(parts[1])
        case "FunctionCall_":
            name, _, arguments, _ = parts[0].getChildren()
            return call(name.getText(), [*map(_formula, arguments.children[::2])])
        case "UnaryExpr" | "BooleanNotExpr":
            return call(_OPERATORS.get(sign := parts[0].getText(), sign), [_formula(parts[1])])
        case "AddExpr":
            return _sum(node)
        case "PowerExpr" | "MultExpr" | "ComparisonExpr" | "BooleanAndOrExpr":
            return call(_OPERATORS.get(sign := parts[1].getText(), sign), [_formula(parts[0]), _formula(parts[2])])
    raise ValueError(f"'{node.getText()}' is not supported")


def _sum(node: Any) -> Formula:
    """A sum, which the grammar nests to the left as deeply as it is long."""
    terms, kind = [], type(node)
    while type(node) is kind:
        node, sign, term = node.getChildren()
        terms.append(_formula(term) if sign.getText() == "+" else apply("neg", _formula(term)))
    return total([_formula(node), *reversed(terms)])
