"""Works out a guard, a speed or a tallied condition in a compiled loop."""

import numpy as np

from jaxteg.kernels.events.arrays import CounterState, NetTables, Operation
from jaxteg.model.expressions.tree import at_most
from jaxteg.runtime.numba_loops.loops import compiled, each, inlined
from jaxteg.runtime.numba_loops.records import RowRange, Rows

inlined(at_most)


@compiled
def value_of(net: NetTables, counters: Rows[CounterState], program: RowRange) -> float:
    """The value of a formula in postfix form. The top of the stack is kept in a variable."""
    top, depth = 0.0, 0
    for row in each(program):
        operation, operand = net.program[row].operation, net.program[row].operand
        if operation <= Operation.tokens:
            net.stack[depth], depth = top, depth + 1
            top = net.numbers[operand] if operation == Operation.number else float(counters[operand].tokens)
        elif operation == Operation.look_up:
            top = net.numbers[operand + int(top)]
        elif operation < Operation.add:
            top = _unary(operation, top)
        else:
            depth -= 1
            top = _binary(operation, net.stack[depth], top)
    return top


@inlined
def _unary(operation: int, x: float) -> float:
    if operation <= Operation.abs:
        return -x if operation == Operation.neg else abs(x)
    if operation <= Operation.exp:
        return np.sqrt(x) if operation == Operation.sqrt else np.exp(x)
    return np.log(x) if operation == Operation.log else np.trunc(x)


@inlined
def _binary(operation: int, a: float, b: float) -> float:
    if operation <= Operation.times:
        return a + b if operation == Operation.add else a * b
    if operation <= Operation.power:
        return a / b if operation == Operation.divide else a**b
    if operation <= Operation.max:
        return np.minimum(a, b) if operation == Operation.min else np.maximum(a, b)
    return 1.0 if _holds(operation, a, b) else 0.0


@inlined
def _holds(operation: int, a: float, b: float) -> bool:
    if operation >= Operation.both:
        return (a != 0 and b != 0) if operation == Operation.both else (a != 0 or b != 0)
    if operation >= Operation.eq:
        return bool((at_most(np, a, b) and at_most(np, b, a)) == (operation == Operation.eq))
    low, high = (a, b) if operation <= Operation.lt else (b, a)
    if operation == Operation.le or operation == Operation.ge:
        return bool(at_most(np, low, high))
    return bool(low < high and not at_most(np, high, low))
