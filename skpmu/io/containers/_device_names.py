"""Names as devices send them."""

from skpmu.io.containers._encoding import decoded


def plain_name(name: bytes | str) -> str:
    """A name from a device, without the characters that could control a terminal."""
    text = decoded(name) if isinstance(name, bytes) else name
    return " ".join("".join(c if c.isprintable() else " " for c in text).split()).replace("@", "_")
