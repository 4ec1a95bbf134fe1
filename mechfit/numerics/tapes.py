"""Reads a CasADi function into a tape, which `kernels.interpreter` runs. So no model waits for a compiler."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import casadi as ca
import numpy as np
from numpy.typing import NDArray

from mechfit.numerics.kernels import interpreter
from mechfit.numerics.kernels.interpreter import Machine, Tape, evaluate_rows, mark_dependents, read_listing
from mechfit.numerics.kernels.lanes import LANES
from mechfit.numerics.kernels.records import Callback

Array = NDArray[Any]

_CONSTANT, _INPUT, _OUTPUT, _FOREIGN = range(-4, 0)
"""The codes of what is no operation of the interpreter. The last is anything that only CasADi can do."""
_CODES = {getattr(ca, f"OP_{name}"): code for name, code in vars(interpreter).items() if hasattr(ca, f"OP_{name}")} | {
    ca.OP_CONST: _CONSTANT,
    ca.OP_INPUT: _INPUT,
    ca.OP_OUTPUT: _OUTPUT,
}
_code_of_form: dict[int, int] = {}
"""The code of each form of line that has been met in a listing."""
_NO_WEIGHTS = np.zeros((0, 0))


def _instructions(function: ca.Function) -> tuple[Array, Array, Array]:
    """For each instruction: its code, its three registers, and its index if it is an input.

    Asking CasADi for each takes several times as long as reading its listing. It is asked once for each form of line.
    """
    count = function.n_instructions()
    text = function.str(True).partition("Algorithm:")[2].strip() + "\n"
    forms, indices, registers = np.zeros(count, np.int64), np.zeros(count, np.int64), np.zeros((count, 3), np.int64)
    if text.count("\n") != count:
        return np.full(count, _FOREIGN), registers, indices
    read_listing(np.frombuffer(text.encode(), np.uint8), forms, registers, indices)
    listed = forms.tolist()
    for form in set(listed).difference(_code_of_form):
        _code_of_form[form] = _CODES.get(function.instruction_id(listed.index(form)), _FOREIGN)
    return np.fromiter(map(_code_of_form.__getitem__, listed), np.int64, count), registers, indices


class Program:
    """Sections of results as a tape.

    A function that the interpreter cannot run, such as one that calls Python, gets a tape with no code. Its machines
    hand their registers to CasADi instead.

    Args:
        arguments: The symbols, as a column.
        results: The expressions of all the sections, as a dense column.
        counts: The number of results in each section.
        n_unknowns: The number of leading arguments that change most often.
    """

    def __init__(self, arguments: ca.SX, results: ca.SX, counts: Sequence[int], n_unknowns: int) -> None:
        self.n_arguments: int = arguments.numel()
        self._counts = np.array(list(accumulate(counts)))
        self._idle: list[Machine] = []
        self._callbacks: list[Callback] = []
        self._sections: list[ca.Function] = []
        function = ca.Function("tape", [arguments], [results], {"live_variables": False})
        codes, registers, indices = _instructions(function)
        self.calls_python = bool((codes == _FOREIGN).any())
        if self.calls_python:
            self._delegate(arguments, results)
        else:
            self._lay_out(function, codes, registers, indices, n_unknowns)

    def _lay_out(self, function: ca.Function, codes: Array, registers: Array, indices: Array, n_unknowns: int) -> None:
        """Make the tape. Constants and arguments need no instruction, since each keeps a register of its own."""
        is_operation, is_input, is_output = codes >= 0, codes == _INPUT, codes == _OUTPUT
        self._initial = np.full(len(codes), np.nan)
        constants = np.flatnonzero(codes == _CONSTANT)
        self._initial[registers[constants, 0]] = list(map(function.instruction_constant, constants.tolist()))
        inputs = np.column_stack([indices[is_input], registers[is_input, 0]])
        code = np.column_stack([codes, registers])[is_operation].astype(np.int32)
        is_unknown = inputs[:, 0] < n_unknowns
        in_body = self._dependents(code, inputs[is_unknown, 1])[code[:, 1]]
        n_prelude = len(code) - int(in_body.sum())
        # CasADi lists an instruction when the first result needs it, so a section ends with its last result.
        up_to_result = np.append(0, np.append(0, np.cumsum(in_body))[np.cumsum(is_operation)[is_output]])
        self.tape = Tape(
            np.concatenate([code[~in_body], code[in_body]]),
            n_prelude,
            n_prelude + up_to_result[self._counts],
            self._counts,
            inputs[is_unknown],
            inputs[~is_unknown],
            registers[is_output, 0],
        )

    def _dependents(self, code: Array, registers: Array) -> Array:
        """A mask of these registers, and of all that depend on them."""
        is_marked = np.zeros(len(self._initial), bool)
        is_marked[registers] = True
        mark_dependents(code, is_marked)
        return is_marked

    def _delegate(self, arguments: ca.SX, results: ca.SX) -> None:
        """Make a tape whose registers are the arguments and then the results, and CasADi's function of each section."""
        self._sections = [
            ca.Function("section", [arguments], [results[:count, :]], {"cse": True}) for count in self._counts.tolist()
        ]
        n, inputs = self.n_arguments, np.arange(self.n_arguments).repeat(2).reshape(-1, 2)
        self._initial = np.full(n + self._counts[-1], np.nan)
        self.tape = Tape(
            np.zeros((0, 4), np.int32),
            0,
            0 * self._counts,
            self._counts,
            inputs,
            inputs[:0],
            np.arange(n, len(self._initial)),
        )

    def may_depend(self, results: slice, n_leading: int) -> bool:
        """Whether any of these results may depend on one of the first so many arguments."""
        inputs = np.concatenate([self.tape.unknowns, self.tape.knowns])
        is_dependent = self._dependents(self.tape.code, inputs[inputs[:, 0] < n_leading, 1])
        return self.calls_python or bool(is_dependent[self.tape.results[results]].any())

    def machine(self) -> Machine:
        """New registers to run the tape in."""
        registers = self._initial.repeat(LANES).reshape(-1, LANES)
        if not self.calls_python:
            return Machine(self.tape, registers, 0)
        n, sections = self.n_arguments, self._sections

        def evaluate(number: int) -> None:
            section, last = divmod(number, LANES)
            found = sections[section](registers[:n, : last + 1]).full()
            registers[n : n + len(found), : last + 1] = found

        self._callbacks.append(Callback(evaluate))
        return Machine(self.tape, registers, self._callbacks[-1].address)

    def __call__(
        self, section: int, count: int, arguments: Array, points: Array | None = None, weights: Array = _NO_WEIGHTS
    ) -> Array:
        """The last `count` results up to a section, with a row for each of the `points`, or else of the `arguments`.

        The `weights` have a row for each point, which continues its arguments.
        """
        if arguments.shape[1] + weights.shape[1] != self.n_arguments:
            raise ValueError(f"The function takes {self.n_arguments} arguments at each point.")
        points = np.arange(len(arguments)) if points is None else np.ascontiguousarray(points, np.int64)
        results = np.empty((len(points), count))
        if results.size:
            try:
                machine = self._idle.pop()
            except IndexError:  # all are in use by other threads
                machine = self.machine()
            evaluate_rows(
                machine,
                section,
                np.ascontiguousarray(arguments, float),
                points,
                np.ascontiguousarray(weights, float),
                results,
            )
            self._idle.append(machine)
        return results
