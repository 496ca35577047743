"""Times that keep their precision however far the clock runs, by Kahan's compensated sum.

So 800 delays of 0.6 fill 480 on any day, and a short stay late in a long run has its full precision.
"""

from jaxteg.kernels.events.arrays import Moment
from jaxteg.model.instants import end_of_instant
from jaxteg.runtime.numba_loops.loops import inlined

inlined(end_of_instant)


@inlined
def after(moment: Moment, delay: float) -> Moment:
    corrected = delay + moment.imag
    rounded = moment.real + corrected
    return complex(rounded, corrected - (rounded - moment.real))


@inlined
def between(first: Moment, second: Moment) -> float:
    return (second.real - first.real) + (second.imag - first.imag)


@inlined
def earlier(first: Moment, second: Moment) -> Moment:
    return second if between(first, second) < 0 else first
