"""Systems whose design can be changed while they run, one lane for each search."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

import jax
import numpy as np

from jaxteg.analysis.event_graph import columns
from jaxteg.engine.events.executor import first_state, with_slots
from jaxteg.engine.events.simulator import EventSimulator
from jaxteg.engine.events.tables import UNLIMITED
from jaxteg.engine.interface import Ratio, RunOptions, Setup
from jaxteg.engine.inventory.simulator import InventorySimulator
from jaxteg.engine.runtime.sizes import power_of_two
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.space.designs import Designs, row_labels

PARTS = 20  # observations in an interval


class Systems(Protocol):
    def advance(self, designs: Designs, durations: np.ndarray) -> dict[str, list[Ratio]]:
        """Run each lane under its design for its duration. Gives each measure's series for each lane, as
        numerators and denominators. A lane with no duration stands still.
        """


@contextmanager
def _on_device(setup: Setup) -> Any:
    with jax.enable_x64(True), jax.default_device(setup.hardware.devices[0]):
        yield


def _by_lane(parts: list[dict[str, Ratio]], lanes: np.ndarray) -> dict[str, list[Ratio]]:
    series = {name: [np.stack([part[name][side].ravel() for part in parts], 1) for side in (0, 1)] for name in parts[0]}
    return {name: [(top[lane], bottom[lane]) for lane in lanes] for name, (top, bottom) in series.items()}


def _require_shared(kinds: np.ndarray, what: str) -> None:
    if kinds.max() > 0:
        raise InputError(
            f"single-run cannot change {what} while the system runs. Fix those variables with --set, or use genetic."
        )


def _filled(designs: Designs, durations: np.ndarray) -> tuple[Designs, np.ndarray]:
    """Spare lanes keep the number of compiled kernels small."""
    spare = power_of_two(len(designs), step=3) - len(designs)
    return designs[np.pad(np.arange(len(designs)), (0, spare), mode="edge")], np.pad(durations, (0, spare))


class RunningInventory:
    def __init__(self, setup: Setup, designs: Designs, fresh: int) -> None:
        self.simulator, self.first = InventorySimulator(setup), designs[:1]
        self.samplers = self.simulator.samplers(designs[0], fresh)
        self.stock = self.simulator.first_stock(designs, self.simulator.numbers(designs)["initial"].T)

    def advance(self, designs: Designs, durations: np.ndarray) -> dict[str, list[Ratio]]:
        simulator, lanes = self.simulator, len(designs)
        timing = np.vstack(
            [columns((e for d in simulator.delays for e in d.expressions()), one) for one in (self.first, designs)]
        )
        _require_shared(row_labels(timing.T, len(timing)), "an inventory's delays")
        numbers, period = {k: v.T for k, v in simulator.numbers(designs).items()}, float(self.samplers[-1].shift)
        # Each observation covers whole review periods, or the cost of ordering would fall in some and not others.
        periods, began, parts = np.ceil(durations / period - 1e-9), self.stock.now, []
        count = int(min(PARTS, periods[periods > 0].min(initial=PARTS)))
        going = np.flatnonzero(periods)  # the last few searches of a batch need not carry the others
        going = np.pad(going, (0, power_of_two(len(going), step=2) - len(going)), mode="edge")
        stock, numbers = jax.tree.map(lambda leaf: leaf[..., going], (self.stock, numbers))
        with _on_device(simulator.setup):
            for part in range(1, count + 1):
                until = ((np.round(began / period) + np.round(periods * part / count)) * period)[going]
                before, stock = (
                    stock,
                    simulator.run(stock, self.samplers, numbers["s"], numbers["S"], until, lambda: None, going),
                )
                parts.append(simulator.ratios(stock.sums - before.sums, stock.now - before.now, numbers, period))
        self.stock = jax.tree.map(np.copy, self.stock)
        for whole, moved in zip(self.stock, stock, strict=True):
            whole[..., going] = moved
        simulator.setup.meter.add(int(periods.sum()) * len(simulator.delays))
        # A lane that stood still has no series of its own, and nothing reads what it gets.
        return _by_lane(parts, np.searchsorted(going, np.arange(lanes)).clip(max=len(going) - 1))


class RunningNet:
    """Event graphs and general nets, on the event-driven kernel.

    A new token appears at once. A token that is withdrawn but is in use leaves a debt in its place,
    paid by the next one to arrive, so no firing is cut short. An event graph then has exactly the new
    design's tokens on every circuit. If a general net still deadlocks, that lane starts again.
    """

    def __init__(self, setup: Setup, designs: Designs, fresh: int) -> None:
        self.simulator, self.first = EventSimulator(replace(setup, until=None)), designs[:1]
        designs = _filled(designs, np.zeros(len(designs)))[0]
        run = self.simulator.start(designs, RunOptions(1, 0, fresh))
        with _on_device(setup):
            self.driver = run.driver(np.arange(len(designs)), len(designs))[0]
            self.driver.lanes = self.driver.lanes._replace(replication=np.arange(len(designs), dtype=np.uint32))
            self.tokens, self.unit = self.simulator.layout.marking(designs), run.timing[0]
            self.state = first_state(self.simulator.layout, self.driver.net, self.driver.lanes, self.tokens)

    def advance(self, designs: Designs, durations: np.ndarray) -> dict[str, list[Ratio]]:
        simulator, layout, driver, lanes = self.simulator, self.simulator.layout, self.driver, len(designs)
        both = Designs({n: np.append(self.first.columns[n], c) for n, c in designs.columns.items()}, lanes + 1)
        _require_shared(layout.kinds(both), "arc weights, priorities or the shapes of delays")
        designs, durations = _filled(designs, durations)
        (unit, own), tokens = layout.timing(designs), layout.marking(designs)
        driver.lanes = driver.lanes._replace(
            **own | {part: own[part] * (unit / self.unit) for part in ("scale", "shift")}
        )
        state = self.state._replace(
            marking=self.state.marking + tokens - self.tokens, unsettled=np.ones(len(designs), bool)
        )
        self.tokens, began, parts = tokens, state.now, []
        with _on_device(simulator.setup):
            for part in range(1, PARTS + 1):
                before, until = (
                    simulator.gauges.read(state, driver.arcs, self.unit),
                    began + durations / self.unit * part / PARTS,
                )
                state = driver.closed(driver.run(state, UNLIMITED, until, lambda s: np.zeros(len(s.now), bool)), until)
                reading = simulator.gauges.read(state, driver.arcs, self.unit) - before
                parts.append(simulator.gauges.ratios(jax.tree.map(lambda leaf: leaf[..., None], reading), designs))
            stuck = driver.stopped(state)[layout.net.named(layout.net.output)].all(0)
            again = first_state(layout, driver.net, driver.lanes, tokens, state)._replace(
                now=state.now, area=state.area
            )
            again = with_slots(again, 0 if state.pool is None else state.pool.shape[1])
        self.state = jax.tree.map(lambda new, old: np.where(stuck, new, old), again, state)
        return _by_lane(parts, np.arange(lanes))


class OwnSystems:
    """A user's simulator: `factory(seed)` gives an object whose `advance(design, duration)` maps measures to
    observations.
    """

    def __init__(self, factory: Callable[[int], Any], seeds: Iterable[int], measures: tuple[str, ...]) -> None:
        self.systems, self.measures = [factory(seed) for seed in seeds], measures

    def advance(self, designs: Designs, durations: np.ndarray) -> dict[str, list[Ratio]]:
        found: dict[str, list[Ratio]] = {name: [] for name in self.measures}
        for system, design, duration in zip(self.systems, designs, durations.tolist(), strict=True):
            observed = system.advance(design, duration) if duration else dict.fromkeys(self.measures, ())
            if not isinstance(observed, Mapping):
                raise InputError(
                    f"advance must return a dict of measures and their observations, not {shorten(observed)}."
                )
            for name, series in found.items():
                if name not in observed:
                    raise InputError(f'advance returned no measure "{name}". {suggest(name, observed)}')
                values = np.ravel(np.asarray(observed[name], float))
                if not np.isfinite(values).all():
                    raise InputError(
                        f'advance returned NaN or infinity for "{name}" at {design}. Leave such observations out.'
                    )
                series.append((values, np.ones(len(values))))
        return found


def running(setup: Setup, designs: Designs, fresh: int) -> Systems:
    return (RunningInventory if setup.model.inventory else RunningNet)(setup, designs, fresh)
