"""Questions on lines of three stations, which are small enough for a Markov chain to rank every design."""

from functools import cache

import jaxteg
import optimizers
from scripts.references.services import Keys

SLOTS = {"min": 0, "max": 7}
UNEVEN = {"a": "exponential(mean=0.8)", "b": "exponential(mean=1)", "c": "exponential(mean=1.1)"}
SCRAPPING = UNEVEN | {"b": {"delay": "exponential(mean=1)", "scrap": "10%"}}
STAFFED = UNEVEN | {"b": {"delay": "exponential(mean=2.2)", "servers": {"min": 1, "max": 4}}}
OVEN = UNEVEN | {"b": {"delay": "exponential(mean=2.5)", "batch": 3}}


def line(stations: Keys = UNEVEN, **keys: object) -> Keys:
    return {"line": {"stations": stations, **(keys or {"buffer": SLOTS})}}


QUESTIONS: dict[str, Keys] = {
    "a budget": line() | {"constraints": ["total_buffer <= 9"], "maximize": "throughput"},
    "prices": line() | {"constraints": ["5 * buffer_b + 2 * buffer_c <= 23"], "maximize": "throughput"},
    "a bound that binds": line() | {"constraints": ["total_buffer <= 8", "buffer_c <= 2"], "maximize": "throughput"},
    "a profit": line() | {"maximize": "40 * throughput - wip - total_buffer"},
    "a target": line() | {"constraints": ["throughput >= 0.775"], "minimize": "total_buffer"},
    "a target with prices": line() | {"constraints": ["throughput >= 0.75"], "minimize": "3 * buffer_b + buffer_c"},
    "a limit on the lead time": line() | {"constraints": ["lead_time <= 7"], "maximize": "throughput"},
    "servers": line(STAFFED) | {"maximize": "60 * throughput - 4 * servers_b - total_buffer"},
    "servers for a target": line(STAFFED)
    | {"constraints": ["throughput >= 0.78"], "minimize": "6 * servers_b + total_buffer"},
    "kanbans and scrap": line(SCRAPPING, kanbans={"min": 1, "max": 6})
    | {"constraints": ["total_kanbans <= 10"], "maximize": "throughput"},
    "pallets": line(buffer={"min": 0, "max": 3}, pallets={"min": 1, "max": 9})
    | {"maximize": "50 * throughput - pallets - total_buffer / 2"},
    "a batch": line(OVEN) | {"constraints": ["total_buffer <= 10"], "maximize": "throughput"},
}


@cache
def exact_objective(question: str, *design: float) -> float | None:
    """The exact objective of `design`, or of the best design if none is given. None if that misses a target."""
    model = jaxteg.load(QUESTIONS[question])
    listed = [dict(zip(model.variables, design, strict=True))] if design else None
    result = optimizers.optimize(model, "sequential", designs=listed, engine="exact")
    return result.objective and result.objective.mean
