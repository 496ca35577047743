"""Head counts that follow a calendar. Someone who should go off duty does so as soon as they are free."""

from jaxteg.model.document import Entry
from jaxteg.model.draft import DraftTransition, each, named
from jaxteg.model.measures import spelled
from jaxteg.model.templates.line.plan import Plan
from jaxteg.model.templates.line.plant import Station


def on_duty(pool: str) -> str:
    """The number of a pool's people who are on duty, for a formula or a measure."""
    return spelled("tokens", named("on_duty", pool))


def servers_of(plan: Plan, station: Station) -> str:
    """The station's machines, or its people on duty, for a formula or a measure."""
    return on_duty(*plan.free(station)) if station.is_staffed else station.servers


def add_head_count(plan: Plan, pool: str, count: str, at: Entry) -> DraftTransition:
    """Let the tokens of a place come and go with `count`, which reads a calendar. Gives the step by which they come."""
    draft = plan.draft
    heads = each([pool, draft.store(named("on_duty", pool), at)])
    draft.step(named("go", pool), at, heads, {}, guard=f"{on_duty(pool)} > {count}", priority=2, servers="infinite")
    return draft.step(named("come", pool), at, {}, heads, guard=f"{on_duty(pool)} + 1 <= {count}", priority=2)
