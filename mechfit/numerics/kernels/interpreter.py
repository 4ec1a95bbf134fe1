"""Evaluates a model's function from its tape, a list of instructions, at four points at a time.

An instruction applies one operation to one or two registers and puts the result in a register of its own. A register
has a lane for each point, so the cost of decoding an instruction is shared by four.

The tape has a *prelude*, which holds all that depends on none of the leading arguments, the unknowns. It is run again
only when its own arguments change, so a rate constant is not computed in each of Newton's iterations. The rest comes in
*sections*, each of which needs those before it: the values, then the derivatives by the unknowns, and then the others.
"""

import math
from dataclasses import dataclass

import numpy as np

from mechfit.numerics.kernels.lanes import LANES, call_back, load, spread, store, total
from mechfit.numerics.kernels.records import Code, Entry, IndexTable, Indices, Mask, Matrix, Record, Text

# The operations, by CasADi's names. No other name in this module is one of those.
ADD, SUB, MUL, DIV, NEG, SQ, TWICE, INV, EXP, LOG, POW, CONSTPOW, SQRT, FABS, SIGN, FMIN, FMAX = range(17)
LT, LE, EQ, NE, NOT, AND, OR, IF_ELSE_ZERO, FLOOR, CEIL, FMOD, COPYSIGN = range(17, 29)
SIN, COS, TAN, ASIN, ACOS, ATAN, ATAN2, SINH, COSH, TANH, ASINH, ACOSH, ATANH, ERF, LOG1P, EXPM1 = range(29, 45)

VALUES, BY_UNKNOWNS, BY_ALL = range(3)
"""The sections of a tape."""

_NEWLINE, _AT, _ZERO, _NINE = b"\n@09"
_HASH_MASK = 2**48 - 1


@dataclass(frozen=True, eq=False)
class Tape(Record):
    """A function as instructions.

    Attributes:
        code: For each instruction: its operation, the register of its result, and those of two operands.
        n_prelude: The number of instructions in the prelude, which comes first.
        ends: For each section, the number of instructions up to its end.
        counts: For each section, the number of results up to its end.
        unknowns, knowns: For each argument that is used, its index and its register.
        results: The register of each result.
    """

    code: Code
    n_prelude: int
    ends: Indices
    counts: Indices
    unknowns: IndexTable
    knowns: IndexTable
    results: Indices


@dataclass(frozen=True, eq=False)
class Machine(Record):
    """A tape with the registers that one thread runs it in.

    Attributes:
        registers: Of shape (registers, LANES). They begin with the constants in place, and NaN in all others.
        callback: The address of a `Callback` that fills the results in place of the code, or 0 if the model calls no
            Python. Its number is the section times `LANES`, plus the last lane in use.
    """

    tape: Tape
    registers: Matrix
    callback: int


def _apply(operation: int, x: float, y: float) -> float:
    """An operation that is done lane by lane, with the meaning that it has in C."""
    if operation == EXP:
        return np.exp(x)
    if operation == LOG:
        return np.log(x)
    if POW <= operation <= CONSTPOW:
        return np.power(x, y)
    if operation == SQRT:
        return np.sqrt(x)
    if operation == FABS:
        return abs(x)
    if operation == SIGN:
        return -1.0 if x < 0 else 1.0 if x > 0 else x
    if operation == FMIN:
        return x if x < y or y != y else y
    if operation == FMAX:
        return x if x > y or y != y else y
    if operation == LT:
        return 1.0 if x < y else 0.0
    if operation == LE:
        return 1.0 if x <= y else 0.0
    if operation == EQ:
        return 1.0 if x == y else 0.0
    if operation == NE:
        return 0.0 if x == y else 1.0
    if operation == NOT:
        return 1.0 if x == 0 else 0.0
    if operation == AND:
        return 0.0 if x == 0 or y == 0 else 1.0
    if operation == OR:
        return 0.0 if x == 0 and y == 0 else 1.0
    if operation == IF_ELSE_ZERO:
        return 0.0 if x == 0 else y
    if operation == FLOOR:
        return np.floor(x)
    if operation == CEIL:
        return np.ceil(x)
    if operation == FMOD:
        return np.fmod(x, y)
    if operation == COPYSIGN:
        return math.copysign(x, y)
    return _apply_special(operation, x, y)


def _apply_special(operation: int, x: float, y: float) -> float:
    """A trigonometric, hyperbolic or other special function."""
    if operation == SIN:
        return np.sin(x)
    if operation == COS:
        return np.cos(x)
    if operation == TAN:
        return np.tan(x)
    if operation == ASIN:
        return np.arcsin(x)
    if operation == ACOS:
        return np.arccos(x)
    if operation == ATAN:
        return np.arctan(x)
    if operation == ATAN2:
        return math.atan2(x, y)
    if operation == SINH:
        return np.sinh(x)
    if operation == COSH:
        return np.cosh(x)
    if operation == TANH:
        return np.tanh(x)
    if operation == ASINH:
        return np.arcsinh(x)
    if operation == ACOSH:
        return np.arccosh(x)
    if operation == ATANH:
        return np.arctanh(x)
    if operation == ERF:
        return math.erf(x)
    if operation == LOG1P:
        return np.log1p(x)
    return np.expm1(x)


def _run(code: Code, registers: Matrix, first: int, last: int) -> None:
    """Carry out a range of instructions."""
    for k in range(first, last):
        operation, result, left, right = code[k, 0], registers[code[k, 1]], registers[code[k, 2]], registers[code[k, 3]]
        if operation == MUL:
            store(result, 0, load(left, 0) * load(right, 0))
        elif operation == ADD:
            store(result, 0, load(left, 0) + load(right, 0))
        elif operation == SUB:
            store(result, 0, load(left, 0) - load(right, 0))
        elif operation == DIV:
            store(result, 0, load(left, 0) / load(right, 0))
        elif operation == NEG:
            store(result, 0, load(left, 0) * -1.0)
        elif operation == SQ:
            store(result, 0, load(left, 0) * load(left, 0))
        elif operation == TWICE:
            store(result, 0, load(left, 0) * 2.0)
        elif operation == INV:
            store(result, 0, spread(1.0) / load(left, 0))
        else:
            x = y = value = np.nan
            for lane in range(LANES):
                if left[lane] != x or right[lane] != y:  # the lanes of a parameter are all the same
                    x, y = left[lane], right[lane]
                    value = _apply(operation, x, y)
                result[lane] = value


def _execute(machine: Machine, section: int, n_lanes: int, is_stale: bool) -> None:
    """Compute the results up to a section, from the arguments in the registers."""
    tape = machine.tape
    if machine.callback:
        call_back(machine.callback, section * LANES + n_lanes - 1)
    else:
        _run(tape.code, machine.registers, 0 if is_stale else tape.n_prelude, tape.ends[section])


def _load_columns(registers: Matrix, places: IndexTable, arguments: Matrix, first: int) -> bool:
    """Put some arguments of four points into their registers, and say whether that changed any."""
    last = arguments.shape[1] - 1
    change = 0.0
    for k in range(len(places)):
        values, register = arguments[places[k, 0]], registers[places[k, 1]]
        if first + LANES <= last + 1:
            change += total(abs(load(register, 0) - load(values, first)))
            store(register, 0, load(values, first))
        else:
            for lane in range(LANES):
                change += abs(register[lane] - values[min(first + lane, last)])
                register[lane] = values[min(first + lane, last)]
    return change != 0


def evaluate(machine: Machine, section: int, arguments: Matrix, results: Matrix) -> None:
    """The results up to a section. Both they and the arguments have a column for each point."""
    tape, registers, n_points = machine.tape, machine.registers, arguments.shape[1]
    for first in range(0, n_points, LANES):
        n_lanes = min(LANES, n_points - first)
        _load_columns(registers, tape.unknowns, arguments, first)
        _execute(machine, section, n_lanes, _load_columns(registers, tape.knowns, arguments, first))
        for k in range(tape.counts[section]):
            register = registers[tape.results[k]]
            if n_lanes == LANES:
                store(results[k], first, load(register, 0))
            else:
                for lane in range(n_lanes):
                    results[k, first + lane] = register[lane]


def _load_rows(
    registers: Matrix, places: IndexTable, arguments: Matrix, points: Indices, weights: Matrix, first: int
) -> bool:
    """As `_load_columns`, for the arguments of `evaluate_rows`."""
    is_changed = False
    for lane in range(LANES):
        position = min(first + lane, len(points) - 1)
        row, width = arguments[points[position]], arguments.shape[1]
        for k in range(len(places)):
            index = places[k, 0]
            value = row[index] if index < width else weights[position, index - width]
            is_changed |= registers[places[k, 1], lane] != value
            registers[places[k, 1], lane] = value
    return is_changed


@Entry
def evaluate_rows(
    machine: Machine, section: int, arguments: Matrix, points: Indices, weights: Matrix, results: Matrix
) -> None:
    """The last results up to a section, as many as `results` has columns, with a row for each of the `points`.

    A point's arguments are its row of `arguments`, followed by the row of `weights` at its position among the points.
    """
    tape, registers = machine.tape, machine.registers
    skipped = tape.counts[section] - results.shape[1]
    for first in range(0, len(points), LANES):
        n_lanes = min(LANES, len(points) - first)
        _load_rows(registers, tape.unknowns, arguments, points, weights, first)
        _execute(machine, section, n_lanes, _load_rows(registers, tape.knowns, arguments, points, weights, first))
        for k in range(results.shape[1]):
            register = registers[tape.results[skipped + k]]
            for lane in range(n_lanes):
                results[first + lane, k] = register[lane]


@Entry
def read_listing(text: Text, forms: Indices, registers: IndexTable, indices: Indices) -> None:
    """Read CasADi's listing of a function, which has a line such as `@7 = (@5*@6);` for each instruction.

    For each line, `forms` gets a hash of all but its digits, `registers` the first three numbers that follow an @, and
    `indices` the last other number. A row of `registers` is filled up with its last entry.
    """
    line = form = number = count = 0
    is_register = is_number = False
    for k in range(len(text)):
        character = int(text[k])
        if _ZERO <= character <= _NINE:
            number, is_number = (10 * number + character - _ZERO) & _HASH_MASK, True
            continue
        if is_number and is_register:
            for place in range(count, 3):
                registers[line, place] = number
            count += 1
        elif is_number:
            indices[line] = number
        number, is_number, is_register = 0, False, character == _AT
        form = (131 * form + character) & _HASH_MASK
        if character == _NEWLINE:
            forms[line] = form
            line, form, count = line + 1, 0, 0


@Entry
def mark_dependents(code: Code, is_marked: Mask) -> None:
    """Mark every register whose instruction depends on one that is marked."""
    for k in range(len(code)):
        is_marked[code[k, 1]] = is_marked[code[k, 2]] or is_marked[code[k, 3]]
