"""The benchmark's nets, in a form that both jaxteg and the C programs can run."""

from dataclasses import dataclass

import numpy as np

import jaxteg


@dataclass
class Net:
    """Transitions are numbered in firing order. A place is (source, target, holds kanbans)."""

    timed: list[bool]
    places: list[tuple[int, int, bool]]
    is_line: bool

    def __post_init__(self) -> None:
        self.places.sort(key=lambda place: place[1])

    def model(self, delay: str = "exponential(mean=1)") -> jaxteg.Model:
        """The `delay` may use a real variable `time`."""
        net = jaxteg.NetBuilder()
        for t, timed in enumerate(self.timed):
            net.transition(f"t{t}", delay if timed else 0)
        for p, (source, target, held) in enumerate(self.places):
            net.place(f"p{p}", f"t{source}", f"t{target}", tokens=f"k{p}" if held else 0)
            if held:
                net.variable(f"k{p}", min=1, max=8)
        if "time" in delay:
            net.variable("time", min=1, max=2, real=True)
        return net.build(output="t0")

    def tokens(self, designs: int) -> np.ndarray:
        held = [held for _, _, held in self.places]
        return np.random.default_rng(0).integers(1, 9, (designs, len(held)), np.int32) * np.array(held, np.int32)

    def columns(self, tokens: np.ndarray) -> dict[str, np.ndarray]:
        """The markings in the rows of `tokens`, as designs for `jaxteg.simulate`."""
        return {f"k{p}": tokens[:, p] for p, place in enumerate(self.places) if place[2]}


def kanban_line(stages: int) -> Net:
    """Transition 2j moves a part into stage j, and 2j + 1 works on it."""
    places = []
    for j in range(stages):
        places += [(2 * j + 2, 2 * j, True), (2 * j, 2 * j + 1, False), (2 * j + 1, 2 * j + 2, False)]
    return Net([t % 2 == 1 for t in range(2 * stages + 1)], places, is_line=True)


def assembly_net(stations: int, seed: int) -> Net:
    """A random tree of kanban stages: each feeds a later one, which joins all that feed it."""
    rng, places = np.random.default_rng(seed), []
    for j in range(stations):
        onward = 2 * (int(rng.integers(j + 1, min(j + 4, stations))) if j < stations - 1 else stations)
        places += [(onward, 2 * j, True), (2 * j, 2 * j + 1, False), (2 * j + 1, onward, False)]
    return Net([t % 2 == 1 for t in range(2 * stations + 1)], places, is_line=False)
