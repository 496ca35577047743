"""The *form* of a delay: all that the code which draws it depends on."""

from jaxteg.model.delays import Delay, Variate
from jaxteg.runtime.sizes import power_of_two

# For each term of a delay: its family, its number of shape parameters, its table's size, and the forms of its parts.
Form = tuple[tuple[str, int, int, tuple["Form", ...]], ...]

_SHORTEST_TABLE = 64  # of recorded times
_FEWEST_CASES = 4


def table_size(entries: int) -> int:
    """The padded length of a table. Tables of like length get one size, and so share compiled code."""
    return power_of_two(max(entries, _SHORTEST_TABLE))


def form_of(delay: Delay) -> Form:
    return tuple(_of_variate(term.variate) for term in delay.terms)


def _of_variate(variate: Variate) -> tuple[str, int, int, tuple[Form, ...]]:
    if variate.mix is None:
        entries = variate.resamples.times.size if variate.resamples else len(variate.data)
        return variate.family, len(variate.shape), table_size(entries), tuple(map(form_of, variate.parts))
    kind = "cases" if variate.mix.setting is None else "changeovers"
    groups = tuple(((kind, len(group), 0, (form_of(variate.parts[group[0]]),)),) for group in case_groups(variate))
    return variate.family, len(variate.shape), len(variate.mix.cases), groups


def case_groups(variate: Variate) -> list[list[int]]:
    """The positions of a mix's cases, by form. Each group is padded with its first, so that more mixes share a form."""
    groups: dict[Form, list[int]] = {}
    for position, case in enumerate(variate.parts):
        groups.setdefault(form_of(case), []).append(position)
    return [
        group + group[:1] * (power_of_two(max(len(group), _FEWEST_CASES)) - len(group))
        for _, group in sorted(groups.items())
    ]
