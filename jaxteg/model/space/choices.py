"""Builds a whole model: an alternative for each combination of the options under `choices`, and the `scenarios`."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from jaxteg.model import limits
from jaxteg.model.build import OPTION_KEYS, build_alternative, top_level
from jaxteg.model.document import Entry, mapping_under
from jaxteg.model.errors import InputError, shorten, suggest
from jaxteg.model.expressions.scope import parsed
from jaxteg.model.flat import flat_keys
from jaxteg.model.model import Alternative, Model, Said, require_model
from jaxteg.model.net import Scenario
from jaxteg.model.products.reader import listed_shares
from jaxteg.model.products.unfolding import NoPlainNetError
from jaxteg.model.space.aggregate import aggregate
from jaxteg.model.space.batch import option_position
from jaxteg.model.table_file import ColumnReader
from jaxteg.model.templates.line.plant import Variant, VariedKeys, asks_of_blocking, asks_of_identity
from jaxteg.model.templates.line.reader import dispatch_choices

_QUESTION_KEYS = ("constraints", "minimize", "maximize", "choices", "measures")


def build_model(
    root: Entry, read_column: ColumnReader, earlier: Mapping[str, Any], overrides: Mapping[str, Any]
) -> Model:
    """The model that `root` describes, with `earlier` and then `overrides` applied to its names."""
    overrides, top = {**earlier, **overrides}, top_level(root)
    if "line" in top and not isinstance(top["line"].value, VariedKeys):
        asked = [repr(entry.value) for key, entry in top.items() if key in _QUESTION_KEYS]
        products = mapping_under(top, "line").get("products")
        named = listed_shares(products, "`products`") if products and products.value else ()
        if any(variant := Variant(asks_of_blocking(asked), asks_of_identity(asked, named))):
            return _varied(root, read_column, overrides, variant)
    model_fields: dict[str, Any] = {
        "said": Said(root.value, dict(sorted(overrides.items())), read_column.paths),
        "rebuild": partial(build_model, root, read_column, overrides),
        "varied": partial(_varied, root, read_column, overrides) if "line" in top else None,
        "unfold": partial(_unfolded, read_column, overrides),
    }
    of_line = dispatch_choices(top["line"]) if "line" in top else {}
    listed = mapping_under(top, "choices") | of_line
    choices = {name: entry.mapping(f'choice "{shorten(name)}"') for name, entry in listed.items()}
    if not choices:
        model = build_alternative(root, top, [], read_column, {}, overrides)
        return _with_scenarios(replace(model, **model_fields), top)
    for name, options in choices.items():
        if not options or not name.isidentifier():
            raise listed[name].error(
                f'choice "{shorten(name)}" needs a name of letters, digits and underscores, and some options.'
            )
    if (count := math.prod(map(len, choices.values()))) > limits.ALTERNATIVES:
        raise (top.get("choices") or top["line"]).error(
            f"the choices give {count:,} alternatives, past the limit of {limits.ALTERNATIVES:,}. Use "
            "variables for what is only a number."
        )
    names = {name: tuple(options) for name, options in choices.items()}
    values = {name: value for name, value in overrides.items() if name not in choices}
    alternatives = []
    for picked in itertools.product(*(_allowed(name, options, overrides) for name, options in names.items())):
        chosen = {name: names[name][option] for name, option in zip(names, picked, strict=True)}
        label = ", ".join(f"{name}={option}" for name, option in chosen.items())
        layers = [
            choices[name][option].fields(
                f'option "{shorten(option)}"', ("dispatch",) if name in of_line else OPTION_KEYS
            )
            for name, option in chosen.items()
        ]
        try:
            model = build_alternative(root, top, layers, read_column, values, {})
        except InputError as error:
            raise (NoPlainNetError if isinstance(error, NoPlainNetError) else InputError)(
                f"with {label}: {error.cause}", error.where
            ) from None
        alternatives.append(Alternative(picked, label, model))
    return _with_scenarios(_checked(aggregate(names, alternatives, **model_fields), values), top)


def _with_scenarios(model: Model, top: dict[str, Entry]) -> Model:
    """The model with its `scenarios`, which may set its variables, constants and choices."""
    entries = mapping_under(top, "scenarios")
    if len(entries) > limits.SCENARIOS:
        raise top["scenarios"].error(
            f"{len(entries):,} scenarios are past the limit of {limits.SCENARIOS:,}. Use a sweep."
        )
    names, scenarios = [*model.variables, *model.constants], {}
    hides_names = model.choices.keys() & model.said.overrides.keys()  # a fixed choice leaves out its other options
    for title, entry in entries.items():
        subject = f'scenario "{shorten(title)}"'
        settings = entry.mapping(subject)
        for name, value in settings.items():
            if name in model.choices:
                with value.about(subject):
                    option_position(name, value.name(f'choice "{name}" in {subject}'), model.choices[name])
            elif name not in names and not hides_names:
                hint = suggest(name, names) if names else "Declare it under `constants`, and use it in the model."
                raise value.error(
                    f'{subject} sets "{shorten(name)}", which is not a variable, a constant or a choice. {hint}'
                )
            else:
                with value.about(f'"{name}" in {subject}'):
                    parsed(value.value)
        scenarios[title] = Scenario({name: value.value for name, value in settings.items()}, entry.where)
    return replace(model, scenarios=scenarios)


def _varied(root: Entry, read_column: ColumnReader, overrides: Mapping[str, Any], variant: Variant) -> Model:
    """The model again, with this variant of its line's net."""
    root.mapping("a model")["line"].mapping("`line`")  # it refuses any other shape
    keys = VariedKeys(root.value["line"])
    keys.variant = variant
    return build_model(replace(root, value={**root.value, "line": keys}), read_column, overrides, {})


def _unfolded(read_column: ColumnReader, overrides: Mapping[str, Any], model: Model) -> Model:
    if model.choices and model.line and model.varied:  # each alternative lays its options over the line's plain net
        return model.varied(model.line.variant._replace(unfolded=True))
    return build_model(Entry.at(model.source, flat_keys(model)), read_column, overrides, {})


def _allowed(name: str, options: tuple[str, ...], overrides: Mapping[str, Any]) -> list[int]:
    """The positions of a choice's options that remain: all, or the one that `overrides` fixes."""
    return [option_position(name, str(overrides[name]), options)] if name in overrides else list(range(len(options)))


def _checked(model: Model, values: Mapping[str, Any]) -> Model:
    """The model, once each name in `values` is known to belong to some alternative."""
    known = [*model.variables, *model.constants]
    for name in values.keys() - known:
        raise InputError(f'"{shorten(name)}" is not a variable, a constant or a choice. {suggest(name, known)}')
    return model


def combine(models: Mapping[str, Model], choice: str = "structure") -> Model:
    """Make one model that chooses among several, so that a search can pick the layout too.

    Args:
        models: The models by name. They must agree in their output and their policy, and have no choices of their
            own.
        choice: The name of the variable that picks one.

    Returns:
        A model with that choice, and with the variables of all.

    Examples:
        >>> old, new = (jaxteg.load({"line": {"stations": {"mill": minutes}}}) for minutes in (4, 2))
        >>> model = jaxteg.combine({"old": old, "new": new})
        >>> print(jaxteg.simulate(model, model.designs())["throughput"].mean)
        [0.25 0.5 ]
    """
    if not isinstance(models, Mapping):
        named = [require_model(model).name for model in models]
        distinct = len(set(named)) == len(named)
        models = {
            name if distinct else str(i + 1): model for i, (name, model) in enumerate(zip(named, models, strict=True))
        }
    if not 0 < len(models) <= limits.ALTERNATIVES or any(require_model(model).choices for model in models.values()):
        raise InputError(f"combine takes 1 to {limits.ALTERNATIVES:,} models, none with choices of its own.")
    return _combined({str(name): model.rebuild for name, model in models.items()}, choice, {}, {})


def _combined(
    builders: dict[str, Callable[[Mapping[str, Any]], Model]],
    choice: str,
    earlier: Mapping[str, Any],
    overrides: Mapping[str, Any],
) -> Model:
    """The choice among the models that `builders` make, with `earlier` and then `overrides` applied to its names."""
    overrides, options, alternatives = {**earlier, **overrides}, tuple(builders), []
    values = {name: value for name, value in overrides.items() if name != choice}
    for index in _allowed(choice, options, overrides):
        model = builders[options[index]]({})
        model = model.with_values(
            **{name: value for name, value in values.items() if name in {*model.variables, *model.constants}}
        )
        alternatives.append(Alternative((index,), f"{choice}={options[index]}", model))
    files = {file for alternative in alternatives for file in alternative.model.said.files}
    said = Said({alternative.label: alternative.model.fingerprint for alternative in alternatives}, {}, files)
    rebuild = partial(_combined, builders, choice, overrides)
    return _checked(
        aggregate({choice: options}, alternatives, name=f"Choice of {choice}", said=said, rebuild=rebuild), values
    )
