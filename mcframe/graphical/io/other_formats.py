"""Recognising the formats that are not read, so as to say how a file can be converted."""

import re

from mcframe.core.errors import InputError

_HEAD = 2**16  # characters, within which a format shows itself
_IN_NODE = r"\bnode\s+\S{1,200}\s*\{[^{}]{0,2000}\b"

_PYAGRUM = 'in Python, with pyAgrum, saveBN(loadBN("net.{}"), "net.bif")'
_BNLEARN = 'in R, with bnlearn, write.bif("net.bif", read.{0}("net.{0}"))'

# The name of each format, a pattern that its text has, and a way to BIF. The first match counts.
_FORMATS = (
    ("an XDSL file, from GeNIe", r"<smile\b", _PYAGRUM.format("xdsl")),
    ("an XMLBIF file", r"<(?:!DOCTYPE\s+)?BIF\b", _PYAGRUM.format("bifxml")),
    ("an XML file", r"\A\s*<[?!a-z]", "export it from the program that wrote it"),
    (
        "a DSC file, in Microsoft's format",
        rf"^[ \t]*belief\s+network\s+\"|{_IN_NODE}type\s*(?::|is)\s*discrete",
        _BNLEARN.format("dsc"),
    ),
    (
        "a NET file, in Hugin's format",
        rf"^[ \t]*(?:net\s*\{{|potential\s*\()|{_IN_NODE}states\s*=\s*\(",
        f"{_PYAGRUM.format('net')}; or {_BNLEARN.format('net')}",
    ),
)


def refuse_other_formats(text: str, name: str) -> None:
    """Raise if a text that could not be read as BIF or UAI is in a format that is known."""
    for kind, pattern, conversion in _FORMATS:
        if re.search(pattern, text[:_HEAD], re.IGNORECASE | re.MULTILINE):
            raise InputError(
                f"{name} is {kind}, and only BIF and UAI files are read. Convert it to BIF: "
                f"{conversion}."
            ) from None
