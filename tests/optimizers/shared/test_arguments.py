"""Every argument of `optimize`, with every method: it has its effect, or it is refused or warned about by name."""

import functools
import inspect
import warnings

import pytest

import jaxteg
import optimizers
from jaxteg.kernels.remote import ClusterSimulator
from optimizers.methods import METHODS
from optimizers.shared.draws import FINAL_DRAWS, WINNER_DRAWS
from tests.optimizers.test_contract import problem

QUICK = {
    "gradient": {"steps": 4, "cycles": 256},
    "genetic": {"population": 4, "generations": 2},
    "single-run": {"window": 2},
    "exhaustive": {"replications": 8},
    "milp": {"cycles": 5},  # no shorter sample meets the target
}
# The methods that refuse an argument or warn of it. With any other it must have its effect.
TURNED_DOWN = {
    "designs": {"greedy", "ipa", "idle", "roster", "gradient", "genetic", "single-run", "milp"},
    "minimize": {"single-run"},
    "maximize": {"single-run"},
    "tolerance": {"exhaustive", "ordinal", "ipa", "idle", "single-run", "milp"},
    "margin": {"exhaustive", "ordinal", "ipa", "idle", "genetic", "single-run", "milp"},
    "until": {"ordinal", "ipa", "idle", "gradient", "single-run", "milp"},
    "engine": {"ipa", "idle", "gradient"},
    "client": {"ipa", "idle", "gradient", "single-run", "milp"},
}


@functools.cache
class Optimizer:
    def __init__(self, method, choices, added=None):
        # A real variable ends on its limit, where a test takes long, so that limit is put out of the way.
        self.method, self.model = method, problem(method, 4 if method == "gradient" else 1.45, added)[0]
        self.choices = choices
        self.variable = next(iter(self.model.variables))
        if choices:
            self.model = jaxteg.combine({"only": self.model})

    @functools.cached_property
    def usual(self):
        return self()

    @property
    def with_measured_times(self):
        return Optimizer(self.method, self.choices, "empirical([0.01, 0.02, 0.04, 0.03, 0.02, 0.05, 0.01, 0.02])")

    def __call__(self, word=None, **arguments):
        """The result; or None if the argument was turned down with a message that has this `word` in it."""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", jaxteg.JaxtegWarning)
            try:
                settings = {"rtol": 0.05} | QUICK.get(self.method, {}) | arguments
                result = optimizers.optimize(self.model, self.method, **settings)
            except jaxteg.InputError as error:
                assert word and word in str(error)
                return None
        return None if word and any(word in str(warning.message) for warning in caught) else result

    def unless_turned_down(self, word, **argument):
        """The result with this one argument; or None for just the methods that are known to turn it down."""
        result, (name,) = self(word, **argument), argument
        assert (result is None) == (self.method in TURNED_DOWN[name])
        return result


def designs(optimizer):
    largest = optimizer.model.variables[optimizer.variable].high
    result = optimizer.unless_turned_down("list", designs={optimizer.variable: [largest]})
    return result is None or result.design[optimizer.variable] == largest


def minimize(optimizer):
    result = optimizer.unless_turned_down("minimize", minimize=f"7 + {optimizer.variable}")
    return result is None or result.objective.mean == pytest.approx(7 + result.design[optimizer.variable])


def maximize(optimizer):
    result = optimizer.unless_turned_down("maximize", maximize=f"-7 - {optimizer.variable}")
    return result is None or result.objective.mean == pytest.approx(-7 - result.design[optimizer.variable])


def measures(optimizer):
    return "tokens(p0)" in optimizer(measures="tokens(p0)").measures


def confidence(optimizer):
    usual, wary = optimizer.usual, optimizer(confidence=0.9999)
    widths = [result.measures["cycle_time"].high - result.measures["cycle_time"].low for result in (usual, wary)]
    return wary.confidence == 0.9999 and (widths[1] > 1.5 * widths[0] or widths[0] < 1e-9)


def with_data(optimizer):
    given, plain = (optimizer.with_measured_times(with_data=flag) for flag in (True, False))
    return "cycle_time" in given.with_data and not plain.with_data


def tolerance(optimizer):
    result = optimizer.unless_turned_down("tolerance", tolerance=2.5)
    return result is None or "2.5" in result.statement


def margin(optimizer):
    result = optimizer.unless_turned_down("margin", margin="3%")
    return result is None or result.margin == 0.03


def robust(optimizer):
    return optimizer("robust", robust=True) is None and optimizer.with_measured_times(robust=True).chance >= 0.95


def budget(optimizer):
    return optimizer(budget=50).status == "budget"


def time_limit(optimizer):
    """For `milp` it is the solver's alone."""
    result = optimizer(time_limit=1e-6)
    return result.settings["time_limit"] == 1e-6 if optimizer.method == "milp" else result.status == "time_limit"


def checkpoint(optimizer, tmp_path):
    optimizer(checkpoint=tmp_path / "search")
    return optimizer("saved with seed 0", checkpoint=tmp_path / "search", seed=1) is None


def prune(optimizer):
    return optimizer(prune=False).pruned.get("bounds", 0) == 0


def rtol(optimizer):
    cycle = optimizer(rtol=0.002).measures["cycle_time"]
    return cycle.high - cycle.low <= 0.004 * cycle.mean


def until(optimizer):
    word = {"ordinal": "goes on", "single-run": "goes on"}.get(optimizer.method, "until")
    result = optimizer.unless_turned_down(word, until=60)
    return result is None or result.measures["cycle_time"].mean != optimizer.usual.measures["cycle_time"].mean


def seed(optimizer):
    usual, other = optimizer.usual, optimizer(seed=1)
    return other.seed == 1 and (usual.measures["cycle_time"].mean != other.measures["cycle_time"].mean) == (
        optimizer.model.is_random
    )


def device(optimizer):
    return optimizer(device="cpu").design and optimizer("abacus", device="abacus") is None


def engine(optimizer):
    result = optimizer.unless_turned_down("engine", engine="event")
    return result is None or result.engine == "event"


def client(optimizer, monkeypatch):
    """A stand-in for a cluster, which does the work here. The real one has its own test."""
    sent = []

    class Client:
        def nthreads(self):
            return {"worker": 1}

    monkeypatch.setattr("jaxteg.kernels.remote.check_cluster", lambda client: None)
    monkeypatch.setattr(
        ClusterSimulator,
        "start",
        lambda self, batch, options: sent.append(options.substream) or self.local.start(batch, options),
    )
    result = optimizer.unless_turned_down("client", client=Client())
    return result is None or set(sent) - {FINAL_DRAWS, WINNER_DRAWS}


def progress(optimizer):
    counts = []
    return optimizer(progress=lambda firings, share: counts.append(firings)).firings <= 2 * max(counts)


def settings(optimizer):
    return optimizer("no_such_setting", no_such_setting=1) is None


CHECKS = [designs, minimize, maximize, measures, confidence, with_data, tolerance, margin, robust, budget, time_limit,
          checkpoint, prune, rtol, until, seed, device, engine, client, progress, settings]  # fmt: skip


def test_every_argument_has_a_check():
    assert ["model", "method", *(check.__name__ for check in CHECKS)] == list(
        inspect.signature(optimizers.optimize).parameters
    )


@pytest.mark.parametrize("check", CHECKS)
@pytest.mark.parametrize(
    ("method", "choices"),
    [(m, False) for m in METHODS] + [(m, True) for m, kind in METHODS.items() if kind.one_structure],
)
def test_no_argument_is_ignored_in_silence(method, choices, check, request):
    fixtures = list(inspect.signature(check).parameters)[1:]
    assert check(Optimizer(method, choices), *map(request.getfixturevalue, fixtures))


def test_a_warmup_holds_for_any_method_where_the_run_ends():
    model = problem("sequential", target=1.6)[0]  # 4 pallets give 1.5, but only once they have spread out
    picks = [optimizers.optimize(model, until=30, **settings).design["n"] for settings in ({}, {"warmup": 5})]
    assert picks == [5, 4]
