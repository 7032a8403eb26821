"""Parses the XML of a test report.

The text is parsed inside an element of our own. So reports may be joined, and no document type can
be declared, which rules out entity bombs and external entities.
"""

import re
from pyexpat import ErrorString
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from meshnode.errors import InputError

_ROOTS = "testsuites?|testcase|testrun|test-run|test-results|test-suite|assembly|assemblies"
OPENING = re.compile(rf"(?i)<(?:\w{{1,20}}:)?(?:{_ROOTS})(?![\w-])")
_CLOSING = re.compile(rf"(?is).*</(?:{_ROOTS})>")

# Declarations, and the control characters that tools copy from a test's output, against XML's rule.
_DROPPED = re.compile(
    r"<\?xml\s[^<>]*>|<!DOCTYPE [\w-]+ ?>|(?:\x1b|&#27;|&#x1[bB];)\[[0-9;]*m"
    r"|[\x00-\x08\x0b-\x1f\ufffe\uffff]"
    r"|&#(?:x0{0,3}(?:[0-8bBcCeEfF]|1[0-9a-fA-F])|[0-8]|1[124-9]|2\d|3[01]);"
    r"|&#(?:x(?i:d[89a-f][0-9a-f]{2}|fff[ef])|6553[45]);"
)


def parse(text: str) -> Element:
    """Returns an element that holds the documents, with tags in lower case and no namespaces."""
    text = _without_trailer(_DROPPED.sub("", text))
    try:
        root = ElementTree.fromstring(f"<reports>{text}</reports>")
    except ElementTree.ParseError as error:
        line = error.position[0]
        if "<!DOCTYPE" in text.split("\n", line)[line - 1]:
            problem = "a DOCTYPE can declare entities, so it is refused; remove it"
        else:
            problem = f"not valid XML: {ErrorString(error.code)}; is the report cut short?"
        raise InputError(f"line {line}: {problem}") from None
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2].lower()
    return root


def _without_trailer(text: str) -> str:
    """Drops what a package manager printed after the report, unless more XML starts there."""
    report = _CLOSING.match(text)
    if report is None or re.search(r"(?m)^[ \t]*(?:<|-->|\]\]>)", text[report.end() :]):
        return text
    return report[0]


def attribute(element: Element, *names: str) -> str:
    """The first of these attributes that is not blank."""
    return next(filter(None, (element.get(name, "").strip() for name in names)), "")


def texts(element: Element, *paths: str) -> str:
    """The text of all the elements at these paths, each on lines of its own."""
    found = ("".join(each.itertext()) for path in paths for each in element.iterfind(path))
    return "\n".join(text for text in found if text.strip())
