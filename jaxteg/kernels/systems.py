"""Systems whose design can be changed while they run. Each single-run search has one copy, called a lane."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.analysis.general_nets.aggregation import net_of
from jaxteg.analysis.general_nets.speeds import typical_means
from jaxteg.kernels.events.arrays import UNLIMITED
from jaxteg.kernels.events.lanes import replaced
from jaxteg.kernels.events.simulator import EventSimulator
from jaxteg.kernels.interface import Ratio, Setup
from jaxteg.kernels.inventory.simulator import InventorySimulator
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.tree import Expr
from jaxteg.model.model import Model
from jaxteg.model.moments import moments
from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Designs
from jaxteg.runtime.deferred import jax
from jaxteg.runtime.devices import on_cpu
from jaxteg.runtime.sizes import power_of_two

_OBSERVATIONS = 20  # in an interval
_REVIEWS_IN_INTERVAL, _DELAYS_IN_INTERVAL = 50, 500  # the default interval, in review periods or in longest mean delays


class Systems(Protocol):
    def advance(self, designs: Designs, durations: np.ndarray) -> dict[str, list[Ratio]]:
        """Run each lane under its design for its duration. A lane with no duration stands still.

        Gives each measure's series for each lane, as numerators and denominators.
        """


def _by_lane(observations: list[dict[str, Ratio]], lanes: np.ndarray) -> dict[str, list[Ratio]]:
    """For each measure and each of the `lanes`, its series over the `observations` of an interval."""
    series = {}
    for name in observations[0]:
        top, bottom = (np.stack([ratios[name][side].ravel() for ratios in observations], 1) for side in (0, 1))
        series[name] = [(top[lane], bottom[lane]) for lane in lanes]
    return series


def _require_unchanged(expressions: list[Expr], first: Designs, designs: Designs, what: str) -> None:
    """Refuse `designs` in which the `expressions`, called `what`, have other values than in the `first` design."""
    if (columns(expressions, designs) != columns(expressions, first)).any():
        raise InputError(
            f"single-run cannot change {what} while the system runs. Fix those variables with --set, or use genetic."
        )


class UserSystem(Protocol):
    """A simulator that the user has written."""

    def advance(self, design: dict[str, Any], duration: float) -> Mapping[str, ArrayLike]:
        """Run on under the design for `duration`, and give the observations of each measure."""


class RunningInventory:
    """Copies of an inventory, each under a policy that can change as it runs."""

    @staticmethod
    def usual_interval(model: Model, design: Designs) -> float:
        review = float(np.max(moments(model.transitions["review"].delay, design.columns).mean))
        return _REVIEWS_IN_INTERVAL * (review or 1.0)

    def __init__(self, setup: Setup, designs: Designs, substream: int) -> None:
        self.simulator, self.first = InventorySimulator(setup), designs[:1]
        self.samplers = self.simulator.samplers(designs[0], substream)
        self.stock = self.simulator.first_stock(designs, self.simulator.numbers(designs)["initial"].T)

    def advance(self, designs: Designs, durations: np.ndarray) -> dict[str, list[Ratio]]:
        simulator, lanes = self.simulator, len(designs)
        _require_unchanged(simulator.timing, self.first, designs, "an inventory's delays")
        numbers, period = {k: v.T for k, v in simulator.numbers(designs).items()}, float(self.samplers[-1].shift)
        # Each observation covers whole review periods, or the cost of ordering would fall in some and not others.
        periods, began, observations = np.ceil(durations / period - CLOSE), self.stock.now, []
        count = int(min(_OBSERVATIONS, periods[periods > 0].min(initial=_OBSERVATIONS)))
        going = np.flatnonzero(periods)  # the last few searches of a batch need not carry the others
        going = np.pad(going, (0, power_of_two(len(going), step=2) - len(going)), mode="edge")
        stock, numbers = jax.tree.map(lambda leaf: leaf[..., going], (self.stock, numbers))
        with on_cpu():
            for step in range(1, count + 1):
                until = ((np.round(began / period) + np.round(periods * step / count)) * period)[going]
                before = stock
                stock = simulator.run(stock, self.samplers, numbers, going, until)
                observations.append(simulator.ratios(stock.sums - before.sums, stock.now - before.now, numbers, period))
        self.stock = jax.tree.map(np.copy, self.stock)
        for all_lanes, moved in zip(self.stock, stock, strict=True):
            all_lanes[..., going] = moved
        simulator.setup.meter.add(int(periods.sum()) * len(simulator.delays))
        # A lane that stood still has no series of its own, and nothing reads what it gets.
        return _by_lane(observations, np.searchsorted(going, np.arange(lanes)).clip(max=len(going) - 1))


class RunningNet:
    """Event graphs and general nets, on the event-driven kernel.

    A new token appears at once. A token that is withdrawn but is in use leaves a debt in its place,
    paid by the next one to arrive, so no firing is cut short. An event graph then has exactly the new
    design's tokens on every circuit. If a general net still deadlocks, that lane starts again.
    """

    @staticmethod
    def usual_interval(model: Model, design: Designs) -> float:
        net = net_of(model)
        longest = float(typical_means(net, design)[:, [not activity.is_hold for activity in net.activities]].max())
        return _DELAYS_IN_INTERVAL * (longest or 1.0)

    def __init__(self, setup: Setup, designs: Designs, substream: int) -> None:
        if setup.model.products:
            raise InputError("single-run cannot change a design under parts with an identity. Use --method sequential.")
        self.simulator, self.first = EventSimulator(replace(setup, until=None)), designs[:1]
        if self.simulator.layout.bins:
            raise InputError("single-run cannot follow a percentile. Ask for a share instead, as in within(…) >= 0.95.")
        self.driver = self.simulator.driver(designs, np.arange(len(designs)), np.arange(len(designs)), substream)

    def advance(self, designs: Designs, durations: np.ndarray) -> dict[str, list[Ratio]]:
        simulator, driver, lanes = self.simulator, self.driver, len(designs)
        lengths = [length for calendar in simulator.net.calendars.values() for length in calendar.lengths]
        fixed = "arc weights, priorities or the shapes of delays"
        _require_unchanged(simulator.kind_inputs, self.first, designs, fixed)
        _require_unchanged(lengths, self.first, designs, "the lengths in a calendar")
        design_rows = simulator.layout.design_rows(designs)
        tokens = driver.wiring.with_wip(design_rows.tokens)
        driver.state.counters["pending"] += tokens - driver.tokens
        driver.state.clock["is_disturbed"] = True
        driver.designs, driver.tokens, driver.net = designs, tokens, driver.net._replace(**design_rows.tables)
        began, observations = driver.now.copy(), []
        for step in range(1, _OBSERVATIONS + 1):
            sums, until = simulator.measured.sums(driver), began + durations * step / _OBSERVATIONS
            driver.run(UNLIMITED, until, lambda: np.zeros(lanes, bool))
            driver.now[:] = until
            observations.append(simulator.measured.since(driver, sums))
        if (stuck := driver.output_has_stopped()).any():
            driver.state = replaced(driver.state, stuck, driver.begun_again().state)
        return _by_lane(observations, np.arange(lanes))


class UserSystems:
    """Copies of a user's simulator, one for each seed."""

    def __init__(self, factory: Callable[[int], UserSystem], seeds: Iterable[int], measures: tuple[str, ...]) -> None:
        self.systems, self.measures = [factory(seed) for seed in seeds], measures

    def advance(self, designs: Designs, durations: np.ndarray) -> dict[str, list[Ratio]]:
        by_measure: dict[str, list[Ratio]] = {name: [] for name in self.measures}
        for system, design, duration in zip(self.systems, designs, durations.tolist(), strict=True):
            observed = system.advance(design, duration) if duration else dict.fromkeys(self.measures, ())
            if not isinstance(observed, Mapping):
                raise InputError(
                    f"advance must return a dict of measures and their observations, not {shorten(observed)}."
                )
            for name, series in by_measure.items():
                if name not in observed:
                    raise InputError(f'advance returned no measure "{name}". {suggest(name, observed)}')
                values = np.ravel(np.asarray(observed[name], float))
                if not np.isfinite(values).all():
                    raise InputError(
                        f'advance returned NaN or infinity for "{name}" at {design}. Leave such observations out.'
                    )
                series.append((values, np.ones(len(values))))
        return by_measure


def running_kind(model: Model) -> type[RunningInventory] | type[RunningNet]:
    """The class of `Systems` that keeps copies of this model running."""
    return RunningInventory if model.inventory else RunningNet
