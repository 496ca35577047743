"""Where a descent begins, and the moves of the variables that have no slope, such as servers."""

import numpy as np

from jaxteg.analysis.event_graphs.cheapest_marking import variable_columns
from jaxteg.analysis.event_graphs.circuits import Circuits
from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.model.errors import InputError
from jaxteg.model.space.designs import Point, Points, new_rows
from optimizers.gradient.space import Space
from optimizers.selection.unreachable import unreachable_target

_SPARE_CAPACITY = 0.02  # of the target, that each station is given at first
_MOST_SWAPS = 48
_STRIDES = 2 ** np.arange(2, 9)  # in single steps
_PACES = 2 ** np.linspace(1, -2, 10)  # times the bottleneck's time per cycle
_FIRST_TOKENS = 2, 8, 32  # above a count's least value, which are tried in turn for a start that runs


def first_point(space: Space, guess: Point | None) -> Point | str:
    """A point within the constraints, with enough servers for the target; or why there is no answer."""
    if reason := unreachable_target(space.problem):
        return reason
    point = (space.defaults if guess is None else guess.clip(space.low, space.high)).copy()
    if (longest := space.problem.longest_cycle_time) is not None:
        point = _with_pace(space, point, (1 - _SPARE_CAPACITY) * longest, trims_spare=False)
    if space.nearest(point) is None:
        point = _within_constraints(space, point)
    for more in _FIRST_TOKENS:
        point[space.counts] = np.maximum(point, np.minimum(space.low + more, space.high))[space.counts]
        if (allowed := space.nearest(point)) is not None and space.can_sweep(allowed[None])[0]:
            return allowed
    return "No design was found that keeps to the constraints and runs. Allow more tokens."


def _with_pace(space: Space, point: Point, pace: float, trims_spare: bool) -> Point:
    """Step up whatever most relieves the stations that flow balance shows to be too slow for this time per cycle.

    With `trims_spare`, then step down those that have capacity to spare.
    """
    circuits = Circuits(space.model)
    while len(steps := _single_steps(space, point)):
        paces = circuits.station_paces(space.designs(np.vstack([point, steps])))
        overload, spare = (paces - pace).clip(min=0).sum(1), (pace - paces).clip(min=0).sum(1)
        if not (best := np.lexsort((spare * trims_spare, overload))[0]):
            break
        point = steps[best - 1]
    return point


def least_point(space: Space, weights: np.ndarray, high: np.ndarray) -> Point:
    """The allowed design up to `high` with the least weighted sum."""
    program, columns = _allowed_designs(space, high)
    program.cost |= dict(zip(columns, weights.tolist(), strict=True))
    return _solved(space, program)[columns]


def _within_constraints(space: Space, point: Point) -> Point:
    """The stepped variables as near to this point as the constraints allow."""
    program, columns = _allowed_designs(space, space.high)
    for at in space.stepped:
        program.cost[distance := program.column("")] = 1.0
        for side in (1, -1):
            program.row("", [(distance, 1.0), (columns[at], side)], low=side * point[at])
    values = _solved(space, program)
    point[space.stepped] = [_nearest_value(space, at, values[columns[at]]) for at in space.stepped.tolist()]
    return point


def _allowed_designs(space: Space, high: np.ndarray) -> tuple[LinearProgram, list[int]]:
    """The allowed designs as a linear programme, and the column of each variable in it."""
    program = LinearProgram()
    columns = list(variable_columns(program, space.region).values())
    for column, least, most in zip(columns, space.low, high, strict=True):
        program.low[column], program.high[column] = least, most
    return program, columns


def _solved(space: Space, program: LinearProgram) -> np.ndarray:
    """The values of the programme's columns. Raises `InputError` if the constraints allow no design."""
    if (values := space.solved(program)) is not None:
        return values
    needing = [
        f"{space.names[at]} >= {space.low[at]:g}" for at in space.counts if space.low[at] > space.variables[at].low
    ]
    if not needing or not space.model.space.count(stop_past=0):
        raise space.model.space.empty_error()
    cause = f"the constraints leave too few tokens for the net to run, which takes {', '.join(needing)}"
    raise InputError(f"{cause}. Allow more.", space.model.source)


def _nearest_value(space: Space, at: int, value: float) -> float:
    return min(space.variables[at].values or (round(value),), key=lambda allowed: abs(allowed - value))


def _single_steps(space: Space, point: Point) -> Points:
    """The point with one stepped variable at its next value, up or down."""
    neighbours = []
    for at in space.stepped:
        values = np.array(space.variables[at].values or point[at] + np.array([-1, 1]))
        for value in (*values[values < point[at]][-1:], *values[values > point[at]][:1]):
            neighbours.append(np.where(np.arange(len(point)) == at, value, point))
    points = np.reshape(neighbours, (-1, len(point)))
    return points[space.in_range(points)[:, space.stepped].all(1)]


def stepped_neighbours(space: Space, point: Point) -> Points:
    """The points one step away, one up and another down, or rescaled. Other variables give way to the constraints."""
    steps = _single_steps(space, point) - point
    ups, downs = steps[steps.sum(1) > 0], steps[steps.sum(1) < 0]
    swaps = point + np.reshape([up + down for up in ups for down in downs if not up @ down], (-1, len(point)))
    if len(swaps) > _MOST_SWAPS:  # those that leave the most capacity
        paces = np.sort(Circuits(space.model).station_paces(space.designs(swaps)), 1)
        swaps = swaps[np.lexsort(paces.T)[:_MOST_SWAPS]] if paces.size else swaps[:_MOST_SWAPS]
    return _fitted(space, np.vstack([point + steps, swaps, _rescaled(space, point)]))


def _rescaled(space: Space, point: Point) -> Points:
    """Points with all stations sized for a faster or slower pace, since in a balanced line no single step gains."""
    bottleneck, resized = Circuits(space.model).station_paces(space.designs(point)).max(initial=0), [point]
    is_free = len(space.stepped) > 1 and space.problem.longest_cycle_time is None  # a target sets the pace
    for factor in _PACES if is_free and bottleneck > 0 else ():
        resized.append(_with_pace(space, resized[-1], factor * bottleneck, trims_spare=True))
    return np.array(resized)[new_rows(np.transpose(resized), len(resized), 0)][1:]


def longer_moves(space: Space, point: Point, neighbour: Point) -> Points:
    """Ever further in the direction of this neighbour, so that a wide range is crossed in a few moves."""
    points = np.tile(neighbour, (len(_STRIDES), 1))
    points[:, space.stepped] = point[space.stepped] + np.outer(_STRIDES, (neighbour - point)[space.stepped])
    points = points[space.in_range(points)[:, space.stepped].all(1)]
    for at in space.stepped.tolist():
        points[:, at] = [_nearest_value(space, at, value) for value in points[:, at]]
    return _fitted(space, points)


def _fitted(space: Space, points: Points) -> Points:
    """The points that keep to the constraints and run, once the variables with slopes have given way."""
    fitted = [allowed for point in points if (allowed := space.nearest(point)) is not None]
    points = np.reshape(fitted, (-1, points.shape[1]))
    return points[space.can_sweep(points)] if len(points) else points
