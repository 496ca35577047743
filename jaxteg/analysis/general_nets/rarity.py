"""How rare the rarest event of a net is. A run that has not seen it many times knows nothing of its effect."""

import numpy as np

from jaxteg.analysis.connectivity import reachable
from jaxteg.analysis.general_nets.flow import Flow
from jaxteg.model.delays import Delay
from jaxteg.model.moments import moments
from jaxteg.model.space.designs import Designs

_VERY_RARE = 2**16  # cycles between events
_NEGLIGIBLE = 1e-5  # a very rare event that moves the mean by less than this share is not waited for


def slowest_delay(means: np.ndarray) -> np.ndarray:
    """The longest mean delay; or the next, where the longest is so far above it that it stands for "never"."""
    ranked = np.sort(np.pad(means, ((0, 0), (1, 0))), 1)
    return np.where(ranked[:, -2] < _NEGLIGIBLE * ranked[:, -1], ranked[:, -2], ranked[:, -1])


def switches_rarely(flow: Flow, visits: np.ndarray) -> bool:
    """Whether very rare firings are the only way into a part of the net that is then busy."""
    common = visits * _VERY_RARE >= 1

    def common_takers(activity: int) -> list[int]:
        filled = [counter for counter, gain in flow.numbers[activity].gains.items() if gain > 0]
        return [a for counter in filled for a, gain in flow.gains[counter].items() if gain < 0 and common[a]]

    starts = [*flow.net.named(flow.net.output), *(a for a, amounts in enumerate(flow.numbers) if not amounts.needs)]
    return not reachable(starts, common_takers).issuperset(np.flatnonzero(common).tolist())


def route_rarity(visits: np.ndarray, switches: bool, means: np.ndarray) -> np.ndarray:
    """The cycles between firings of the rarest transition that matters. `means` has shape (designs, activities).

    Very rare firings matter if they take a noticeable share of the time, or if the net `switches_rarely`.
    """
    very_rare = (visits > 0) & (visits * _VERY_RARE < 1)
    matters = switches | (means @ (visits * very_rare) > _NEGLIGIBLE * (means @ visits))
    return 1 / np.where(matters, visits[visits > 0].min(), visits[(visits > 0) & ~very_rare].min())


def delay_rarity(delays: list[Delay], designs: Designs, visits: np.ndarray) -> np.ndarray:
    """The cycles between the rarest failures, or draws from a long tail, that matter."""
    rarest = np.ones(len(designs))
    for delay, visit in zip(delays, visits, strict=True):
        if delay.terms and visit * _VERY_RARE >= 1:
            draw = moments(delay, designs.columns)
            # An event of chance p and size J adds p J² to the variance, and p J to the mean.
            negligible = (draw.rarity > _VERY_RARE) & (draw.variance < draw.rarity * (_NEGLIGIBLE * draw.mean) ** 2)
            rarest = np.fmax(rarest, np.where(negligible, 1, draw.rarity / min(visit, 1)))
    return rarest
