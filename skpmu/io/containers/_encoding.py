"""Bytes as text."""

import re

import chardet

# One short name cannot tell cp1252 from its neighbours, such as cp1250, so those must be stated.
_ENCODINGS = (
    *("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"),
    *("cp1252", "cp1251", "gb18030", "cp932", "cp949"),
)
_WORD = re.compile(rb"(?:[A-Za-z]|[\x80-\xff][@-~]?)+")


def encoding_of(content: bytes) -> str | None:
    """The encoding of a text, or None if these bytes are no text."""
    # Numbers and English headings would drown the few names that show the language.
    if b"\0" not in content:
        words = _WORD.findall(
            b" ".join(line for line in content.splitlines() if not line.isascii())
        )
        content = b" ".join(word for word in dict.fromkeys(words) if not word.isascii())
    return chardet.detect(content, include_encodings=_ENCODINGS, prefer_superset=True)["encoding"]


def decoded(content: bytes, encoding: str | None = None) -> str:
    """The text of a whole file or of a name, in the given encoding or else in its own."""
    text = content.decode(encoding or encoding_of(content) or "utf-8", "replace")
    return text.removeprefix("\ufeff")


def plain_name(name: bytes | str) -> str:
    """A name from a device, without the characters that could control a terminal."""
    text = decoded(name) if isinstance(name, bytes) else name
    return " ".join("".join(c if c.isprintable() else " " for c in text).split()).replace("@", "_")
