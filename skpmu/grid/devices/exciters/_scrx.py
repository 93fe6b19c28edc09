"""SCRX: a bridge that is fed from the machine's bus or from a firm source."""

import numpy as np

from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices._unit import Unit
from skpmu.grid.devices.exciters._sexs import regulator


def _diagram(d: Diagram, c: Constants, unit: Unit) -> Signal:
    supply = 1.0 if c.has("CSWITCH") else unit.voltage
    efd = supply * regulator(d, c, unit, unit.efd_start / d.held("supply", supply))
    if c.has("rc/rfd"):  # a crowbar takes the current that the bridge cannot reverse
        return np.where(unit.ifd.real < 0, -c["rc/rfd"] * unit.ifd, efd)
    return efd


SCRX = Model(
    "SCRX",
    "exciter",
    _diagram,
    "TA/TB TB K TE EMIN EMAX CSWITCH rc/rfd",
    nonzero="K",
    gains="K",
    shapes="TA/TB TB TE",
)
