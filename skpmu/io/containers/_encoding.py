"""Bytes as text."""

import chardet


def encoding_of(content: bytes) -> str | None:
    """The encoding of a text, or None if these bytes are no text."""
    # Rows of numbers say nothing of the language, and would drown the few names that do.
    worded = b"\n".join(line for line in content.split(b"\n") if not line.isascii())
    sample = content if b"\0" in content else worded
    era = chardet.EncodingEra.MODERN_WEB
    return chardet.detect(sample, encoding_era=era, prefer_superset=True)["encoding"]


def decoded(content: bytes, encoding: str | None = None) -> str:
    """The text of a whole file or of a name, in the given encoding or else in its own."""
    text = content.decode(encoding or encoding_of(content) or "utf-8", "replace")
    return text.removeprefix("\ufeff")
