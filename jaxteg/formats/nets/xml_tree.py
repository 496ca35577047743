"""XML to a tree, within limits."""

import codecs
import io
import re
from xml.etree.ElementTree import Element, ParseError

from defusedxml import DefusedXmlException
from defusedxml.ElementTree import iterparse

from jaxteg.formats.text import decode
from jaxteg.model import limits
from jaxteg.model.errors import InputError

_DECLARATION = re.compile(r"\A\s*<\?xml[^>]*\?>")
_ENCODING = re.compile(rb"""\A\s*<\?xml[^>]*encoding=["']([\w-]+)["']""")


def parse_xml(data: bytes, where: str) -> Element:
    """The root element, with the namespaces removed from all tags."""
    text = decode(data, where)
    if declared := _ENCODING.match(data):
        try:
            data.decode("utf-8")  # editors save as UTF-8 and leave the declaration as it was
        except UnicodeDecodeError:
            try:
                text = data.decode(codecs.lookup(declared[1].decode()).name)
            except (LookupError, UnicodeError):
                text = decode(data, where)
    depth, root = 0, None
    try:
        for event, element in iterparse(io.StringIO(_DECLARATION.sub("", text, 1).lstrip(" ")), ("start", "end")):
            depth += 1 if event == "start" else -1
            if depth > 2 * limits.NESTING:
                raise InputError(
                    f"the file is nested past the limit of {2 * limits.NESTING} levels. Flatten its pages.", where
                )
            element.tag, root = element.tag.rpartition("}")[2], element
    except DefusedXmlException:
        raise InputError("the file declares XML entities, which are refused. Save it without them.", where) from None
    except ParseError as error:
        cause = str(error).partition(":")[0]
        raise InputError(
            f"this is not valid XML: {cause}. Save it again from the tool that made it.", f"{where}:{error.position[0]}"
        ) from None
    assert root is not None
    return root
