"""GreatSPN's expressions as jaxteg's. They differ in their signs, and in that `/` between integers truncates."""

import re
from collections.abc import Collection
from typing import NamedTuple

from jaxteg.model.errors import InputError
from jaxteg.model.expressions.parser import parse
from jaxteg.model.expressions.tree import Expr

_CALL = re.compile(r"\b(Min|Max|Abs|Exp|Log)\s*\[")
_REAL = re.compile(r"(?<![\w.])(?:[0-9]+\.[0-9]*|\.[0-9]+|[0-9]+(?=[eE][-+]?[0-9]))(?:[eE][-+]?[0-9]+)?")
_PLACE = re.compile(r"#\s*(\w+)")
_LOGIC = {"&&": " and ", "||": " or ", "!": " not ", "True": "1", "False": "0"}
_LOGIC_SIGN = re.compile(r"&&|\|\||!(?!=)|\b(?:True|False)\b")
_KEEPS_WHOLE = ("min", "max", "abs")


class _Typed(NamedTuple):
    text: str
    is_whole: bool


def translated(text: str, integers: Collection[str]) -> str:
    """The expression in jaxteg's syntax. `integers` names the integer constants. A syntax error is refused later."""
    text = _CALL.sub(lambda call: f"{call[1].lower()}(", text).replace("]", ")")
    text = " ".join(_PLACE.sub(r"tokens(\1)", _LOGIC_SIGN.sub(lambda sign: _LOGIC[sign[0]], text)).split())
    if "/" not in text:
        return text
    try:
        # The parser keeps no record of a decimal point, so such numbers are wrapped first.
        typed = _typed(parse(_REAL.sub(r"real(\g<0>)", text)), integers).text
    except InputError:
        return text
    return typed if "trunc(" in typed else text


def _typed(tree: Expr, integers: Collection[str]) -> _Typed:
    if tree.is_number:
        return _Typed(f"{tree.value:.15g}", True)
    if tree.op in ("name", "measure"):
        return _Typed(tree.value, tree.op == "measure" or tree.value in integers)
    args = [_typed(arg, integers) for arg in tree.args]
    texts, whole = [arg.text for arg in args], all(arg.is_whole for arg in args)
    if tree.op == "call":
        call = texts[0] if tree.value == "real" and texts else f"{tree.value}({', '.join(texts)})"
        return _Typed(call, whole and tree.value in _KEEPS_WHOLE)
    if tree.op == "neg":
        return _Typed(f"(-{texts[0]})", whole)
    if len(args) < 2 or tree.op == "list":
        raise InputError("not arithmetic")
    joined = f"({f' {tree.op} '.join(texts)})"
    return _Typed(f"trunc{joined}" if tree.op == "/" and whole else joined, whole)
