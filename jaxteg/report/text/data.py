"""What the size of the samples leaves open, and what to measure next."""

from collections.abc import Mapping

import numpy as np

from jaxteg.model.errors import joined_with_and
from jaxteg.model.inputs import inputs_of
from jaxteg.model.model import Model
from jaxteg.report.text.layout import Block, Table
from jaxteg.report.text.quantities import measured, readable_scale
from jaxteg.report.text.wording import measure_title
from jaxteg.stats.intervals import Estimate
from jaxteg.studies.estimation.with_data import given_the_data

ALLOW_FOR_DATA = "The intervals allow for the size of the samples of measured times."

_MORE = 3  # times as many as there are, which halves a sample's error
_NAMED, _LEAST_NAMED = 3, 0.1  # of the further inputs, and the least share of one


def range_sentence(model: Model, key: str, with_data: Estimate) -> str:
    title, scale = measure_title(model, key), readable_scale(model, key, with_data.low)
    if not np.isfinite(with_data.low):
        return ""
    against_width = abs(with_data.mean) / max(with_data.high - with_data.low, 1e-12)
    digits = 3 + int(np.log10(against_width + 1) - 0.5) if np.isfinite(against_width) else 3
    low, high = (scale.number(end, min(digits, 7)) for end in (with_data.low, with_data.high))
    if with_data.high == np.inf:
        return f"Given the data, the {title} is at least {low}, and the queue may grow without limit."
    return "" if low == high else f"Given the data, the {title} lies between {low} and {high}."


def advice(model: Model, key: str, with_data: Estimate, shares: Mapping[str, float]) -> str:
    """Which sample weighs most on a measure, and what more of it would do."""
    counts = {found.name: len(found.source.observations.times) for found in inputs_of(model)}
    ranked = sorted((name for name in shares if name in counts and shares[name] > 0), key=lambda name: -shares[name])
    if not ranked:
        return ""
    first, half_width = ranked[0], (with_data.high - with_data.low) / 2
    words = f"{shares[first]:.0%} of that uncertainty comes from the {counts[first]:,} times of {first}"
    if np.isfinite(half_width):
        scale, left = readable_scale(model, key, with_data.mean), 1 - shares[first] * _MORE / (_MORE + 1)
        now, then = scale.amount(half_width), scale.amount(half_width * np.sqrt(left))
        words += f"; {_MORE * counts[first]:,} more would narrow it from ± {now} to about ± {then}"
    others = [f"{name} ({shares[name]:.0%})" for name in ranked[1 : 1 + _NAMED] if shares[name] >= _LEAST_NAMED]
    return f"{words}." + (f" Next come{'s' * (len(others) == 1)} {joined_with_and(others)}." if others else "")


def data_paragraph(
    model: Model, keys: list[str], with_data: Mapping[str, Estimate], shares: Mapping[str, Mapping[str, float]]
) -> list[Block]:
    """For one design: the range of the first of these measures that the data leave open, and what to measure next."""
    for key in (key for key in keys if key in with_data):
        if words := advice(model, key, with_data[key], shares.get(key, {})):
            return [f"{range_sentence(model, key, with_data[key])} {words}".strip()]
    return []


def estimates_table(
    model: Model, header: list[str], simulated: Mapping[str, Estimate], with_data: Mapping[str, Estimate]
) -> Table:
    """A row for each measure of one design. With data, their intervals come first."""
    columns = [given_the_data(with_data, simulated), simulated] if with_data else [simulated]
    rows = [[key, *(measured(model, key, column[key]) for column in columns)] for key in simulated]
    return Table(
        [header[0], "given the data", "for the times as measured"] if with_data else header, rows, text_columns=1
    )
