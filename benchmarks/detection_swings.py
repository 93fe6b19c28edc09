"""Detecting and locating outages in rotor angles and speeds. About 8 CPU-minutes."""

import warnings

from _common import opening
from _detection import swings

from skpmu.exceptions import DataWarning

if __name__ == "__main__":
    # The generator reports each outage that it must skip.
    warnings.simplefilter("ignore", DataWarning)
    print(opening("Outages in rotor states", "detection_swings", "Times are CPU seconds."))
    swings.main()
