"""How far a roster is from each target, and what one more of each shift does to that.

A constraint's *gap* is the logarithm of the ratio of its two sides, and for a share that of their odds. It is 0 at the
limit and above 0 beyond it. On this scale a service level or a wait is nearly linear in the staff.
"""

import numpy as np

from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.measures import Measure
from jaxteg.model.net import Constraint
from jaxteg.model.space.designs import Designs, PerDesign, Point
from jaxteg.stats.quantity import Quantity
from optimizers.problem import DesignFunction, Measures, Problem
from optimizers.roster.programs import Rosters
from optimizers.shared.observation import Observation

WIDEST_GAP = 5.0  # beyond it a run sees too few late or timely parts to tell one roster from another
_CLEAR = 3  # standard errors
_PROBE_STEP = 1 / 4  # a finite difference takes this times √heads more people
_USUAL_SLOPE = 2  # one more person lowers a gap by about this over √heads


def _gap_of(constraint: Constraint) -> DesignFunction:
    is_of_shares = all(Measure.named(text).is_share for text in constraint.spoken or constraint.measures)

    def gap(designs: Designs, measures: Measures) -> PerDesign:
        small, large = (evaluate(side, {**designs.columns, **measures}) for side in constraint.sides)
        with np.errstate(all="ignore"):
            ratio = np.float64(small) / large
            if is_of_shares and np.all(np.maximum(small, large) <= 1):
                ratio = ratio * (1 - large) / (1 - np.float64(small))
            by_sign = np.where(small <= large, -WIDEST_GAP, WIDEST_GAP)
            relative = (small - large) / (abs(small) + abs(large))
            gaps = np.where((small >= 0) & (large >= 0), np.log(ratio), relative)
        return np.broadcast_to(np.where(np.isnan(gaps), by_sign, gaps).clip(-WIDEST_GAP, WIDEST_GAP), len(designs))

    return gap


def gaps_of(problem: Problem, seen: Observation) -> list[Quantity]:
    """Each constraint's gap, by design."""
    return [seen.quantity(_gap_of(constraint), constraint.measures) for constraint in problem.constraints]


def probes(rosters: Rosters, roster: Point) -> np.ndarray:
    """The roster, and then a copy for each free variable, with that one raised, or lowered if it is at its `max`."""
    space, size = rosters.space, np.ceil(_PROBE_STEP * np.sqrt(max(rosters.on_duty(roster).max(), 1)))
    steps = np.diag(np.where(rosters.is_shift, size, 1))[space.free]
    is_top = (roster == space.high)[space.free, None]
    points = np.where(is_top, roster - steps, roster + steps).clip(space.low, space.high)
    return np.vstack([roster, points[space.model.is_valid(space.designs(points))]])


def slopes_of(problem: Problem, points: np.ndarray, seen: Observation) -> np.ndarray:
    """By constraint and variable, from paired runs of the `points` that `probes` gave.

    Shifts that are on duty at the same hours have nearly the same effect, but their noise differs, and a programme
    would trade one for the other to gain from that. So the differences are fitted to the hours on duty in, just before
    and just after the constraint's period. What the fit leaves is kept only where it is beyond the noise.
    """
    rosters, steps = Rosters.of(problem), points[1:] - points[0]
    columns, sizes = abs(steps).argmax(1), steps.sum(1)
    slopes = np.zeros((len(problem.constraints), len(rosters.prices)))
    for row, (constraint, gap) in enumerate(zip(problem.constraints, gaps_of(problem, seen), strict=True)):
        values, period = gap.value.clip(max=WIDEST_GAP), _period_of(rosters, constraint)
        differences, noise = (values[1:] - values[0]) / sizes, gap.lead_over(0).standard_error[1:] / abs(sizes)
        before, after = (np.roll(period, turn) & ~period for turn in (-1, 1))
        hours = np.array([period, before, after]) * np.diff(rosters.staffing.edges)
        cover = np.einsum("hi,piv->vph", hours, rosters.heads)[columns]
        features = cover.reshape(len(columns), len(hours) * len(rosters.heads))
        fitted = features @ np.linalg.lstsq(features, differences)[0]
        slopes[row, columns] = np.where(abs(differences - fitted) > _CLEAR * noise, differences, fitted)
        if values[0] == WIDEST_GAP:  # so far off that the runs show no slope
            heads = rosters.on_duty(points[0])[:, period].sum(0).max()
            on_duty = cover[..., 0].sum(1)
            slopes[row, columns] = -_USUAL_SLOPE / np.sqrt(1 + heads) * on_duty / (on_duty.max(initial=0) or 1)
    return slopes


def _period_of(rosters: Rosters, constraint: Constraint) -> np.ndarray:
    """The intervals in which the constraint's measures are taken."""
    staffing, intervals = rosters.staffing, []
    for measure in map(Measure.named, constraint.measures):
        if measure.kind != "during":
            return np.ones(len(staffing.edges) - 1, bool)
        intervals.append(staffing.in_stretch(measure.arguments[1], int(measure.arguments[2])))
    return np.any(intervals, 0)
