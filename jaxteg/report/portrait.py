"""Pictures of one design, for which a little more is simulated."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxteg.analysis.obstacles import structural_obstacle
from jaxteg.engine.events.log import event_log
from jaxteg.engine.interface import RunOptions
from jaxteg.engine.kernels import make_simulator
from jaxteg.engine.sensitivity.study import sensitivity
from jaxteg.engine.simulation import simulate
from jaxteg.model.model import Model
from jaxteg.model.space.batch import model_and_design
from jaxteg.report import charts
from jaxteg.report.canvas import NothingToDrawError
from jaxteg.report.net_picture import net_picture
from jaxteg.report.quantities import scale_of
from jaxteg.stats.intervals import Sample

CRITICAL_SHARE = "Colour: the share of cycles on the critical path"
_SEGMENTS = 48
_GANTT_CYCLES = 20
_LARGEST = 150  # transitions


class Portrait:
    """For a result that has one design in focus."""

    def focus(self) -> tuple[Model, Mapping[str, Any] | None, int, float | None]:
        """The model, the design, the seed, and the time at which runs end."""
        raise NotImplementedError

    def _subject(self) -> tuple[Model, Mapping[str, Any], int, float | None]:
        model, design, seed, until = self.focus()
        if design is None or model.inventory or len(model.transitions) > _LARGEST:
            raise NothingToDrawError(
                f"this picture needs a net of up to {_LARGEST} transitions, and a design that runs."
            )
        structure, designs = model_and_design(model, design)
        return structure, {name: designs[0][name] for name in structure.variables}, seed, until

    def plot_net(self) -> Any:
        """The net, with its bottlenecks coloured."""
        model, design, seed, until = self._subject()
        settings: dict[str, Any] = {"seed": seed, "replications": 64, "cycles": 500}
        fixed = model.with_values(**design)
        has_paths = structural_obstacle(fixed) is None and make_simulator(fixed).name == "maxplus"
        if has_paths and until is None and not model.runs_out:
            found = sensitivity(fixed, token_values=False, **settings).transitions
            return net_picture(model, design, {name: own["ipa"].mean[0] for name, own in found.items()}, CRITICAL_SHARE)
        timed = [name for name, t in model.transitions.items() if not t.delay.is_zero]
        busy = simulate(fixed, measures=[f"utilization({name})" for name in timed], until=until, **settings)
        heat = {name: min(busy[f"utilization({name})"].mean[0], 1) for name in timed}
        return net_picture(model, design, heat, "Colour: the share of time at work")

    def plot_warmup(self) -> Any:
        """The cycle time against the cycle, with the warm-up that is detected."""
        model, design, seed, until = self._subject()
        if until is not None or model.runs_out:
            raise NothingToDrawError("a finite run has no warm-up.")
        found = simulate(model, design, seed=seed, cycles=2000)
        length = max(2 * int(found.warmup[0]) // _SEGMENTS, 1)
        if found.status[0] != "ok":
            raise NothingToDrawError("the design deadlocks.")
        totals = (
            make_simulator(model, seed=seed)
            .start(found.designs, RunOptions(256, 0))
            .advance([length] * _SEGMENTS, keep=False)
        )
        series = Sample.of_ratio(*(part[0] for part in totals.ratios["cycle_time"])).estimate(0.95)
        final = float(found["cycle_time"].mean[0])
        ends = length * np.arange(1, _SEGMENTS + 1)
        return charts.warm_up(ends, series, int(found.warmup[0]), final, scale_of(model, 1, final))

    def plot_gantt(self) -> Any:
        """The first cycles of one replication."""
        model, design, seed, until = self._subject()
        return charts.gantt(
            event_log(model, design, events=min(_GANTT_CYCLES * len(model.transitions), 600), seed=seed, until=until)
        )
