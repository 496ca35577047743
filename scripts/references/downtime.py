"""Machines that stop, with closed forms. Each has a number `x`."""

import math

import numpy as np
from scipy.special import gammainc

from scripts.references.services import Keys

_MACHINES, _UPTIME, _REPAIR = 5, 10.0, 2.0
_BREAKDOWN = {"every": f"exponential(mean={_UPTIME})", "takes": f"exponential(mean={_REPAIR})", "needs": "fitter"}
REPAIRMAN: Keys = {
    "line": {
        "resources": {"fitter": "x"},
        "stations": {"press": {"delay": "uniform(0.5, 1.5)", "servers": _MACHINES, "downtime": {"fault": _BREAKDOWN}}},
    }
}


def repairman(fitters: float) -> dict[str, float]:
    """The birth and death of the number of machines that are down."""
    down = np.arange(_MACHINES + 1)
    weights = np.cumprod([1, *((_MACHINES - down[:-1]) / _UPTIME * _REPAIR / np.minimum(down[1:], fitters))])
    shares = weights / weights.sum() / _MACHINES
    return {"down(press)": shares @ down, "crew_wait(press)": shares @ (down - fitters).clip(min=0)}


_SHAPE, _SCALE, _OVERHAUL, _SERVICE = 3, 30.0, 10.0, 1.5
_WEAR = {"every": f"weibull(shape={_SHAPE}, scale={_SCALE})", "takes": _OVERHAUL, "renews": ["service"]}
AGE_REPLACEMENT: Keys = {
    "line": {
        "stations": {
            "mill": {
                "delay": "uniform(0.5, 1.5)",
                "downtime": {"wear": _WEAR, "service": {"every": "x", "takes": _SERVICE, "renews": ["wear"]}},
            }
        }
    }
}


def age_replacement(interval: float) -> dict[str, float]:
    """Barlow and Hunter's policy: the machine is as new after a failure, or after it has worked for the `interval`."""
    hazard = (interval / _SCALE) ** _SHAPE
    working = _SCALE * math.gamma(1 + 1 / _SHAPE) * gammainc(1 / _SHAPE, hazard)
    wear, service = (1 - math.exp(-hazard)) * _OVERHAUL, math.exp(-hazard) * _SERVICE
    cycle = working + wear + service
    return {"down(mill)": (wear + service) / cycle, "down(mill, wear)": wear / cycle}


_CAUSES = {
    "jam": {"every": "exponential(mean=5)", "takes": "exponential(mean=0.5)"},
    "wear": {"every": "weibull(shape=2, scale=40)", "takes": "x"},
    "tool": {"every": 25, "clock": "parts", "takes": "uniform(1, 3)"},
}
COMPETING_CAUSES: Keys = {"line": {"stations": {"lathe": {"delay": "uniform(0.5, 1.5)", "downtime": _CAUSES}}}}


def competing_causes(repair: float) -> dict[str, float]:
    """Each cause adds its own downtime to a part, whose work takes 1."""
    added = {"jam": 0.5 / 5, "wear": repair / (40 * math.gamma(1.5)), "tool": 2 / 25}
    cycle_time = 1 + sum(added.values())
    return {"cycle_time": cycle_time} | {f"down(lathe, {cause})": time / cycle_time for cause, time in added.items()}
