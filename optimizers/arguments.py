"""Warnings for the arguments of `optimize` that a method has no use for, so that none is ignored in silence."""

from collections.abc import Collection, Iterator

from jaxteg.engine.runtime.cluster import ClusterSimulator
from optimizers.problem import Problem

_WITHOUT_TOLERANCE = ("exhaustive", "ordinal", "ipa", "idle", "gradient", "milp")
# The kernel on which these methods search, whatever is asked for. They do so on this machine.
_OWN_KERNEL = {"ipa": "maxplus", "idle": "maxplus", "gradient": "maxplus", "single-run": "event", "milp": "event"}


def unused_arguments(problem: Problem, method: str, settings: Collection[str], has_objective: bool) -> Iterator[str]:
    """`settings` are the method's own that the user gave."""
    simulator, lead = problem.simulator, f"the method {method}"
    exact_targets = any(c.measures and c.comparison.op == "==" for c in problem.model.constraints)
    if problem.tolerance is not None and (
        method in _WITHOUT_TOLERANCE or (method == "single-run" and not exact_targets)
    ):
        yield f"{lead} has no use for a tolerance. Leave it out, or use sequential."
    if method == "single-run" and has_objective:
        yield f"{lead} only looks for a design that meets the targets. To minimize or maximize, use sequential."
    if method in _OWN_KERNEL:
        if isinstance(simulator, ClusterSimulator):
            yield f"{lead} searches on this machine; the client's workers only check and estimate its picks."
        if problem.engine not in ("auto", _OWN_KERNEL[method]) and not problem.model.inventory:
            yield f"{lead} searches on the engine {_OWN_KERNEL[method]}; {problem.engine} only checks its picks."
    if simulator.setup.until is not None and _OWN_KERNEL.get(method) == "maxplus":
        yield f"{lead} steers by the long run; `until` only holds for its tests and estimates. Use sequential."
    if simulator.is_finite and "cycles" in settings and method in ("exhaustive", "genetic"):
        yield f"{lead} has no use for `cycles` where the run ends by itself. Set `replications` instead."
    for name in ("cycles", "warmup", "replications") if simulator.is_exact and method not in _OWN_KERNEL else ():
        if name in settings:
            yield f"the exact engine makes no run, so it has no use for {name}. Leave that out."
    for name in ("blocks", "aggregate"):
        if name in settings and not problem.model.choices:
            yield f"{lead} has no use for `{name}` in a model without `choices`. Leave it out."
