"""GENSAL and GENSAE: salient poles, with a single damper on the q axis.

As described in OpenIPSL. In GENSAL only E'q saturates; GENSAE saturates like GENROE.
"""

from dataclasses import replace

from skpmu._typing import Array
from skpmu.grid.devices._diagram import Diagram, Signal
from skpmu.grid.devices._model import Constants, Model
from skpmu.grid.devices.machines import _genrou
from skpmu.grid.devices.machines._windings import Outputs, quadratic


def _none(c: Constants, flux: Signal) -> Signal:
    return 0.0


def _start(c: Constants, voltage: Array, current: Array) -> dict[str, Array]:
    return _genrou.start(_none, c, voltage, current)


def _diagram(d: Diagram, c: Constants, vd: Signal, vq: Signal) -> Outputs:
    id, iq, torque, ifd = _genrou.diagram(_none, d, c, vd, vq)
    eq = d.state("eq")
    return id, iq, torque, ifd + eq * quadratic(c, eq)


GENSAL = Model(
    "GENSAL",
    "machine",
    _diagram,
    "T'do T''do T''qo H D Xd Xq X'd X''d Xl S(1.0) S(1.2)",
    nonzero="T'do T''do T''qo Xd Xq X''d",
    gains="Xd Xq X'd X''d Xl",
    shapes="T'do T''do T''qo",
    start=_start,
)
GENSAE = replace(GENSAL, name="GENSAE", diagram=_genrou.GENROE.diagram, start=_genrou.GENROE.start)
