"""pymoo's genetic algorithm over whole numbers, as a rival with a budget."""

from collections.abc import Callable, Sequence

import numpy as np
from pymoo.algorithms.soo.nonconvex.ga import GA
from pymoo.core.problem import Problem
from pymoo.core.termination import NoTermination
from pymoo.operators.crossover.sbx import SBX
from pymoo.operators.mutation.pm import PM
from pymoo.operators.repair.rounding import RoundingRepair
from pymoo.operators.sampling.rnd import IntegerRandomSampling


def pymoo_search(
    fitness: Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]],
    highest: Sequence[int],
    spent: Callable[[], bool],
    seed: int,
) -> np.ndarray | None:
    """The best point from 0 to `highest`, after the generation in which the budget is `spent`.

    `fitness` gives each point's loss, and its constraint value, which must be <= 0.
    """

    class Sizing(Problem):
        def _evaluate(self, points: np.ndarray, out: dict[str, np.ndarray], *args: object, **kwargs: object) -> None:
            out["F"], out["G"] = fitness(points.astype(int))

    whole = {"prob": 1.0, "eta": 3.0, "vtype": float, "repair": RoundingRepair()}
    algorithm = GA(50, IntegerRandomSampling(), crossover=SBX(**whole), mutation=PM(**whole), eliminate_duplicates=True)
    problem = Sizing(n_var=len(highest), n_obj=1, n_ieq_constr=1, xl=0, xu=np.array(highest), vtype=int)
    algorithm.setup(problem, termination=NoTermination(), seed=seed)
    while algorithm.has_next() and not spent():
        algorithm.next()
    best = algorithm.result().X
    return None if best is None else np.atleast_2d(best)[0].astype(int)
