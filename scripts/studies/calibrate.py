"""Checks every confidence that jaxteg states, by counting over many seeds how often it agrees with exact answers.

    python -m scripts.studies.calibrate [PART[=SEEDS] …]

The parts are `intervals`, `picks`, `targets`, `exact`, `gpu`, `methods`, `rosters`, `descents`, `margins`,
`differences`, `data` and `others`. Each prints a table, and the script exits with 1 if a count is below what the manual
promises. JAXTEG_FAMILIES, a pattern, keeps the first five parts to the families whose name or kernel it matches, and
the last five to such cases and claims.
"""

import multiprocessing
import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import numpy as np

import jaxteg
import optimizers
from jaxteg.kernels.choice import make_simulator
from jaxteg.kernels.maxplus.gpu.task import FusedTask
from jaxteg.model.space.batch import model_and_designs
from jaxteg.runtime.compilation import use_private_cache
from jaxteg.runtime.gpu.cuda import cards
from jaxteg.studies.estimation.estimator import Effort
from jaxteg.studies.simulate.batches import run_simulation
from scripts.parts import run_parts
from scripts.references import lines
from scripts.references.comparisons import CONTRASTS, ONE_MORE_PALLET
from scripts.references.families import FAMILIES, Family
from scripts.references.measured import TRUTHS
from scripts.references.rosters import SHORT_DAY, CallCentre
from scripts.references.small_lines import QUESTIONS
from scripts.studies.calibrate_data import MOST_WIDTH, SAMPLE_SIZES, SAMPLED, given_the_data, judged, targets_met
from scripts.studies.calibrate_differences import comparison_holds, counted, firings_saved
from scripts.studies.calibrate_searches import MARGINS, descended, margin_holds, rostered, slope_bounds_a_slot

RTOLS = 0.05, 0.01, 0.001
LEAST_COVERAGE, LEAST_OVERALL, MOST_WRONG = 0.90, 0.93, 0.05
# A heavy queue's wait would take hours for each seed to reach 0.1%, so a run is not doubled past these nominal
# seconds. It then shows the interval that it has reached, as it does at `simulate`'s own limit.
SECONDS = 0.5

_PATTERN = os.environ.get("JAXTEG_FAMILIES", "")
CHOSEN = [family for family in FAMILIES if re.search(_PATTERN, f"{family.name} {family.engine}")]

_BUFFER_TOLERANCE = 0.002
_SOLVED_TO = 1e-10
_MORE_SEEDS = 3  # times as many, for an entry that is low
_ON_CARD = "M/M/1 at 0.5", "M/M/1 at 0.9", "Two stations", "A machine that fails", "Two machines that scrap"
_REDUCED, _SWEPT = "Two stations, in a run that the card reduces", "Two stations: the sweep's bounds on a slot"
_CALL_CENTRES = (
    SHORT_DAY,
    CallCentre((60, 110, 130, 90, 100, 50), ((0, 1, 2), (1, 2, 4), (2, 3, 5), (3, 4, 5), (0, 1, 3))),
)
_ON_TARGET = (
    "M/M/1 at 0.5", "M/M/4 at 0.9", "Erlang C, service level", "Erlang C, percentiles", "Erlang A", "Due dates",
    "A machine that fails", "Rush hours", "An order book", "Lots in a sequence",
)  # fmt: skip
_TARGET_RTOL = 0.03
_failures: list[str] = []
_stand_ins = ExitStack()


class Covered(NamedTuple):
    hits: list[bool]  # for each measure
    capped: bool  # whether the run reached `SECONDS` before its precision


def covers(estimate: jaxteg.Estimate, truth: float) -> bool:
    return bool(estimate.low <= truth <= estimate.high)


def covered(family: Family, seed: int, rtols: Sequence[float] = RTOLS, device: str = "cpu") -> list[Covered]:
    """Which intervals cover the truth, at each of `rtols` from the loosest. One with a warning of bias is a miss."""
    settings = {"seed": seed, "engine": family.engine, "until": family.until, "device": device}
    simulator = make_simulator(family.model, list(family.truths), **settings)
    by_rtol: list[Covered] = []
    for rtol in rtols:
        if by_rtol and by_rtol[-1].capped:  # a finer precision would give the very same run
            by_rtol.append(by_rtol[-1])
            continue
        result = run_simulation(simulator, model_and_designs(family.model, None)[1], Effort(rtol=rtol, seconds=SECONDS))
        hits = [covers(result[name][0], truth) and not result.unsettled[0] for name, truth in family.truths.items()]
        by_rtol.append(Covered(hits, any("as narrow as asked" in warning for warning in result.warnings)))
    return by_rtol


def picked(family: Family, seed: int, method: str = "sequential", **settings: Any) -> Any:
    settings = {"tolerance": family.tolerance, "engine": family.engine, "until": family.until} | settings
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        return optimizers.optimize(family.model, method, seed=seed, rtol=0.2, **settings)


def verdict(family: Family, seed: int) -> str:
    """Whether the pick is right, wrong or declined. No design is within its target's margin: to decline is a miss."""
    result = picked(family, seed)
    if not result.guaranteed:
        return "declined"
    return "right" if family.is_right(result.design["x"]) else "wrong"


def intervals(seeds: int = 100) -> None:
    print("| Family | Kernel | Measures | " + " | ".join(f"`--rtol` {rtol}" for rtol in RTOLS) + " |")
    print("|---" * (3 + len(RTOLS)) + "|")
    shares, low = [], []
    for family, runs in _over_seeds(covered, seeds):
        cells = []
        for rtol, at_rtol in zip(RTOLS, zip(*runs, strict=True), strict=True):
            coverage = np.mean([run.hits for run in at_rtol], 0)
            shares += coverage.tolist()
            low += [(family, rtol)] if coverage.min() < LEAST_COVERAGE else []
            cells.append(
                ", ".join(f"{100 * share:.0f}" for share in coverage) + " †" * any(run.capped for run in at_rtol)
            )
        measures = ", ".join(re.findall(r"[a-z_]+", name)[0] for name in family.truths)
        print(f"| {family.name} | {_kernel(family)} | {measures} | {' | '.join(cells)} |", flush=True)
    print(f"\nOver all: {np.mean(shares):.1%}")
    _require(np.mean(shares) >= LEAST_OVERALL, "intervals cover too seldom over all")
    for family, rtol in low:
        _count_again(family, rtol, seeds)


def _count_again(family: Family, rtol: float, seeds: int) -> None:
    """An honest 95% interval covers in under 90 of 100 seeds once in 87 tries, and the table has about as many entries.

    A low one fails all the same, and further seeds help to tell chance from a fault.
    """
    ((_, runs),) = _over_seeds(partial(_covered_later, rtol, seeds), _MORE_SEEDS * seeds, [family])
    share = np.mean(runs, 0).min()
    print(f"{family.name} at {rtol} is below {LEAST_COVERAGE:.0%}. Over {len(runs)} further seeds: {share:.1%}")
    _failures.append(f"{family.name} at --rtol {rtol}")


def _covered_later(rtol: float, first: int, family: Family, seed: int) -> list[bool]:
    return covered(family, first + seed, [rtol])[0].hits


def picks(seeds: int = 100) -> None:
    print("| Family | Guaranteed and right | Guaranteed and wrong | Declined |\n|---|---|---|---|")
    for family, verdicts in _over_seeds(verdict, seeds):
        counts = [verdicts.count(kind) for kind in ("right", "wrong", "declined")]
        print(f"| {family.name} | {' | '.join(map(str, counts))} |", flush=True)
        _require(sum(counts[1:]) <= MOST_WRONG * seeds, f"{family.name}: {sum(counts[1:])} picks are not right")


def verdict_on_target(family: Family, seed: int) -> str:
    """That of `simulate` on a design whose true value is its limit, so that any but `undecided` claims too much."""
    settings = {"seed": seed, "engine": family.engine, "until": family.until, "rtol": _TARGET_RTOL}
    with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
        return jaxteg.simulate(replace(family, limit=family.exact(family.best)).model, **settings).targets[0]


def targets(seeds: int = 100) -> None:
    print("| Family | Called met | Called missed |\n|---|---|---|")
    for family, verdicts in _over_seeds(verdict_on_target, seeds, [one for one in CHOSEN if one.name in _ON_TARGET]):
        counts = verdicts.count("met"), verdicts.count("missed")
        print(f"| {family.name} | {counts[0]} | {counts[1]} |", flush=True)
        _require(sum(counts) <= 2 * MOST_WRONG * seeds, f"the verdicts on {family.name}")


def on_card(count: Callable[..., list[bool]], case: object, seed: int) -> list[bool]:
    """Calls `count` on a real card, or else on a stand-in, which the process keeps with its compiled kernels."""
    from scripts.check_gpu import on_the_card  # and so JAX, which a process must not fork with
    from scripts.references.stand_in_card import plugged_in

    if not cards():
        _stand_ins.enter_context(plugged_in())
    with on_the_card():
        return count(case, seed)


def covered_on_card(family: Family, seed: int) -> list[bool]:
    return covered(family, seed, RTOLS[:1], "gpu")[0].hits


def claim_on_card(claim: str, seed: int) -> list[bool]:
    if claim == _SWEPT:
        return [slope_bounds_a_slot(seed, device="gpu", cycles=4096)]
    line = jaxteg.load(lines.PAIR | {"constants": {"x": 1}})
    with (
        mock.patch("jaxteg.studies.simulate.batches.overview", return_value={}),  # as in a large batch
        mock.patch.object(FusedTask, "_run_reduced", autospec=True, side_effect=FusedTask._run_reduced) as reduced,
    ):
        result = jaxteg.simulate(
            line, measures=["throughput"], cycles=2000, warmup=200, replications=32, seed=seed, device="gpu"
        )
    assert reduced.called
    return [covers(result["throughput"][0], 1 - lines.pair_blocked(1))]


def solved(family: Family) -> tuple[float, bool] | None:
    """The exact engine's largest error as a share of the truth, and whether its pick is right. None if it refuses."""
    try:
        with warnings.catch_warnings(action="ignore", category=jaxteg.JaxtegWarning):
            result = jaxteg.simulate(family.model, measures=list(family.truths), engine="exact", until=family.until)
        pick = picked(family, 0, engine="exact")
    except jaxteg.InputError:
        return None
    error = max(abs(result[name].mean[0] / truth - 1) for name, truth in family.truths.items())
    return error, pick.guaranteed and family.is_right(pick.design["x"])


def exact() -> None:
    """Checks the exact engine on the bounded, Markovian families. It draws nothing, so it needs no seeds."""
    print("| Family | Largest error, as a share | Pick |\n|---|---|---|")
    for family in CHOSEN:
        if outcome := solved(family):
            print(f"| {family.name} | {outcome[0]:.0e} | {'right' if outcome[1] else 'wrong'} |", flush=True)
            _require(outcome[0] <= _SOLVED_TO and outcome[1], f"{family.name} on the exact engine")


def gpu(seeds: int = 100) -> None:
    """Counts coverage on a card. The stand-in is slow, so this takes the loosest precision and a few families."""
    print(f"| Family | `--rtol` {RTOLS[0]} |\n|---|---|")
    families = [family for family in CHOSEN if family.name in _ON_CARD]
    for count, cases in ((covered_on_card, families), (claim_on_card, (_REDUCED, _SWEPT))):
        for case, runs in _over_seeds(partial(on_card, count), seeds, cases):
            name, shares = getattr(case, "name", case), np.mean(runs, 0)
            print(f"| {name} | {', '.join(f'{100 * share:.0f}' for share in shares)} |", flush=True)
            _require(shares.min() >= LEAST_COVERAGE, f"{name} on a card")


def method_claim(case: tuple[str, Family], seed: int) -> tuple[bool, bool]:
    """Whether the method gives a pick that meets its constraint, and whether the final interval covers."""
    method, family = case
    settings = {"genetic": {"population": 4, "generations": 2}, "single-run": {"window": 3}}.get(method, {})
    result = picked(family, seed, method, **settings)
    if result.design is None or family.limit is None:
        return False, False
    truth = family.exact(result.design["x"])
    return truth <= family.limit, covers(result.measures[family.measure], truth)


def methods(seeds: int = 100) -> None:
    """Counts for the methods other than `sequential`, which claim only that their pick meets the constraints."""
    named = {family.name: family for family in FAMILIES}
    heavy = replace(named["M/M/1 at 0.95"], engine="auto")
    ring = named["Ring of 150 pallets"]
    cases = [(method, heavy) for method in ("exhaustive", "ordinal", "greedy", "genetic", "single-run")]
    cases += [(method, ring) for method in ("ipa", "idle")]
    cases += [("gradient", replace(named["0.2% either side of a target"], name="A real rate", is_real=True))]
    print("| Method | Family | Pick meets the constraint | Final interval covers |\n|---|---|---|---|")
    for (method, family), runs in _over_seeds(method_claim, seeds, cases):
        met, covering = np.sum(runs, 0)
        print(f"| `{method}` | {family.name} | {met} | {covering} |", flush=True)
        _require(met >= (1 - MOST_WRONG) * seeds and covering >= LEAST_COVERAGE * seeds, f"{method} on {family.name}")


def descents(seeds: int = 100) -> None:
    print("| Question | Pick meets the constraints | And is within the tolerance |\n|---|---|---|")
    for question, runs in _over_seeds(descended, seeds, [name for name in QUESTIONS if re.search(_PATTERN, name)]):
        met, near = np.sum(runs, 0)
        print(f"| {question.capitalize()} | {met} | {near} |", flush=True)
        _require(near >= (1 - MOST_WRONG) * seeds, f"gradient on {question}")


def rosters(seeds: int = 100) -> None:
    print("| Call centre | Meets every period | Has no shift to spare | Is the cheapest |\n|---|---|---|---|")
    for centre, runs in _over_seeds(rostered, seeds, _CALL_CENTRES):
        meets, has_none, is_cheapest = np.sum(runs, 0)
        name = f"{len(centre.shifts)} shifts, {len(centre.rates)} periods"
        print(f"| {name} | {meets} | {has_none} | {is_cheapest} |", flush=True)
        _require(min(meets, has_none) >= (1 - MOST_WRONG) * seeds, f"the roster of {name}")


def margins(seeds: int = 100) -> None:
    print("| Target and margin | The claim holds |\n|---|---|")
    for case, runs in _over_seeds(margin_holds, seeds, [case for case in MARGINS if re.search(_PATTERN, case.name)]):
        print(f"| {case.name} | {sum(runs)} |", flush=True)
        _require(sum(runs) >= (1 - MOST_WRONG) * seeds, f"the margin on {case.name}")


def differences(seeds: int = 100) -> None:
    print("| Case | Scenarios | Measures | All intervals cover | No verdict is false |\n|---|---|---|---|---|")
    for case, runs in _over_seeds(counted, seeds, [case for case in CONTRASTS if re.search(_PATTERN, case.name)]):
        covering, right = np.sum(runs, 0)
        measures = ", ".join(re.findall(r"[a-z_]+", name)[0] for name in case.exact)
        print(f"| {case.name} | {len(case.values)} | {measures} | {covering} | {right} |", flush=True)
        _require(covering >= LEAST_COVERAGE * seeds and right >= (1 - MOST_WRONG) * seeds, case.name)
    for _, runs in _over_seeds(firings_saved, seeds, [ONE_MORE_PALLET]):
        paired, apart = np.mean(runs, 0)
        print(f"\nOne more pallet: {paired:.3g} firings, {paired / apart:.3f} of two independent runs")


def other_claim(claim: str, seed: int) -> bool:
    """Whether one of the claims of `others` holds with this seed.

    Several are about a ring of three equal machines, whose cycle time with n pallets and rate r is (n + 2) / (n r).
    """
    names = "abc"
    ring = {
        "variables": {"n": {"min": 1, "max": 4, "default": 4}, "r": {"values": [1, 1.01]}},
        "transitions": dict.fromkeys(names, "exponential(rate=r)"),
        "places": {f"p{i}": {"from": names[i - 1], "to": names[i], "tokens": 0 if i else "n"} for i in range(3)},
    }
    model = jaxteg.load(ring)
    if claim == "purchase":
        gains = jaxteg.sensitivity(jaxteg.load(lines.PAIR | {"constants": {"x": 1}}), seed=seed).purchases[0]
        slot = next(gain for gain in gains if gain.purchase.key == "buffer")
        return covers(slot.changes["throughput"], lines.pair_blocked(1) - lines.pair_blocked(2))
    if claim == "slope":
        return slope_bounds_a_slot(seed)
    if claim in ("gain", "rivals"):
        return comparison_holds(claim, seed)
    if claim == "envelopes":
        return _picks_among_envelopes(seed)
    if claim == "frontier":
        result = optimizers.frontier(model, cost="n", tolerance=0.003, prune=False, rtol=0.2, seed=seed)
        return result.guaranteed and list(result.designs) == [{"n": n, "r": 1.01} for n in range(1, 5)]
    if claim == "one replication":
        return covers(jaxteg.simulate(model, replications=1, rtol=0.01, seed=seed)["cycle_time"][0], 1.5)
    result = jaxteg.sensitivity(model, seed=seed)
    if claim == "derivative":
        return covers(result.variables["r"]["autodiff"][0], -1.5)
    return covers(result.places["p0"]["token_value"][0], 1.5 - 1.4)


def _picks_among_envelopes(seed: int) -> bool:
    """Whether the pick among 2,500 lines is guaranteed and right. Their first looks are at envelopes."""
    model = jaxteg.load(lines.PRICED_BUFFERS)
    result = optimizers.optimize(model, "sequential", tolerance=_BUFFER_TOLERANCE, rtol=0.2, seed=seed)
    regret = lines.priced_buffers(**result.design) - lines.least_priced_buffers()
    return bool(result.guaranteed and regret <= _BUFFER_TOLERANCE)


def data(seeds: int = 100) -> None:
    print("| System | Times | Truth | " + " | ".join(f"Samples of {size}" for size in SAMPLE_SIZES) + " |")
    print("|---" * (3 + len(SAMPLE_SIZES)) + "|")
    cases = [case for case in SAMPLED if re.search(_PATTERN, " ".join(case))]
    for case, runs in _over_seeds(given_the_data, seeds, cases):
        cells = []
        for size, intervals in zip(SAMPLE_SIZES, np.transpose(runs, (1, 2, 0)), strict=True):
            hits, width = judged(case, *intervals)
            _require(hits >= LEAST_COVERAGE * seeds and width <= MOST_WIDTH, f"{', '.join(case)}, samples of {size}")
            cells.append(f"{hits}; {width:.2f}")
        print(f"| {' | '.join([*case, *cells])} |", flush=True)
    for truth, runs in _over_seeds(targets_met, seeds, [t for t in TRUTHS if re.search(_PATTERN, f"{t} picks")]):
        stated, plain, robust = np.mean(runs, 0)
        _require(robust >= LEAST_COVERAGE, f"robust picks, {truth}")
        print(
            f"{truth}: picks have a mean chance of {stated:.0%}, and {plain:.0%} meet the target; robust {robust:.0%}"
        )


def others(seeds: int = 100) -> None:
    print("| Claim | Holds |\n|---|---|")
    claims: tuple[str, ...] = (
        "frontier",
        "one replication",
        "derivative",
        "token value",
        "purchase",
        "slope",
        "envelopes",
    )
    claims += "gain", "rivals"
    for claim, runs in _over_seeds(other_claim, seeds, [name for name in claims if re.search(_PATTERN, name)]):
        print(f"| {claim} | {sum(runs)} |", flush=True)
        _require(sum(runs) >= LEAST_COVERAGE * seeds, claim)


def _kernel(family: Family) -> str:
    return {"maxplus": "max-plus", "auto": "inventory"}.get(family.engine, family.engine)


def _require(holds: Any, what: str) -> None:
    if not holds:
        _failures.append(what)


def _over_seeds(count: Callable[[Any, int], Any], seeds: int, cases: Sequence[Any] = CHOSEN) -> Iterator[Any]:
    """Each case with its results. One forked process for each core shares out the seeds; it inherits the cases."""
    _cases[:] = cases
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork"), initializer=_start_worker) as pool:
        for index, case in enumerate(cases):
            yield case, list(pool.map(partial(_count_case, count, index), range(seeds)))


_cases: list[Any] = []


def _start_worker() -> None:
    os.environ["JAXTEG_THREADS"] = "1"
    use_private_cache()


def _count_case(count: Callable[[Any, int], Any], index: int, seed: int) -> Any:
    return count(_cases[index], seed)


if __name__ == "__main__":
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    run_parts(intervals, picks, targets, exact, gpu, methods, rosters, descents, margins, differences, data, others)
    sys.exit("Below the promise: " + "; ".join(_failures) if _failures else 0)
