"""How well a planning model is calibrated. Prints docs/results/calibration.md.

Arguments choose among the parts. It needs the folder ``shared`` beside the checkout.
"""

import sys
import warnings

from _calibration import ambient, large, play_in, real_errors
from _common import opening

PARTS = {
    "modes": ambient.modes,
    "suspects": ambient.suspects,
    "real_errors": real_errors.report,
    "play_in": play_in.report,
    "validate": play_in.command,
    "large": large.report,
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if not sys.argv[1:]:
        method = """The 39-bus truth comes from TOPS and `mixed` from ANDES. Unless a section says
        otherwise, the calibrator is told the right types of the devices and the network's
        topology, with constants that are wrong at random (H by 15 %, gains by 40 %, lines by 2 %).
        It is not told the operating point, the loads' exponents, the noises or the instrument
        transformers' errors. Records last 600 s. Seeds count from 0, and the method was developed
        on seeds from 1000. Times are of one core of an AMD EPYC."""
        print(opening("Calibration", "calibration", method))
    for part in sys.argv[1:] or PARTS:
        PARTS[part]()
