"""The pick among the whole designs near the end of a descent, by longer and longer runs on common draws.

Only one claim rests on it: that the pick meets the constraints. Each run tests the designs in an order that is fixed
before it, from the safest on, and stops at the first that does not pass. So testing many costs no more risk than one.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from jaxteg.model.errors import listing
from jaxteg.model.rounding import TINY, VERY_CLOSE
from jaxteg.model.space.designs import Points
from jaxteg.report.text.quantities import scale_for
from optimizers.gradient.search import CLEAR_LEAD, NOISE_GOAL, Descent, DescentState
from optimizers.shared.feasibility import judged, levels_to_add, looseness, spend
from optimizers.shared.observe import LONGEST_LEVEL, RunLevels, cost_of, first_length, glance, level_of, observe

_FIRST_LEVEL = 11
_PATIENT_LEVEL = 16  # below this level no design is set aside as too close to its target
_SECONDS = 3  # at the kernel's nominal speed, after which designs are no longer told apart by their loss
_KEPT = 15  # designs, with the pick


@dataclass(kw_only=True)
class PolishState(DescentState):
    open: Points = field(default_factory=lambda: np.zeros(0))  # the designs still in question, the safest first
    picks: Points = field(default_factory=lambda: np.zeros(0))  # the pick so far, and its nearest rivals
    losses: list[list[float]] = field(default_factory=list)  # for each of those: the estimate, and its half-width
    length: list[int] | None = None  # the levels of the next run and of its warm-up; None before the first
    looks: int = 0
    safest: str = ""  # the measures of the candidate that is likeliest to meet the targets, in words
    polished: float = 0  # the firings spent on polishing
    passed_over: float = 0  # the largest margin by which a design was passed over


def polish(descent: Descent, state: PolishState) -> None:
    """Run the open designs and the pick once. Take the best that passes, drop the beaten, and plan the next run."""
    space, problem, meter = descent.space, descent.space.problem, descent.space.problem.meter
    if state.length is None:
        _begin(descent, state)
        return
    has_pick, length, before = len(state.picks) > 0, RunLevels(*state.length), meter.firings
    points = np.vstack([state.picks[:1], state.open]) if has_pick else state.open
    seen = (observe if problem.constraints else glance)(problem, space.designs(points), length, descent.substream())
    state.polished += meter.firings - before

    if not state.looks and not has_pick:
        means = {name: seen.means[name][0] for target in problem.constraints for name in target.measures}
        state.safest = listing(f"{m} {scale_for(problem.model, m, mean).number(mean, 3)}" for m, mean in means.items())

    tail = float(spend(problem.risk, state.looks))
    next_cycles = len(points) * cost_of(problem, length._replace(level=length.level + 1))
    verdicts, loss = judged(problem, seen, tail, next_cycles), seen.loss(problem)
    if has_pick and verdicts.missed[0]:  # a longer run has refuted it, so all candidates are looked at again
        state.picks, state.losses, state.length, state.looks = points[:0], [], None, state.looks + 1
        return
    passes = _passed_in_order(verdicts.met, has_pick) if problem.constraints else verdicts.met
    is_open, shortfall = ~verdicts.missed & (loss.value < np.inf), verdicts.shortfall
    if (passes := passes & (loss.value < np.inf)).any():
        pick = int(np.where(passes, loss.value, np.inf).argmin())
        lead, fine = loss.lead_over(pick), NOISE_GOAL * (state.tolerance or 0) if problem.objective_measures else 0
        has_time = state.polished < _SECONDS * problem.simulator.speed
        doubt = (CLEAR_LEAD if has_time else 0) * lead.standard_error
        is_open &= lead.value + doubt > max(fine, VERY_CLOSE * abs(loss.value[pick]))
        state.passed_over = max(state.passed_over, float(verdicts.within_margin[is_open].max(initial=0)))
        is_open &= verdicts.within_margin == 0
        shortfall = np.maximum(shortfall, doubt / np.maximum(fine - np.minimum(lead.value, 0), TINY))
        ranked = np.lexsort((loss.value, ~verdicts.met, np.arange(len(points)) != pick))[:_KEPT]
        if pick or len(ranked) > len(state.picks) / 2:  # otherwise the earlier run has more rivals to report
            state.picks, state.losses = points[ranked], np.c_[loss.value, lead.noise(tail)][ranked].tolist()
    if problem.constraints:
        is_open &= verdicts.met | (looseness(problem, seen, tail) > 1) | (length.level < _PATIENT_LEVEL)
        is_open &= ~verdicts.cold | (seen.next_warmup < np.inf)
    order = np.argsort(-verdicts.clearance, kind="stable")
    state.open, state.looks = points[order[is_open[order]]], state.looks + (not verdicts.cold.all())
    cold, noisy = is_open & verdicts.cold, is_open & ~verdicts.cold
    warm = int(level_of(seen.next_warmup[cold].min())) if cold.any() else length.warm
    level = length.level + (int(levels_to_add(np.median(shortfall[noisy]))) if noisy.any() else 0)
    state.length = [max(level, warm), warm]
    if not len(state.open) or max(state.length) > LONGEST_LEVEL:
        _end(state)


def _passed_in_order(met: np.ndarray, has_pick: bool) -> np.ndarray:
    """Fixed-sequence testing: a design passes only if all before it have. A pick comes first, and has passed before."""
    return np.logical_and.accumulate(np.r_[True, met[1:]] if has_pick else met)


def _begin(descent: Descent, state: PolishState) -> None:
    space, problem = descent.space, descent.space.problem
    points = descent.candidates()
    if not len(points) and not space.model.space.count(stop_past=0):
        raise space.model.space.empty_error()
    points = points[~problem.is_refuted(space.designs(points)) & ~problem.simulator.screen(space.designs(points))]
    if not len(points) or (len(points) == 1 and not problem.constraints):
        state.picks = points
        _end(state)
        return
    warm = first_length(problem, space.designs(points)).warm + 2
    state.open, state.length = descent.safest_first(points), [max(_FIRST_LEVEL, warm), warm]


def _end(state: PolishState) -> None:
    state.done = True
    if not len(state.picks):
        closest = f" The closest had about {state.safest}." if state.safest else ""
        state.failure = (
            f"No design that was tried could be shown to run and meet the constraints.{closest} Relax them, or "
            "widen the variables' ranges."
        )
