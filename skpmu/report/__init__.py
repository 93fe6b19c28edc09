"""What ``skpmu analyze`` finds in a recording, as text, JSON and HTML.

The command line is the interface to this package, which has no public names.
"""

__all__: list[str] = []
