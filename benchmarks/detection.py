"""Detecting and locating outages and events in phasors. About 12 CPU-minutes.

Run ``python benchmarks/detection.py``, or name one of its parts: ``network`` or ``events``. The
tables on third-party systems need the folder ``shared`` beside the checkout, and are left out
without it.
"""

import sys
import warnings

from _common import opening
from _detection import events, network

from skpmu.exceptions import DataWarning

PARTS = {"network": network, "events": events}

if __name__ == "__main__":
    # Records are spoilt on purpose, and the generator reports each outage that it must skip.
    warnings.simplefilter("ignore", DataWarning)
    if not sys.argv[1:]:
        print(opening("Outages and events in phasors", "detection", "Times are CPU seconds."))
    for part in sys.argv[1:] or PARTS:
        PARTS[part].main()
