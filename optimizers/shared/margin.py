"""The margin of a target: a design that beats it by less than this share may be passed over.

A test of a design that lies on its target would never end. With a margin, either the design is shown to meet the target
or it is shown not to beat it by the margin, as soon as the noise is half the margin.
"""

from typing import NamedTuple

import numpy as np

from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.measures import OF_OUTPUT, Measure
from jaxteg.model.net import Constraint
from jaxteg.model.rounding import CLOSE, TINY
from jaxteg.model.space.designs import PerDesign
from optimizers.problem import Problem, excess_of
from optimizers.shared.observation import Observation

_OF_RATES, _OF_QUEUES = 0.002, 0.02
_SHARE_OF_IDLE = 0.05  # of what randomness adds to the cycle time
_SHARE_OF_LATE = 0.1  # of the parts that a service level counts as late
# At the kernel's nominal speed. A design that seems to meet its targets is worth more, since it would be a better pick.
_SHARP_SECONDS, _SHARP_SECONDS_IF_MET = 3, 12


class Margin(NamedTuple):
    share: PerDesign
    excess: PerDesign  # what that share is worth in the constraint's own units


def can_afford_no_margin(problem: Problem, cycles: PerDesign | float, seems_met: bool = False) -> PerDesign | bool:
    """Whether a search can afford these further `cycles`, to tell designs from their targets with no margin."""
    simulator, seconds = problem.simulator, _SHARP_SECONDS_IF_MET if seems_met else _SHARP_SECONDS
    if problem.margin is not None or simulator.is_exact:
        return not problem.margin or simulator.is_exact
    return cycles <= (seconds * simulator.speed - simulator.setup.meter.firings) / len(problem.model.transitions)


def passed_over_words(share: float) -> str:
    return f"A design that beats a target by less than a margin of {100 * share:g}% may have been passed over."


def margin_of(problem: Problem, seen: Observation, constraint: Constraint) -> Margin:
    """The margin of a constraint: the user's, or else the least default of its measures."""
    if problem.margin is None:
        share = _rounded_down(np.min([_default(problem, seen, name) for name in constraint.measures], 0))
    else:
        share = np.full(len(seen.designs), problem.margin)
    excess = sum(worth_of(seen, constraint, name, share) for name in constraint.measures)
    for target in (side for side in constraint.sides if not side.leaves("measure")):
        of_target = share * abs(evaluate(target, seen.designs.columns))
        excess = np.where(of_target > 0, np.fmin(excess, of_target), excess)
    return Margin(share, np.nan_to_num(excess, posinf=0))


def worth_of(seen: Observation, constraint: Constraint, name: str, share: PerDesign) -> PerDesign:
    """By how much this share of one measure changes a constraint's excess."""
    means, excess = seen.means, excess_of(constraint)
    with np.errstate(all="ignore"):
        return abs(excess(seen.designs, {**means, name: means[name] * (1 + share)}) - excess(seen.designs, means))


def finer_near_capacity(problem: Problem, seen: Observation, name: str, share: PerDesign | float) -> PerDesign:
    """The `share`, reduced for a rate near the bottleneck's capacity, where many tokens change it very little."""
    with np.errstate(all="ignore"):
        idle = 1 - problem.simulator.floors(seen.designs) / seen.means["cycle_time"] if name in OF_OUTPUT else np.inf
    return np.broadcast_to(np.clip(np.nan_to_num(_SHARE_OF_IDLE * idle), 0, share), len(seen.designs))


def _default(problem: Problem, seen: Observation, name: str) -> PerDesign:
    measure, mean = Measure.named(name), seen.means[name]
    if measure.overall.kind == "within":
        with np.errstate(all="ignore"):
            return np.nan_to_num(_SHARE_OF_LATE * (1 - mean) / mean).clip(0, _OF_QUEUES)
    is_rate = name in OF_OUTPUT or measure.overall.kind in ("throughput", "utilization")
    return finer_near_capacity(problem, seen, name, _OF_RATES if is_rate else _OF_QUEUES)


def _rounded_down(shares: PerDesign) -> PerDesign:
    """To one significant digit."""
    power = 10.0 ** np.floor(np.log10(np.maximum(shares, TINY)) + CLOSE)
    return np.floor(shares / power + CLOSE) * power
