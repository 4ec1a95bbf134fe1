"""Whether a model has as many equations as unknowns, and what to tell the user if not.

The Dulmage–Mendelsohn decomposition of the incidence matrix finds the under-determined and the over-determined part.
"""

from collections.abc import Mapping, Sequence

from mechfit.errors import MismatchError, ModelError, listing
from mechfit.models.frontend.symbol_table import ModelQuantity
from mechfit.numerics.graph_matching import incidence, match

Graph = Mapping[ModelQuantity, list[int]]
"""The equations in which each unknown appears."""


class HighIndexError(ModelError):
    """The model has a differential index above 1. `rows` are the equations that tie the states together."""

    def __init__(self, rows: list[int], message: str) -> None:
        super().__init__(message)
        self.rows = rows

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.rows, str(self))


class OverDeterminedError(ModelError):
    """Some part of the model has more equations than unknowns."""


def _decompose(graph: Graph, n_equations: int) -> tuple[list[ModelQuantity], list[ModelQuantity], list[int]]:
    """The unknowns that are short of equations, those that have too many, and those equations."""
    from pyomo.contrib.incidence_analysis.dulmage_mendelsohn import dulmage_mendelsohn

    unknowns = list(graph)
    if not unknowns or not n_equations:
        return unknowns, [], list(range(n_equations))
    rows, columns = dulmage_mendelsohn(incidence(list(graph.values()), n_equations).T.tocoo())
    underdetermined = [unknowns[k] for k in sorted(columns.unmatched + columns.underconstrained)]
    return (
        underdetermined,
        [unknowns[k] for k in columns.overconstrained],
        sorted(rows.unmatched + rows.overconstrained),
    )


def choose_inputs(graph: Graph, n_equations: int, candidates: Sequence[ModelQuantity]) -> list[ModelQuantity]:
    """The free variables with a column that have to be inputs, if only one choice makes the model square."""
    missing = len(graph) - n_equations
    if missing <= 0 or not candidates:
        return []
    underdetermined = _decompose(graph, n_equations)[0]
    choice = [quantity for quantity in candidates if quantity in underdetermined]
    others = {quantity: rows for quantity, rows in graph.items() if quantity not in choice}
    if len(choice) < missing or len(match(others)) < len(others):
        return []
    if len(choice) > missing:
        raise MismatchError(
            f"The model is under-determined: {missing} of the columns {listing(choice)} could be inputs, and "
            "the rest measurements. Name the measured ones in `responses`, or fix the inputs in the model. "
            "If all are measured, an equation is missing."
        )
    return choice


def explain_imbalance(graph: Graph, equations: list[str], states: Graph) -> ModelError:
    """The error for a model whose unknowns and equations cannot all be matched.

    Args:
        graph: The rows in which each algebraic unknown appears.
        equations: The name of each row.
        states: The rows in which each state appears. If letting a derivative take its state's rows completes the
            matching, the fault is a high index and not a wrong count.
    """
    underdetermined, overdetermined, surplus = _decompose(graph, len(equations))
    with_states = {q: rows + states.get(q.antiderivative or q, []) for q, rows in graph.items()}
    if len(graph) == len(equations) == len(match(with_states)):
        return HighIndexError(
            surplus,
            f"The model has an index above 1: {listing(equations[row] for row in surplus)} ties the "
            f"differential states together, and leaves {listing(underdetermined)} without an equation. "
            "Differentiate it with respect to time, or eliminate a state.",
        )
    matched = len(match(graph))
    problems = []
    if underdetermined:
        advice = (
            "Add the missing equation. If one of them is an input, fix it or name it in `conditions`, `values` or "
            "`parameters`."
        )
        problems.append(
            f"under-determined: it lacks {_count(len(graph) - matched)} for {listing(underdetermined)}. {advice}"
        )
    if surplus:
        among = f" for {listing(overdetermined)}" if overdetermined else ""
        problems.append(
            f"over-determined: it has {_count(len(equations) - matched)} too many{among}, among "
            f"{listing(equations[row] for row in surplus)}. Remove an equation, or free a variable that is "
            "fixed or given as an input."
        )
    return (OverDeterminedError if surplus else ModelError)("The model is " + " It is also ".join(problems))


def _count(number: int) -> str:
    return "one equation" if number == 1 else f"{number} equations"
