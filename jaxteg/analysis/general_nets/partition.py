"""Shares alternative nets among processors (Latorre and Jiménez 2013, Algorithms 1 and 2)."""

import math
from collections.abc import Sequence

from jaxteg.analysis.general_nets.aggregation import signature
from jaxteg.analysis.general_nets.event_net import event_net
from jaxteg.model.model import Model


def stirling(count: int, blocks: int) -> int:
    """The number of ways to split `count` alternatives into exactly `blocks` blocks."""
    onto = sum((-1) ** j * math.comb(blocks, j) * (blocks - j) ** count for j in range(blocks + 1))
    return onto // math.factorial(blocks)


def bell(count: int) -> int:
    """The number of ways to split `count` alternatives into any number of blocks, by Bell's triangle."""
    row = [1]
    for _ in range(count):
        above, row = row, [row[-1]]
        for value in above:
            row.append(row[-1] + value)
    return row[0]


def _block_sizes(count: int, blocks: int) -> list[int]:
    """Sizes that are as even as they can be, the smaller first."""
    blocks = min(blocks, count)
    return [count // blocks + (block >= blocks - count % blocks) for block in range(blocks)]


def _largest_first(models: Sequence[Model]) -> list[int]:
    return sorted(range(len(models)), key=lambda i: -len(models[i].places) * len(models[i].transitions))


def by_size(models: Sequence[Model], blocks: int) -> list[list[int]]:
    """Algorithm 1: the nets with the larger incidence matrices go to the smaller blocks."""
    waiting = iter(_largest_first(models))
    return [[next(waiting) for _ in range(size)] for size in _block_sizes(len(models), blocks)]


def by_shared_subnets(models: Sequence[Model], blocks: int) -> list[list[int]]:
    """Algorithm 2: each block starts with the largest net left, and takes the one that shares most with the last."""
    subnets = [{signature(net, activity) for activity in net.activities} for net in map(event_net, models)]
    waiting, partition = _largest_first(models), []
    for size in _block_sizes(len(models), blocks):
        block = [waiting.pop(0)]
        while len(block) < size:
            block.append(max(waiting, key=lambda other: len(subnets[other] & subnets[block[-1]])))
            waiting.remove(block[-1])
        partition.append(block)
    return partition
