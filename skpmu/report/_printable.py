"""Text from files and PMUs, made safe to show."""


def printable(text: str, encoding: str = "utf-8") -> str:
    """Control characters, and those that the encoding lacks, spelled out as escapes."""
    if not text.isprintable():
        text = "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
    return text.encode(encoding, "backslashreplace").decode(encoding)
