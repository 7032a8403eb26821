"""The one place that decodes users' files, however an editor or a shell has saved them."""

import codecs
import io
import re
from collections.abc import Callable
from contextlib import suppress

from meshnode.errors import InputError

MAX_INPUT_BYTES = 256 << 20

_GZIP = b"\x1f\x8b"
# The mark of UTF-32-LE starts with that of UTF-16-LE, so it is tried first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)


def decode_text(data: bytes, is_lenient: Callable[[str], bool] | None = None) -> str:
    """Reads UTF-8, -16 or -32, gzipped or not. Every line of the result ends in `\\n`.

    A legacy code page cannot be told from its neighbours, so it is refused, unless XML declares it.
    `is_lenient` says, from the text before a stray byte, whether to read that as U+FFFD.
    """
    if data.startswith(_GZIP):
        data = _decompress(data)
    if len(data) > MAX_INPUT_BYTES:
        raise InputError(f"the input is larger than {MAX_INPUT_BYTES >> 20} MiB; split it")
    encoding = _encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        before = _tidy(data[: error.start].decode(encoding, "replace"))
        # A test's output, copied into a report, may be any bytes.
        if before.startswith("<?xml") or (is_lenient and is_lenient(before)):
            return _tidy(data.decode(encoding, "replace"))
        line = before.count("\n") + 1
        raise InputError(
            f"line {line}: byte 0x{data[error.start]:02x} is not valid {encoding.upper()};"
            " save the file as UTF-8"
        ) from None
    return _tidy(text)


def decode_leniently(data: bytes) -> str:
    """Reads a file that no one has asked for, and so never refuses. A stray byte becomes U+FFFD."""
    return _tidy(data.decode(_encoding(data), "replace"))


def _decompress(data: bytes) -> bytes:
    import gzip
    import zlib

    try:
        with gzip.GzipFile(fileobj=io.BytesIO(data)) as archive:
            return archive.read(MAX_INPUT_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise InputError("the gzip data is damaged or cut short; compress it again") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    # With no mark, the zero bytes around the first character, which is ASCII, tell the width.
    match [byte == 0 for byte in data[:4]]:
        case [False, True, True, True]:
            return "utf-32-le"
        case [True, True, True, False]:
            return "utf-32-be"
        case [False, True, *_]:
            return "utf-16-le"
        case [True, False, *_]:
            return "utf-16-be"
    return _declared(data) or "utf-8"


def _declared(data: bytes) -> str | None:
    """Returns the code page that an XML file declares, unless the file is valid UTF-8.

    An editor that saves a file as UTF-8 leaves the declaration alone.
    """
    declaration = re.match(rb"""\s*<\?xml[^>]{0,99}encoding ?= ?["']([\w.-]{1,40})""", data)
    if declaration is None:
        return None
    with suppress(UnicodeDecodeError):
        data.decode()
        return None
    name = declaration[1].decode()
    with suppress(LookupError, ValueError):
        if b"<?xml +-\\u0041".decode(name) == "<?xml +-\\u0041":  # a code page extends ASCII
            return name
    return None


def _tidy(text: str) -> str:
    """Normalises line ends, and removes byte order marks and the Ctrl-Z that ends a DOS file.

    Joined files have a mark at the start of each part.
    """
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    return text.lstrip("\ufeff").replace("\n\ufeff", "\n").removesuffix("\x1a")
