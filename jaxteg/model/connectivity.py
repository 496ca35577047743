"""Which nodes of a directed graph lead to which."""

from collections.abc import Callable, Iterable, Sequence
from typing import Literal, TypeVar

import numpy as np
from scipy.sparse import coo_array, csgraph

_Vertex = TypeVar("_Vertex")


def reachable(starts: Iterable[_Vertex], successors: Callable[[_Vertex], Iterable[_Vertex]]) -> set[_Vertex]:
    """The `starts`, and all nodes that a chain of `successors` leads to."""
    waiting = list(starts)
    reached = set(waiting)
    while waiting:
        new = set(successors(waiting.pop())) - reached
        reached |= new
        waiting += new
    return reached


def component_labels(links: Sequence[tuple[int, int]], size: int, connection: Literal["weak", "strong"]) -> np.ndarray:
    """The label of the connected component of each of `size` nodes. A link is a pair (source, target)."""
    ends = np.array(links, np.int32).reshape(-1, 2).T
    return csgraph.connected_components(coo_array((np.ones(len(links)), ends), (size, size)), connection=connection)[1]
