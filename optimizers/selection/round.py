"""One round of sequential selection. `sequential.py` explains the method, and `contest.py` holds its state.

The *leader* is the pick so far. A design's *lead* is the leader's loss less the design's, and its *regret* is an upper
bound on that lead. A design is *open* while its regret exceeds the tolerance. A round does the first that is due:

1. It runs the leader alone at length. Those estimates, the *anchor*, are the baseline for later short, paired runs.
2. It runs *envelopes*, each at least as fast as every design in a cell of neighbours, to bound many regrets at once.
3. It gives a *group* of open designs a *look*: one run beside the leader, which lowers their regrets. The best of them
   may then be the *challenger* in a *duel*: a run against the leader on a new substream, which can make it the leader.

To drop a design for good, set its regret to -inf: in `tighten_regrets` after a look, `pass_on_bounds` after envelopes.

A run of *level* n has 2**n cycles. A *tail* is the chance that one bound is wrong. An estimate has *settled* once its
run has forgotten the initial state; its *allowance* bounds its bias. A design is *cold* if it needs a longer warm-up.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from jaxteg.analysis.event_graphs.event_graph import columns
from jaxteg.model.expressions.tree import evaluate
from jaxteg.model.measures import OF_OUTPUT
from jaxteg.model.rounding import TINY
from jaxteg.model.space.designs import Designs, RowNumbers, joined
from jaxteg.stats.quantity import Quantity
from jaxteg.studies.estimation.lengthening import lengthen
from jaxteg.studies.estimation.warmup import FEW_REPLICATIONS
from optimizers.problem import Problem
from optimizers.selection import envelopes
from optimizers.selection.contest import LIKELY_LEVEL, Contest
from optimizers.selection.tolerance import needs_tolerance, rounded_down, small_loss
from optimizers.shared.feasibility import (
    Verdicts,
    is_cold,
    judged,
    levels_to_add,
    looseness,
    spend,
    with_spare_warmup,
)
from optimizers.shared.observation import Observation
from optimizers.shared.observe import (
    FEWEST_REPLICATIONS,
    LONGEST_LEVEL,
    REPLICATIONS,
    RunLevels,
    cost_of,
    first_length,
    level_made,
    level_of,
    observe,
)

_DUEL_RISK = 0.2  # the share of the risk that goes to duels; the rest goes to looks
_DUEL_STATEMENTS = 3  # bounds that share a duel's risk: on the challenger's feasibility, lead and loss
_LARGEST_GROUP, _LARGEST_ENVELOPES = 4096, 2**15  # designs in one round
_GROUP_BEFORE_ENVELOPES = 128  # groups double each round; by this size the leader is likely to be a good one
_REACH = 4  # the factor by which envelopes go further down the list, while there is no leader
_ROUND_CYCLES = 2**32  # over all designs and replications: some seconds, so that checkpoints stay frequent
_SMALLEST_GROUP = 4  # designs that a round takes, however long its runs are
_LARGE_GROUP = 16  # designs; beside so large a group a duel of two is cheap, and any lead is worth one
_SMALL_LEAD = 0.25  # of the tolerance: in a smaller group, a lead below it is not worth a duel
_CLEAR_LEAD = 3  # standard errors, at which even a design that is no longer open gets its duel
_PROBE_LEVELS = 3  # if a duel is more levels than this above a new warm-up, a short run tries that warm-up first
_PROOF_LEVELS = 4  # the most by which a duel exceeds its look, if it has only to show the challenger feasible
_LONGEST_PRUNING_DUEL = 17  # the level up to which a duel is lengthened to rule out designs without a run
_SET_ASIDE_FROM = 20  # the first level at which a close call is given up, since that costs the guarantee
_LOOK_GROWTH = 4  # the usual ratio of a look's length to that of the one before
_ANCHOR_LEVEL, _ANCHOR_GAP = 15, 2  # the anchor run's level; only looks that lie the gap or more below it use it
_SET_ASIDE = LONGEST_LEVEL + 1  # as a design's level: it is too close to call, and is not run again
_UNGUIDED_SHORTFALL = 2.0  # without a leader or a constraint, nothing says how much longer a run must be


class Look(NamedTuple):
    """What one run showed. Estimates have an entry for each design of the `group`, and last one for any leader."""

    group: RowNumbers  # positions among the candidates, without the leader
    length: RunLevels
    seen: Observation
    tail: np.ndarray  # the risk of each bound on the design
    loss: Quantity
    lead: Quantity | None  # the leader's loss less the design's; None while there is no leader
    verdicts: Verdicts  # on the constraints


class _DuelRun(NamedTuple):
    """One run of a duel."""

    look: Look
    warm: int  # the level of its warm-up, before any was added to spare or cut for the budget
    is_over: bool  # whether the duel is decided or given up


@dataclass
class Round:
    """The steps of one round, which update `state` in place.

    Designs are named by their positions among the state's candidates. `waiting` are the open ones that may run now.
    """

    problem: Problem
    state: Contest

    def play(self, waiting: RowNumbers) -> None:
        """Run some open designs beside the leader, tighten their bounds, and let the best challenge the leader."""
        if self.measure_anchor(waiting) or self.look_at_envelopes(waiting):
            self.note_progress()
            return
        group, length = self.choose_group(waiting)
        if not len(group):
            self.state.out_of_budget = True
            return
        look = self.look_at(group, length, self.look_risks(group))
        self.set_tolerance(look)
        self.tighten_regrets(look)
        self.plan_next_looks(look)
        if (challenger := self.choose_challenger(look)) is not None:
            self.duel(challenger, look)
        self.note_progress()

    def designs(self, members: RowNumbers | list[int]) -> Designs:
        return self.problem.designs[self.state.rows[members]]

    def run(self, designs: Designs, length: RunLevels) -> Observation:
        """Run the designs with common random numbers from a new substream."""
        seen = observe(self.problem, designs, length, self.problem.first_round + self.state.rounds)
        self.state.rounds += 1
        return seen

    def measure_anchor(self, waiting: RowNumbers) -> bool:
        """Estimate the leader's cycle time and throughput in a long run. Returns whether a run was made.

        Each leader gets one such run, if many designs wait to be tested against a target on those measures.
        """
        problem, state = self.problem, self.state
        has_target = any(name in OF_OUTPUT for constraint in problem.constraints for name in constraint.measures)
        if not (has_target and state.leaders and state.anchor is None and len(waiting) >= envelopes.FEWEST_DESIGNS):
            return False
        warm = max(int(state.warm[state.leader]), self.least_length(state.leaders).warm)
        length = with_spare_warmup(RunLevels(max(_ANCHOR_LEVEL, warm), warm))
        if cost_of(problem, length) > problem.remaining:
            return False
        seen = self.run(self.designs(state.leaders), length)
        tail, state.anchor = self.duel_risk(), {}
        state.duels += 1  # it has spent one duel's risk
        for name in OF_OUTPUT:
            output = seen.quantity(lambda _, measures, name=name: measures[name], [name])  # type: ignore[misc]
            if np.isfinite(bounds := np.ravel([output.low(tail), output.value, output.high(tail)])).all():
                state.anchor[name] = bounds.tolist()
        return True

    def verdicts(self, seen: Observation, length: RunLevels, tail: np.ndarray, next_cycles: float) -> Verdicts:
        """Test the constraints on a run whose last design is the leader, if there is one.

        `next_cycles` is the cost of another look. If the cost is too high, a target's margin may rule designs out.
        """
        problem, state = self.problem, self.state
        if state.anchor and length.level <= _ANCHOR_LEVEL - _ANCHOR_GAP:
            seen = seen.counted_from(-1, state.anchor)
        # There must be a leader to take instead of a design that is passed over.
        return judged(problem, seen, tail, next_cycles if state.leaders else None)

    def look_at_envelopes(self, waiting: RowNumbers) -> bool:
        """If many designs have not been run yet, run their envelopes instead. Returns whether a run was made."""
        problem, state = self.problem, self.state
        if state.group < _GROUP_BEFORE_ENVELOPES or "no cells" in problem.scratch:
            return False
        waiting = waiting if state.leaders else self.within_reach(waiting)
        unsimulated = self.unsimulated(waiting)
        if len(unsimulated) < envelopes.FEWEST_DESIGNS:
            return False
        unsimulated = unsimulated[state.looks[unsimulated] == (looks := int(state.looks[unsimulated].min()))]
        if (cells := envelopes.cells_of(problem, self.designs(unsimulated), looks)) is None:
            problem.scratch["no cells"] = True
            return False
        leader = self.designs(state.leaders)
        length = first_length(problem, joined([cells.envelopes, leader]))._replace(replications=FEW_REPLICATIONS)
        cost = cost_of(problem, length)
        count = int(min(_ROUND_CYCLES // cost, _LARGEST_ENVELOPES, len(cells.envelopes)))
        if not count or (count + 1) * cost > problem.remaining:
            return False
        seen = self.run(joined([cells.envelopes[:count], leader]), length)
        self.pass_on_bounds(seen, length, unsimulated[cells.labels < count], cells.labels[cells.labels < count])
        return True

    def unsimulated(self, waiting: RowNumbers) -> RowNumbers:
        """The waiting designs that have never run themselves, and have looks through an envelope left."""
        return waiting[(self.state.level[waiting] == 0) & (self.state.looks[waiting] < envelopes.LOOKS)]

    def within_reach(self, waiting: RowNumbers) -> np.ndarray:
        """The waiting designs whose envelopes are worth running before there is a leader.

        They reach at least `FEWEST_DESIGNS` positions past the next design to run. The first leader may rule out all
        later designs, whose envelopes would then be wasted.
        """
        next_up, reach = waiting[self.state.level[waiting].argmin()], envelopes.FEWEST_DESIGNS * _REACH
        while reach < next_up + envelopes.FEWEST_DESIGNS:
            reach *= _REACH
        return waiting[waiting < reach]

    def pass_on_bounds(self, seen: Observation, length: RunLevels, members: RowNumbers, cell: np.ndarray) -> None:
        """Bound the regrets of `members` by their envelopes, and rule out those whose envelope misses a constraint.

        A member has its own cost, and is otherwise no better than its envelope. `seen` has the envelopes and then the
        leader, and `cell` is the row in `seen` of each member's envelope.
        """
        problem, state, tail = self.problem, self.state, self.look_risks(members[:1])[0]
        cost, measured = problem.loss_terms

        def without_cost(designs: Designs, measures: Mapping[str, np.ndarray]) -> np.ndarray:
            return np.broadcast_to(evaluate(measured, {**designs.columns, **measures}), len(designs))

        if state.leaders:
            lead = seen.quantity(without_cost, problem.objective_measures).lead_over(-1).high(tail)
            costs = columns([cost], self.designs([*members, state.leader]))[:, 0]
            state.regret[members] = np.fmin(state.regret[members], lead[cell] + costs[-1] - costs[:-1])
        verdicts = self.verdicts(seen, length, tail, seen.cycles * len(members))
        # An envelope is no design, so its own deadlock or refutation says nothing of its members.
        is_telling = ~seen.stuck & ~problem.is_refuted(seen.designs)
        state.regret[members[(verdicts.missed & is_telling)[cell]]] = -np.inf
        self.pass_over(members, (verdicts.within_margin * is_telling)[cell])
        state.looks[members] += 1

    def pass_over(self, members: RowNumbers, within_margin: np.ndarray) -> None:
        """Rule out the open members that are shown not to beat a target by its margin, and note the largest margin."""
        state = self.state
        is_passed = (within_margin > 0) & (state.regret[members] > state.slack)
        state.regret[members[is_passed]] = -np.inf
        state.passed_over = max(state.passed_over, float(within_margin[is_passed].max(initial=0)))

    def choose_group(self, waiting: RowNumbers) -> tuple[np.ndarray, RunLevels]:
        """The waiting designs of the lowest level, as many as a round and the budget allow, and their run's length."""
        problem, state = self.problem, self.state
        group = waiting[state.level[waiting] == state.level[waiting].min()][: state.group]
        least = self.least_length([*group, *state.leaders])
        level, warm = max(least.level, int(state.level[group[0]])), max(least.warm, int(state.warm[group].max()))
        length = with_spare_warmup(RunLevels(level, warm, self.replications(group)))
        cost = cost_of(problem, length)
        affordable = min(problem.remaining // cost - len(state.leaders), max(_ROUND_CYCLES // cost, _SMALLEST_GROUP))
        return group[: max(int(affordable), 0)], length

    def replications(self, group: RowNumbers) -> int:
        """The replications of a look: fewer than usual where their warm-ups would be most of the work."""
        simulator, state = self.problem.simulator, self.state
        if not simulator.is_random or simulator.is_finite:
            return REPLICATIONS
        # Until a design has settled once, very few may be enough to show that it is hopeless.
        if simulator.runs_one_by_one and (state.level[group] <= state.warm[group]).all():
            return FEWEST_REPLICATIONS
        is_first_of_many = len(group) >= envelopes.FEWEST_DESIGNS and not state.level[group[0]]
        return FEW_REPLICATIONS if is_first_of_many or self.problem.model.calendars else REPLICATIONS

    def look_risks(self, group: RowNumbers) -> np.ndarray:
        """The tail of each bound in the next look, for each design of the group and then for the leader.

        A look bounds each constraint, and the design's lead unless the objective is a known cost.
        """
        problem = self.problem
        # Unless the user sets the margin, the claim may be made with one or without, and the two share the risk.
        claims = 2 if problem.constraints and problem.margin is None else 1
        statements = max(len(problem.constraints) + bool(problem.objective_measures), 1)
        risk = problem.risk * (1 - _DUEL_RISK) / (claims * statements)
        return spend(risk, self.state.looks[[*group, *self.state.leaders]])

    def look_at(self, group: RowNumbers, length: RunLevels, tail: np.ndarray) -> Look:
        """Run the group and the leader with common random numbers from a new substream, and record their losses."""
        seen = self.run(self.designs([*group, *self.state.leaders]), length)
        loss = seen.loss(self.problem)
        lead = loss.lead_over(-1) if self.state.leaders else None
        self.keep_estimates(group, loss, lead)
        verdicts = self.verdicts(seen, length, tail, _LOOK_GROWTH * seen.cycles * len(group))
        return Look(group, length, seen, tail, loss, lead, verdicts)

    def keep_estimates(self, group: RowNumbers, loss: Quantity, lead: Quantity | None) -> None:
        """Keep the losses for the report, counted from the leader's so that the luck of a round's draws cancels."""
        state, in_group = self.state, slice(len(group))
        is_paired = lead is not None and np.isfinite(loss.value[-1] + state.loss[state.leader])
        reported, value = loss, loss.value
        if lead is not None and is_paired:
            reported, value = lead, state.loss[state.leader] - lead.value
        allowance = np.maximum(reported.above, reported.below)
        width = reported.noise((1 - self.problem.confidence) / 2) + np.where(allowance == np.inf, np.nan, allowance)
        state.loss[group], state.margin[group] = value[in_group], width[in_group]

    def set_tolerance(self, look: Look) -> None:
        """Set the default tolerance from the first estimates. Along a frontier it grows with the throughput."""
        problem, state = self.problem, self.state
        if problem.tolerance is None and needs_tolerance(problem) and (not state.tolerance or problem.price):
            small = small_loss(look.seen, look.loss, problem.loss, problem.objective_measures)
            state.tolerance = max(state.tolerance or 0, rounded_down(small))

    def tighten_regrets(self, look: Look) -> None:
        """Lower each regret to the look's upper bound on the lead, and rule out the designs shown to be infeasible."""
        state, group, in_group = self.state, look.group, slice(len(look.group))
        if look.lead is not None:
            regret = look.lead.high(look.tail)
            if look.loss.above[-1] == np.inf and state.ceiling is not None:
                # The leader has not settled in this run, but it had in the duel that gave its ceiling.
                regret = state.ceiling - look.loss.low(look.tail)
            state.regret[group] = np.fmin(state.regret[group], regret[in_group])
        hopeless = look.verdicts.missed | (look.loss.low(look.tail) == np.inf)
        state.regret[group[hopeless[in_group]]] = -np.inf
        self.pass_over(group, look.verdicts.within_margin[in_group])

    def plan_next_looks(self, look: Look) -> None:
        """Count the look, and set the levels of each design's next run and warm-up. Close calls are set aside."""
        state, group, in_group = self.state, look.group, slice(len(look.group))
        shortfall, cold = self.obstacles(look)
        warm = np.where(cold, self.longer_warmups(look), state.warm[group].max())
        level = self.next_levels(look, shortfall, cold, warm)
        if look.length.level >= _SET_ASIDE_FROM:
            level[~look.verdicts.met & (looseness(self.problem, look.seen, look.tail) <= 1)] = _SET_ASIDE
        state.level[group], state.warm[group] = level[in_group].clip(max=_SET_ASIDE), warm[in_group]
        state.looks[group] += 1
        state.group = min(2 * state.group, _LARGEST_GROUP)

    def next_levels(self, look: Look, shortfall: np.ndarray, cold: np.ndarray, warm: np.ndarray) -> np.ndarray:
        """The level of each design's next run: longer by its `shortfall`, and no shorter than its next warm-up, `warm`.

        The run of a `cold` design grows for noise only if that is too large as well, and its loss has an upper bound.
        """
        last_level = max(look.length.level, level_made(self.problem, look.seen, look.length.replications))
        is_noisy = ~cold | ((shortfall > 1) & (look.loss.above < np.inf))
        level = np.maximum(last_level + np.where(is_noisy, levels_to_add(shortfall), 0), warm)
        if look.length.replications != FEWEST_REPLICATIONS:
            return level
        # A run that is longer than its warm-up gets more replications: four times as many, which do as much as two
        # levels. With calendars it grows by two levels instead, since the warm-up alone takes four periods.
        once_settled = last_level + 2 if self.problem.model.calendars else level - 2
        return np.where(cold, warm, np.maximum(once_settled, warm + 1))

    def longer_warmups(self, look: Look) -> np.ndarray:
        """For each design of the look, the level of its next warm-up should it turn out to be cold."""
        # The lead's allowance may be the leader's own, and then it is the leader's warm-up that is too short.
        is_design_cold = ~look.loss.settled | look.verdicts.cold
        warm = level_of(np.where(is_design_cold, look.seen.next_warmup, look.seen.next_warmup[-1]))
        # A rival is likely to settle as slowly as the leader, so its warm-up rises to the leader's in longer steps.
        return warm + (warm < self.state.warm[self.state.leaders].max(initial=0))

    def obstacles(self, look: Look) -> tuple[np.ndarray, np.ndarray]:
        """For each design: the factor by which its noise is too large to decide on it, and whether it is cold."""
        tolerance, verdicts = self.state.tolerance or 0.0, look.verdicts
        if look.lead is None:
            shortfall = verdicts.shortfall if self.problem.constraints else np.full(len(look.tail), _UNGUIDED_SHORTFALL)
            return shortfall, verdicts.cold | (~look.loss.settled & is_cold(look.loss, look.tail, tolerance))
        # A design that seems to be ahead will get its duel, so it needs no more than half the tolerance.
        room = np.maximum(tolerance - np.minimum(look.lead.value, tolerance / 2), TINY)
        with np.errstate(invalid="ignore"):
            shortfall = np.fmax(verdicts.shortfall, look.lead.noise(look.tail) / room)
        return shortfall, verdicts.cold | (~look.lead.settled & is_cold(look.lead, look.tail, room))

    def choose_challenger(self, look: Look) -> int | None:
        """The feasible design of the group with the largest lead, less its allowance; None if no duel is worthwhile.

        Without a leader it is the one with the least loss. A tie goes to the most clearly feasible.
        """
        state, in_group, tolerance = self.state, slice(len(look.group)), self.state.tolerance or 0.0
        with np.errstate(invalid="ignore"):
            advantage = -look.loss.value if look.lead is None else look.lead.value - look.lead.below
        is_usable = look.verdicts.met & np.isfinite(look.loss.value + look.loss.above) & (advantage > -np.inf)
        eligible = is_usable[in_group] & (state.warm[look.group] <= LONGEST_LEVEL)
        if not eligible.any():
            return None
        ahead = np.where(eligible, advantage[in_group], -np.inf)
        best = int(np.where(ahead == ahead.max(), look.verdicts.clearance[in_group], -np.inf).argmax())
        if look.lead is None:
            return int(look.group[best])
        is_undecided = ~look.verdicts.met[in_group] & (state.regret[look.group] > state.slack)
        has_priority = np.isin(look.group, state.likely or ()) & (state.level[look.group] <= LIKELY_LEVEL)
        is_better = advantage[in_group] > advantage[best] + tolerance
        if has_priority[best] and (has_priority & is_undecided & is_better).any():
            return None  # one that is better still may soon be shown to be feasible, and would need its own duel
        lead_error = look.lead.standard_error[best]
        small_lead = 0 if len(look.group) >= _LARGE_GROUP else max(_SMALL_LEAD * tolerance, lead_error)
        may_be_best = state.regret[look.group[best]] > tolerance and advantage[best] > small_lead
        is_ahead = advantage[best] > _CLEAR_LEAD * lead_error + state.slack - tolerance
        return int(look.group[best]) if may_be_best or is_ahead else None

    def duel_risk(self) -> float:
        """The tail of each bound in the next duel."""
        return float(spend(self.problem.risk * _DUEL_RISK / _DUEL_STATEMENTS, self.state.duels))

    def duel(self, challenger: int, look: Look) -> None:
        """Run the challenger against the leader, on a new substream each time, until a run decides or none can.

        The `look` that chose the challenger sets the duel's level, and shows whether its warm-up was long enough.
        """
        run_again = partial(self.next_duel_run, challenger, self.duel_level(look))
        start = _DuelRun(look, look.length.warm, is_over=False)
        lengthen(start, lambda run: run.is_over, run_again, settles_for_last=False)

    def next_duel_run(self, challenger: int, level: int, last: _DuelRun) -> _DuelRun:
        """Run both designs, with a longer warm-up if the `last` run had not settled.

        A full run, of this `level`, decides the duel if both settle in it. A new warm-up that is far shorter than
        that is first tried in a *probe*: a run as long as the warm-up, which decides nothing.
        """
        state, members = self.state, [challenger, *self.state.leaders]
        wanted_warm = self.warmup_wanted(challenger, last.look)
        warm = last.warm if wanted_warm is None else wanted_warm
        if warm > LONGEST_LEVEL:
            state.level[challenger] = state.warm[challenger] = _SET_ASIDE
            return last._replace(is_over=True)
        is_probe = wanted_warm is not None and level - warm > _PROBE_LEVELS
        wanted = with_spare_warmup(RunLevels(warm if is_probe else level, warm))
        if (length := self.affordable(members, wanted)) is None:
            return last._replace(is_over=True)
        look = self.look_at(np.array([challenger]), length, np.full(len(members), self.duel_risk()))
        if not is_probe and self.warmup_wanted(challenger, look) is None:
            self.decide_duel(challenger, look, warm)
            return _DuelRun(look, warm, is_over=True)
        return _DuelRun(look, warm, is_over=length != wanted)  # a shortened run has used up the budget

    def warmup_wanted(self, challenger: int, look: Look) -> int | None:
        """The level of the next warm-up to try; None if the challenger and the leader have both settled."""
        rows = [int(np.flatnonzero(look.group == challenger)[0]), *[-1] * len(self.state.leaders)]
        cold = ~look.loss.settled[rows]
        cold[0] |= look.verdicts.cold[rows[0]]
        return int(level_of(look.seen.next_warmup[rows][cold].max())) if cold.any() else None

    def duel_level(self, look: Look) -> int:
        """The level of a duel's run. A duel's error is added to every regret, so the run grows as √(the group's size).

        A tight bound on the leader's loss rules designs out unsimulated, so the run is longer if many are still to run.
        """
        state = self.state
        unsimulated = ((state.level == 0) & (state.regret > 0) & np.isfinite(state.best_case))[: state.admitted].sum()
        level = look.length.level + max(int(np.log2(len(look.group)) / 2) - 1, 0)
        if not self.problem.objective_measures:  # the loss is a known cost
            return min(level, look.length.level + _PROOF_LEVELS, LONGEST_LEVEL)
        return min(max(level, min(int(np.log2(unsimulated + 1)), _LONGEST_PRUNING_DUEL)), LONGEST_LEVEL)

    def decide_duel(self, challenger: int, look: Look, warm: int) -> None:
        """Make the challenger the leader if the duel's `look` shows it to be feasible and ahead."""
        state = self.state
        state.duels += 1
        # A change of leader may raise all regrets and reopen designs, so among many a near tie does not take the lead.
        least = (state.tolerance or 0) / 2 if len(state.rows) >= envelopes.FEWEST_DESIGNS else 0
        lead = look.lead
        is_ahead = lead is None or lead.value[0] > lead.below[0] + min(least, lead.noise(look.tail)[0])
        if look.verdicts.met[0] and look.loss.value[0] < np.inf and is_ahead:
            self.take_lead(challenger, look)
            self.state.warm[challenger] = warm

    def take_lead(self, challenger: int, look: Look) -> None:
        """Make the challenger the leader. The most by which it may trail the old leader is added to each regret.

        No regret need exceed the `ceiling` on the new leader's loss, less the design's best case from theory.
        """
        state, ceiling = self.state, float(look.loss.high(look.tail)[0])
        if look.lead is not None:
            most_behind = -float(look.lead.low(look.tail)[0])
            state.regret += most_behind
            ceiling = ceiling if state.ceiling is None else min(ceiling, state.ceiling + most_behind)
        state.regret = np.minimum(state.regret, ceiling - state.best_case)
        state.leader, state.ceiling, state.regret[challenger], state.anchor = challenger, ceiling, 0.0, None

    def least_length(self, members: list[int]) -> RunLevels:
        """The shortest run and warm-up from which these designs can be judged."""
        return first_length(self.problem, self.designs(members))

    def affordable(self, members: list[int], length: RunLevels) -> RunLevels | None:
        """`length`, shortened until the budget allows it for all members; None if even the shortest costs too much."""
        least = self.least_length(members)
        while len(members) * cost_of(self.problem, length) > self.problem.remaining:
            if length.level <= least.level:
                return None
            length = RunLevels(length.level - 1, max(length.warm - 1, least.warm))
        return length

    def note_progress(self) -> None:
        """Add the round to the history, and tell the progress meter what share of the work is done."""
        state, meter, waiting = self.state, self.problem.meter, self.state.open_designs()
        state.history.append({"firings": meter.firings, "remaining": len(waiting) + len(state.leaders)})
        # Until there is a leader and the envelopes have had their looks, there is no saying how many will need a run.
        has_cells = "no cells" not in self.problem.scratch
        is_known = state.leaders and not (has_cells and len(self.unsimulated(waiting)) >= envelopes.FEWEST_DESIGNS)
        meter.share = meter.firings / (meter.firings + self.firings_left(waiting) + 1) if is_known else None

    def firings_left(self, waiting: RowNumbers) -> float:
        """A guess at the firings to come: the next look of each waiting design, and as much again for later looks."""
        problem, state, least = self.problem, self.state, self.least_length(self.state.leaders)
        levels, counts = np.unique(state.level[waiting][state.level[waiting] <= LONGEST_LEVEL], return_counts=True)
        cycles = [cost_of(problem, RunLevels(max(int(level), least.level), least.warm)) for level in levels]
        return _LOOK_GROWTH / 2 * float(counts @ np.array(cycles)) * len(problem.model.transitions)
