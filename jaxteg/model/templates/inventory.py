"""The `inventory:` template: one product under an (s, S) policy with periodic review (Law and Kelton)."""

from dataclasses import replace

from jaxteg.model.document import Entry, Sections

MEASURES = ("cost", "ordering_cost", "holding_cost", "backlog_cost")

# Each delay is held as a transition, so that it is read, checked and drawn like any other.
DELAYS = {
    "demand_interval": "exponential(mean=0.1)",
    "demand_size": "discrete([1, 2, 3, 4], [1/6, 1/3, 1/3, 1/6])",
    "lead_time": "uniform(0.5, 1)",
    "review": 1,
}
NUMBERS = {
    "s": "s",
    "S": "S",
    "initial": 60,
    "order_price": 32,
    "item_price": 3,
    "holding_price": 1,
    "backlog_price": 5,
}


def inventory_sections(entry: Entry) -> tuple[Sections, str]:
    """The sections of an inventory, and its output `review`. A key that is left out takes the textbook's value."""
    written = entry.fields("`inventory`", (*NUMBERS, *DELAYS))
    transitions, numbers = (
        {key: written.get(key, replace(entry, value=value)) for key, value in part.items()}
        for part in (DELAYS, NUMBERS)
    )
    return {"transitions": transitions, "inventory": numbers}, "review"
