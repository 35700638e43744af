"""The one place where a file's bytes become text."""

from __future__ import annotations

import codecs
import re
from pathlib import Path

from .errors import InputError

MAX_BYTES = 50_000_000

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_DECLARED = re.compile(rb"""\s*<\?xml[^>]*encoding\s*=\s*["']([\w.-]+)["']""")
_NOT_WESTERN = re.compile(rb"[\x81\x8d\x8f\x90\x9d]|[\xa1-\xff]{3}|[\xc2-\xdd][\x80-\xbf]|\0")


def read_text(path: Path) -> str:
    """The file's text with plain line ends, whatever the editor that saved it."""
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the file: {error.strerror}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"the file is larger than the limit of {MAX_BYTES // 10**6} MB")
    text = _decode(data).lstrip("\ufeff").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text:
        raise InputError("this is not a text file")
    if not text.strip():
        raise InputError("the file is empty")
    return text


def _decode(data: bytes) -> str:
    encodings = [encoding for mark, encoding in _MARKS if data.startswith(mark)][:1]
    if not encodings and b"\0" in data[:2]:
        encodings = ["utf-16-be" if data[0] == 0 else "utf-16-le"]
    if not encodings:
        # Valid UTF-8 is hardly ever anything else, and editors re-save without updating a declaration.
        declared = _DECLARED.match(data)
        named = [declared[1].decode()] if declared and not declared[1].lower().startswith(b"utf") else []
        encodings = ["utf-8", *named]
    for encoding in encodings:
        try:
            return data.decode(encoding)
        except (UnicodeError, LookupError):
            continue
    # Western text has its accents one or two at a time. Anything else would be a guess between code pages.
    if (doubtful := _NOT_WESTERN.search(data)) is None:
        return data.decode("cp1252")
    line = data.count(b"\n", 0, doubtful.start()) + 1
    raise InputError(f"line {line} is neither UTF-8 nor Western European text; save the file as UTF-8")
