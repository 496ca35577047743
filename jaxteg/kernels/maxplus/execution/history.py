"""The state of a run between calls, in a form that does not depend on the schedule."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from jaxteg.kernels.maxplus.draws.slabs import Stream
from jaxteg.runtime.shapes import DType


def rows_to_hold(firings: np.ndarray) -> np.ndarray:
    """The size of a ring for each number of `firings`: a power of two, so that a mask wraps an index around."""
    return 1 << np.ceil(np.log2(firings)).astype(np.int64)


def ragged_range(counts: np.ndarray) -> np.ndarray:
    """0 to count - 1 for each count, joined."""
    return np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)


@dataclass(frozen=True, eq=False)
class FiringHistory:
    """The past firings that are still needed.

    `values` has a row for each design, node and past firing (the latest first), and a column per replication.
    """

    depth: Annotated[np.ndarray, "designs nodes"]
    values: Annotated[np.ndarray, "rows replications"]
    offset: Annotated[np.ndarray, "designs replications"]  # to be added to the values
    streams: dict[tuple[int, int], Stream] = field(default_factory=dict)  # by shape and replication

    @classmethod
    def zeros(cls, depth: np.ndarray, replications: int, dtype: DType) -> FiringHistory:
        return cls(depth, np.zeros((depth.sum(), replications), dtype), np.zeros((len(depth), replications)))

    def rows_of(self, designs: np.ndarray) -> np.ndarray:
        counts = self.depth.sum(1)
        return np.repeat((np.cumsum(counts) - counts)[designs], counts[designs]) + ragged_range(counts[designs])

    def __getitem__(self, designs: np.ndarray) -> FiringHistory:
        return FiringHistory(
            self.depth[designs], self.values[self.rows_of(designs)], self.offset[designs], self.streams
        )

    def latest(self, firings: int) -> np.ndarray:
        """The times of every node's last `firings`, oldest first: shape (designs, nodes, firings, replications)."""
        starts = (np.cumsum(self.depth) - self.depth.ravel()).reshape(self.depth.shape)
        return self.values[starts[..., None] + np.arange(firings)[::-1]] + self.offset[:, None, None]
