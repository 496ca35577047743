"""Reads the numbers and delays of a line. A range in place of one declares a variable."""

import contextlib
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

from jaxteg.model.document import Entry, variable_name
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.scope import Scope, parsed
from jaxteg.model.expressions.tree import FUNCTIONS
from jaxteg.model.templates.line.plant import Declaration, Line, Number, Purchase, ValueKind

SAVING = 0.1  # of a time that is bought shorter, or of an interval or a belt that is changed

_PERCENTAGE = re.compile(r"\s*[0-9.]+\s*%\s*")


def literal(text: str) -> float | None:
    """The value of a text that holds no name. A time comes in seconds, so only its being zero means anything."""
    with contextlib.suppress(InputError):
        if not (tree := parsed(text)).leaves("name"):
            return float(Scope(time_unit="s").arithmetic(tree).value)
    return None


def is_random(delay: str) -> bool:
    with contextlib.suppress(InputError):  # which is raised again where the delay is read
        return any(node.op == "call" and node.value not in FUNCTIONS for node in parsed(delay).walk())
    return False


def rest_of(*shares: str) -> str | None:
    """1 minus the shares, or None if that is exactly zero. Shares that add up to more than 1 are refused later."""
    if not shares:
        return "1"
    total = " + ".join(shares)
    if (value := literal(total)) is None:
        return f"(1 - ({total})) * ({total} < 1)"
    return f"{1 - value:.12g}" if literal(f"{total} != 1") else None


def multiplied(*factors: str) -> str:
    """The text of the factors' product, as one number if they hold no name."""
    text = " * ".join(
        factor if factor.replace(".", "").isalnum() else f"({factor})" for factor in factors if factor != "1"
    )
    return text if (value := literal(text or "1")) is None else f"{value:.12g}"


def calendar_named(entry: Entry, line: Line) -> str:
    if (name := entry.name("`calendar`")) not in line.calendars:
        hint = suggest(name, sorted(line.calendars)) if line.calendars else "Add it under `calendars`."
        raise entry.error(f'"{shorten(name)}" is not a calendar. {hint}')
    return name


@dataclass
class Values:
    """Reads the values of one station, or of the line itself."""

    line: Line
    owner: str = "the line"
    station: str = ""

    def text(self, entry: Entry, key: str, kind: ValueKind, *suffixes: str) -> str:
        """The value as the text of an expression.

        A range becomes a variable, named by the key, the station and `suffixes`.
        """
        if isinstance(entry.value, list | tuple):
            raise entry.error(f"`{key}` is a list. Give it in each station, or write {{values: […]}} for a variable.")
        if kind in ("time", "delay", "interval") and _PERCENTAGE.fullmatch(str(entry.value)):
            hint = "For an availability of 95%, write `mtbf` as 19 times `mttr`." if key == "uptime" else "Give a time."
            raise entry.error(f"the {key} of {self.owner} is {entry.shown}, but a percentage is no time. {hint}")
        if key == "delay" and isinstance(entry.value, Mapping) and set(entry.value) & set(self.line.products):
            raise entry.error(f"{self.owner} has a `delay` for each product. Call that key `delays`.")
        if isinstance(entry.value, Mapping):
            text = self._declared(entry, variable_name(key, self.station, *suffixes))
            self.line.declarations[text] = Declaration(key, self.station, suffixes)
        else:
            with entry.about(f"{key} of {self.owner}"):
                parsed(entry.value)
            is_simple = kind in ("delay", "interval", "parts") or str(entry.value).replace(".", "").isalnum()
            text = str(entry.value) if is_simple else f"({entry.value})"
        self.line.numbers.append(Number(entry, self.owner, key, text, kind))
        return text

    def _declared(self, entry: Entry, name: str) -> str:
        variables = self.line.names["variables"]
        if name in variables:
            raise entry.error(f'the line would have two variables "{shorten(name)}". Rename a station or a product.')
        variables[name] = entry
        return name

    def one_more(self, text: str, key: str, subject: str | None = None) -> str:
        """The count, plus a 0/1 variable for buying one more if the line's variant has such purchases."""
        bought = self._bought(key, subject)
        return f"({text} + {bought})" if bought else text

    def head_count(self, entry: Entry, key: str) -> str | None:
        """As `text`, for a count that reads a calendar; None for any other."""
        with contextlib.suppress(InputError):
            if not self.line.calendars.isdisjoint(parsed(entry.value).leaves("name")):
                return self.text(entry, key, "heads")
        return None

    def longer(self, text: str) -> str:
        """A belt's length, times a variable for buying `SAVING` more if the line's variant has such purchases."""
        bought = self._bought("length", None)
        return f"({text} * (1 + {SAVING} * {bought}))" if bought else text

    def retimed(self, text: str, cause: str) -> str:
        """The interval of a planned stop, with variables for buying a longer and a shorter one if there are such."""
        for key, sign in (("longer_interval", "+"), ("shorter_interval", "-")):
            if bought := self._bought(key, None, is_time=True, cause=cause):
                text = f"({text}) * (1 {sign} {SAVING} * {bought})"
        return text

    def shorter(self, texts: list[str], key: str, cause: str = "") -> list[str]:
        """The delays, cut by `SAVING` times a variable for buying that, if the line's variant has such purchases."""
        bought = self._bought(key, None, True, cause) if any(literal(text) != 0 for text in texts) else None
        return [f"({text}) * (1 - {SAVING} * {bought})" if bought else text for text in texts]

    def _bought(self, key: str, subject: str | None, is_time: bool = False, cause: str = "") -> str | None:
        """Declare the variable of a purchase and return its name; None if the variant has no such purchases."""
        if self.line.variant.purchases != ("machines" if key == "servers" else "others"):
            return None
        name, span = f"_bought_{len(self.line.purchases)}", {"min": 0, "max": 1, "default": 0, "real": is_time}
        self.line.purchases[name] = Purchase(key, self.station if subject is None else subject, cause)
        self.line.names["variables"][name] = replace(self.line.entry, value=span)
        return name
