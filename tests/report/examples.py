"""One result of each kind, on a line whose names would break a page that did not keep them as text."""

import functools
import warnings

import jaxteg

ODD = '<img src=x onerror=alert(1)>&"Fräse" $a^$'
LONG = "W" * 70
TITLE = f"</title><script>alert(1)</script> {LONG}"
PLAN = "<b>plan</b> 旋盤"
LINE = {
    "name": TITLE,
    "time_unit": "min",
    "constants": {"demand": "30 / h"},
    "line": {
        "arrivals": "exponential(rate=demand)",
        "stations": {
            "saw": {"delay": "1 min", "mtbf": "30 min", "mttr": "4 min"},
            ODD: {"delay": "exponential(mean=1.2)", "buffer": "x"},
            LONG: {"delay": "uniform(0.5, 1.5)", "buffer": "y"},
        },
    },
    "variables": {name: {"min": 0, "max": 3} for name in "xy"},
    "constraints": ["percentile(lead_time, 90) <= 20 min"],
    "minimize": "x + y",
    "scenarios": {"today": {}, PLAN: {"x": 2, "y": 1}, "boom": {"demand": "90 / h"}},
}
KINDS = "simulate", "compare", "curves", "heat map", "optimize", "frontier", "analyze", "sensitivity", "events"


@functools.cache
def result(kind):
    model, short = jaxteg.load(LINE), {"cycles": 1100, "warmup": 256, "replications": 64}
    plain = jaxteg.load({key: section for key, section in LINE.items() if key != "constraints"}).with_values(demand=2)
    make = {
        "simulate": lambda: jaxteg.simulate(model, {"x": 1}, **short),
        "compare": lambda: jaxteg.compare(model, **short),
        "curves": lambda: jaxteg.sweep(model, "demand=10/h:70/h:7", **short),
        "heat map": lambda: jaxteg.sweep(model, ["demand=20/h:60/h:3", "x=0,1,2"], **short),
        "optimize": lambda: jaxteg.optimize(model, "exhaustive", rtol=0.1, **short),
        "frontier": lambda: jaxteg.frontier(plain, tolerance=0.02, rtol=0.1),
        "analyze": lambda: jaxteg.analyze(model),
        "sensitivity": lambda: jaxteg.sensitivity(model, **short),
        "events": lambda: jaxteg.event_log(model, events=300),
    }
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        return make[kind]()
