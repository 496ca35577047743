"""Warnings for the arguments of `optimize` that a method has no use for, so that none is ignored in silence."""

from collections.abc import Collection, Iterator

from optimizers.method import Method
from optimizers.problem import Problem

_OF_A_RUN = "cycles", "warmup", "replications"


def unused_arguments(
    problem: Problem, method: Method, settings: Collection[str], gives_objective: bool
) -> Iterator[str]:
    """The warnings, if the user set these `settings`. With `gives_objective`, also `minimize` or `maximize`."""
    simulator, subject = problem.simulator, f"the method {method.name}"
    if problem.tolerance is not None and not method.has_use_for_tolerance(problem):
        yield f"{subject} has no use for a tolerance. Leave it out, or use sequential."
    if problem.margin is not None and not problem.constraints:
        yield "there is no target on a measure, so there is no use for a margin. Leave it out."
    elif problem.margin is not None and not method.takes_margin:
        yield f"{subject} has no use for a margin. Leave it out, or use sequential."
    if gives_objective and not method.optimizes:
        yield f"{subject} only looks for a design that meets the targets. To minimize or maximize, use sequential."
    if method.fixed_engine and problem.client is not None:
        yield f"{subject} searches on this machine; the client's workers only check and estimate its picks."
    if method.fixed_engine and problem.engine not in ("auto", method.fixed_engine):
        yield f"{subject} searches on the engine {method.fixed_engine}; {problem.engine} only checks its picks."
    if method.needs_long_run and simulator.setup.until is not None:
        yield f"{subject} steers by the long run; `until` only holds for its tests and estimates. Use sequential."
    if simulator.is_exact and not method.fixed_engine:
        for name in (name for name in _OF_A_RUN if name in settings):
            yield f"the exact engine makes no run, so it has no use for {name}. Leave that out."
    for words in method.unused_settings(problem, settings):
        yield f"{subject} has no use for {words}."
