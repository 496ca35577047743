"""Tokens and servers as decisions of one MILP over a sample path (Zhang, Alfieri and Matta, section 4.3)."""

from dataclasses import dataclass, field, replace

import numpy as np

from jaxteg.analysis.event_graphs.cheapest_marking import design_from, variable_columns
from jaxteg.analysis.general_nets.event_net import event_net
from jaxteg.analysis.general_nets.expansion import cut_short, without_chance
from jaxteg.analysis.general_nets.path_program import (
    LinearCount,
    PathProgram,
    Terms,
    most_firings,
    plain_names,
    starts_enable,
    time_unit,
)
from jaxteg.analysis.linear_program import LinearProgram
from jaxteg.kernels.events.simulator import EventSimulator
from jaxteg.kernels.interface import RunOptions, samples_of
from jaxteg.model.errors import InputError
from jaxteg.model.expressions.ranges import linear_form, value_range
from jaxteg.model.expressions.tree import Expr, evaluate
from jaxteg.model.measures import OF_OUTPUT, OF_PLACE, Measure
from jaxteg.model.settings import real_setting
from jaxteg.model.space.batch import model_and_design
from jaxteg.model.space.designs import Designs
from jaxteg.studies.sample_path.log import record_firings
from jaxteg.studies.sample_path.milp import TOLERANCES, priority_order, require_reserve, sampled_delays
from optimizers.method import Method, Outcome, State, check_whole
from optimizers.problem import Problem, excess_of

_TRIES = 30  # designs that the solver may offer and the simulation reject
_TIE = 1e-6  # of the longest delay: the least gap between two events whose order matters
_ROOMY = 8  # tokens above each minimum, in the design from which the solver starts
_DIFFERENT = 1e-3  # the least by which a variable must differ from its value in a rejected design
# The power of time in each measure's unit, where it has one.
_TIME_POWER = {"cycle_time": 1, "wait": 1, "throughput": -1}
_MOST_TOKENS = 1000  # for a variable without a `max`

Values = dict[str, float]  # one design


@dataclass(kw_only=True)
class MilpState(State):
    rejected: list[Values] = field(default_factory=list)  # offered by the solver, but not confirmed by the simulation
    design: Values | None = None
    sample: dict[str, float] = field(default_factory=dict)  # the design's measures on the sample path
    gap: float | None = None
    proved: bool = False


@dataclass(frozen=True)
class Milp(Method[MilpState]):
    """Finds the best marking for one short sample, by mixed-integer linear programming.

    Attributes:
        cycles: The firings of each source in the sample, unless the model's own run ends.
        time_limit: The most seconds for the solver.
    """

    cycles: int = 8
    time_limit: float = 60

    name = "milp"
    fixed_engine = "event"
    one_structure = True
    takes_finite_warmup = False

    def __post_init__(self) -> None:
        check_whole(self, cycles=(1, 10**6))
        real_setting("time_limit", self.time_limit, 0)

    def start(self, problem: Problem) -> MilpState:
        problem.scratch["milp"] = _Formulation(problem, self.cycles)
        return MilpState()

    def reopen(self, problem: Problem, state: MilpState) -> MilpState:
        """A solver's verdict is made again, but a design that the simulation rejected stays out."""
        return MilpState(rejected=state.rejected, history=state.history)

    def step(self, problem: Problem, state: MilpState) -> None:
        form = problem.kept("milp", lambda: _Formulation(problem, self.cycles))
        problem.afford(2 * form.path.steps)
        program = form.without(state.rejected)
        solution = program.solve(self.time_limit, form.first_solution(state.rejected), **TOLERANCES)
        if solution.values is None:
            state.done = True
            state.failure = "No design meets the constraints on this sample. Relax them or widen the ranges."
            if solution.status == "time_limit":
                state.failure = (
                    f"HiGHS found no design in {self.time_limit:g} s, so the gap is open. Take fewer cycles."
                )
            if solution.status == "error":
                state.failure = "HiGHS failed with an error of its own. Take fewer cycles, or use --method sequential."
            return
        design = design_from(solution.values, form.columns, problem.model)
        if (sample := form.simulated(design)) is None:
            state.rejected.append(design)
            state.done = len(state.rejected) >= _TRIES
            return
        state.design, state.sample, state.done = design, sample, True
        state.gap, state.proved = solution.gap, solution.status == "optimal"

    def outcome(self, problem: Problem, state: MilpState) -> Outcome:
        picks = model_and_design(problem.model, state.design)[1][: state.design is not None]
        claim = "proved it the cheapest" if state.proved else f"hit its time limit with a gap of {state.gap or 1:.1%}"
        return Outcome(
            picks,
            f"It meets the constraints on one sample path (seed {problem.seed}), as a simulation of that path "
            f"confirms. HiGHS {claim} for that sample. It holds for that sample only; sequential answers for the "
            "long run.",
            verified=True,
            for_one_sample=True,
            details={"gap": state.gap, "sample_measures": state.sample, "holds_for": "this sample"},
            warnings=list(without_chance(problem.model)[1]),
        )


class _Formulation:
    """The MILP of one problem: the sample path's rows, a column for each variable, and a row for each target."""

    def __init__(self, problem: Problem, cycles: int) -> None:
        require_reserve(problem.model)
        if problem.listed is not None:
            raise InputError("the method milp makes its own designs. For a list of them use sequential.")
        self.problem, self.model = problem, without_chance(cut_short(problem.model, cycles))[0]
        model, net, program = self.model, event_net(self.model), LinearProgram()
        self.free = {name for name, v in model.variables.items() if v.low < v.high}
        self.fixed = {name: v.default for name, v in model.variables.items()}
        shaping = [e for a in net.activities for e in (*a.delay.expressions(), a.priority)] + net.amounts
        if self.free & {name for expr in shaping for name in expr.leaves("name")}:
            raise self.refused("variables that set only tokens, capacities and servers; fix the others with --set")
        labels = (f"x_{name}" for name in plain_names(list(model.variables)))
        self.columns = variable_columns(program, model.space, dict(zip(model.variables, labels, strict=True)))
        for column in self.columns.values():
            program.high[column] = min(program.high[column], max(program.low[column], 0) + _MOST_TOKENS)
        self.ranges = {name: (program.low[c], program.high[c]) for name, c in self.columns.items()}
        if not problem.is_known_cost or problem.simulator.setup.until:
            raise self.refused("an objective without measures, and no --until")
        program.cost = dict(self.count(problem.loss_terms.cost).terms)
        numbers, tokens = net.numbers(self.fixed), [self.count(counter.tokens) for counter in net.counters]
        servers = [self.count(a.servers) if a.servers else LinearCount([], np.inf, np.inf) for a in net.activities]
        counts = most_firings(net, numbers, tokens, servers, np.inf)
        steps = counts.sum() * (1 + starts_enable(numbers))
        PathProgram.check_size(net, counts, steps)
        delays = sampled_delays(net, self.fixed, counts, problem.seed, steady=False)
        unit, tie = time_unit(delays), _TIE * bool(net.rivals)
        delays = [activity_delays / unit for activity_delays in delays]
        self.path = PathProgram(
            program, net, numbers, tokens, servers, delays, priority_order(net, self.fixed), max(int(steps), 1), tie
        )
        self.path.run_to_the_end()
        self.add_targets(program, unit)
        self.simulator = EventSimulator(replace(problem.simulator.setup, model=model))

    def add_targets(self, program: LinearProgram, unit: float) -> None:
        """A measure is a ratio of two linear sums, so a limit on it is linear once it is multiplied out."""
        for index, constraint in enumerate(self.problem.constraints):
            weights, constant = linear_form(constraint.excess) or ({}, 0)
            if len(weights) != 1 or list(weights) != list(constraint.measures):
                raise self.refused(f'each target to compare one measure with a number, unlike "{constraint.text}"')
            ((name, weight),) = weights.items()
            top, bottom = self.ratio(measure := Measure.named(name))
            weight *= unit ** _TIME_POWER.get(measure.kind, 0)
            weight, constant = (part / max(abs(weight), abs(constant)) for part in (weight, constant))
            terms = [*((c, w * weight) for c, w in top), *((c, w * constant) for c, w in bottom)]
            program.row(f"target_{index}", terms, high=0)
        program.row("runs", self.ratio(Measure("throughput"))[0], low=1)

    def refused(self, need: str) -> InputError:
        return self.problem.refusal(Milp.name, need)

    def count(self, expr: Expr) -> LinearCount:
        """An expression of the variables, as a linear sum of their columns."""
        if (form := linear_form(expr)) is None:
            raise self.refused("tokens, servers and an objective that are linear in the variables")
        terms = [(self.columns[name], weight) for name, weight in form[0].items()]
        return LinearCount(terms, form[1], float(value_range(expr, self.ranges)[1]))

    def ratio(self, measure: Measure) -> tuple[Terms, Terms]:
        """A measure's numerator and denominator. A firing that never starts lies at the end, and so adds nothing."""
        path, end = self.path, self.path.clock[-1]

        def fired(a: int, weights: np.ndarray | float = 1.0) -> Terms:
            return list(zip(path.started[a][:, -1], np.broadcast_to(weights, len(path.delays[a])), strict=True))

        if measure.kind in OF_PLACE:
            c = list(self.model.places).index(measure.subject)
            if self.free & set(path.net.counters[c].tokens.leaves("name")):
                raise self.refused(f"the tokens of {measure.subject} to be fixed, since a target measures that place")
            area: Terms = [(end, float(evaluate(path.net.counters[c].tokens, self.fixed)))]
            for a, amounts in enumerate(path.numbers):
                change = amounts.at_start.get(c, 0) + amounts.at_finish.get(c, 0)
                area += [term for s in path.start[a] for term in ((end, change), (s, -change))]
                area += fired(a, -amounts.at_finish.get(c, 0) * path.delays[a])
            left = [term for a, amounts in enumerate(path.numbers) for term in fired(a, amounts.takes.get(c, 0))]
            return area, left if measure.kind == "wait" else [(end, 1)]
        if measure.kind not in (*OF_OUTPUT, "utilization"):
            raise self.refused(f"targets on rates, tokens and mean waits, unlike {measure}")
        (a,) = path.net.named(measure.subject or self.model.output)
        if measure.kind == "utilization":
            if path.servers[a].terms:
                raise self.refused(
                    f"the servers of {measure.subject} to be fixed, since a target measures their utilization"
                )
            return fired(a, path.delays[a]), [(end, path.servers[a].most if path.servers[a].most < np.inf else 1)]
        return ([(end, 1)], fired(a)) if measure.kind == "cycle_time" else (fired(a), [(end, 1)])

    def without(self, rejected: list[Values]) -> LinearProgram:
        """The programme, with a cut for each design that the simulation rejected."""
        program = replace(self.path.program, **{k: type(v)(v) for k, v in vars(self.path.program).items()})
        for index, design in enumerate(rejected):
            differs: list[int] = []
            for name in sorted(self.free):
                span = self.ranges[name][1] - self.ranges[name][0] + 1
                for sign in (1, -1):
                    differs.append(program.column(f"differs_{index}_{len(differs)}", 0, 1, whole=True))
                    terms = [(self.columns[name], sign), (differs[-1], -span)]
                    program.row(f"cut_{index}_{len(differs)}", terms, low=sign * design[name] + _DIFFERENT - span)
            program.row(f"cut_{index}", [(column, 1.0) for column in differs], low=1)
        return program

    def design(self, values: Values) -> Designs:
        return model_and_design(self.model, values)[1]

    def simulated(self, values: Values) -> dict[str, float] | None:
        """The sample's measures under a design, or None if they miss a constraint."""
        design = self.design(values)
        if not self.model.space.allows(design)[0] or self.simulator.screen(design)[0]:
            return None
        self.model.check(design)
        totals = self.simulator.finish(design, RunOptions(1, 0), None)
        with np.errstate(all="ignore"):
            measures = {name: sample.mean for name, sample in samples_of(totals.ratios).items()}
        met = all(excess_of(c)(design, measures)[0] <= 0 for c in self.problem.constraints)
        if not (met and measures["throughput"][0] > 0):
            return None
        return {name: float(value[0]) for name, value in measures.items() if np.isfinite(value[0])}

    def first_solution(self, rejected: list[Values]) -> dict[int, float] | None:
        """The solver's start: the simulated path of a design with spare tokens. None if that design fails."""
        roomy = self.design(
            {n: v.values[-1] if v.values else min(v.high, v.low + _ROOMY) for n, v in self.model.variables.items()}
        )
        if roomy[0] in rejected or self.simulated(roomy[0]) is None:
            return None
        firings = record_firings(self.simulator.setup, roomy, self.path.steps)[0]
        return self.path.binaries(firings) | {column: roomy[0][name] for name, column in self.columns.items()}
