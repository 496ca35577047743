"""The bias that the edges of a run give to a measure that is nearly constant.

A run begins and ends in the middle of some jobs. Where delays vary, those jobs have got to a random point in each
replication, so they only add to the noise. But servers with nearly constant times stay in step, and then every
replication gains or loses the same part of a job. That is so while the replications differ by less than one job for
each server, and until then an interval allows for the jobs in progress. Planned stops stay in step in the same way, so
it also allows for one more of those, or one less.
"""

from collections.abc import Mapping

import numpy as np

from jaxteg.kernels.interface import Ratio, Simulator
from jaxteg.model.measures import OF_OUTPUT, measure_key
from jaxteg.model.rounding import CLOSE
from jaxteg.model.space.designs import Designs
from jaxteg.stats.intervals import Moments, Sample


def spread_in_cycles(sample: Sample | Moments, cycles: np.ndarray) -> np.ndarray:
    """The standard deviation of one observation, as a share of the mean, times the `cycles` that it rests on."""
    with np.errstate(all="ignore"):
        return sample.standard_error * np.sqrt(sample.count) / abs(sample.mean) * cycles.mean((1, 2))


def edge_allowances(
    simulator: Simulator, designs: Designs, ratios: dict[str, Ratio], samples: Mapping[str, Sample | Moments]
) -> dict[str, np.ndarray]:
    """How far the edges may have moved each measure, in either direction."""
    if not simulator.is_random or simulator.is_finite or simulator.is_exact:
        return dict.fromkeys(samples, np.zeros(len(designs)))
    time, cycles = ratios["cycle_time"]
    with np.errstate(all="ignore"):
        # By Little's law, the jobs in progress on the servers that can stay in step.
        in_progress = simulator.setup.theory.longest_jobs(designs) * cycles.sum((1, 2)) / time.sum((1, 2))
        # A run ends with a whole job of one server, unless it ends with a period of the calendars.
        share = (in_progress - (not simulator.setup.model.calendars)).clip(min=0) / cycles.sum(1).mean(1)
        planned = {
            measure_key("utilization", stop): length / time.sum(1).mean(1)
            for stop, length in simulator.setup.theory.planned_stops(designs).items()
        }
        longest_stop, allowances = np.max([np.zeros(len(designs)), *planned.values()], 0), {}
        for name, sample in samples.items():
            spread = spread_in_cycles(sample, cycles)
            # A measure that no replication moves at all, such as a fixed stay, does not depend on the edges.
            is_constant = (spread < CLOSE * cycles.mean((1, 2))) & (name not in OF_OUTPUT)
            in_step = np.where(is_constant, 0, (1 - spread**2 / in_progress).clip(min=0))
            by_stops = np.maximum(planned.get(name, 0), np.where(is_constant, 0, abs(sample.mean) * longest_stop))
            allowances[name] = np.nan_to_num(abs(sample.mean) * share * in_step + by_stops, posinf=0)
    return allowances
