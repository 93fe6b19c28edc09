"""openPDC and openHistorian: signal references and point tags, perhaps after a point's "[id]".

The tags follow the Grid Protection Alliance's "Custom Point Tag Naming Convention": a device,
a phasor's number, and a signal type by its abbreviation, acronym or long acronym.
"""

import re
from dataclasses import replace

from skpmu.frame._stations import NEGATIVE, POSITIVE, ZERO
from skpmu.io._meaning import Meaning
from skpmu.io.containers._header import Header
from skpmu.io.dialects._dialect import Dialect

_DEVICE = r"(?:\[[^\]]*\] ?)?(.+)"
# Any vendor's acronym, and the phase, may stand before the signal type.
_PREFIX = r":(?:\w+_)?(?:[a-z]{2,3})??(?:[abc]ph|[pnz]sq)?"

_PHASE = re.compile(r"(?i)[abc]ph|(?:pos|neg|zero?)seq|[pnz]sq")
_COMPONENTS = {"p": POSITIVE, "n": NEGATIVE, "z": ZERO}


class _Tags(Dialect):
    """A tag's last part may tell the phase."""

    def meanings(self, header: Header) -> list[Meaning | None]:
        found = (_PHASE.search(name.partition(":")[2].partition(" ")[0]) for name in header.names)
        letters = (match[0][0].lower() if match else "" for match in found)
        return [
            meaning and replace(meaning, phase=_COMPONENTS.get(letter, letter), as_sent=True)
            for meaning, letter in zip(super().meanings(header), letters, strict=True)
        ]


OPENPDC = _Tags(
    "openPDC",
    signature=[
        rf".+-(?:P[MA]\d+(?::\w+)?|FQ|SF)|.+{_PREFIX}(?:(?-i:[VI]H)|[VI]PH[MA]|StatusFlags)|"
        r".+:(?:(?:ABB|SEL)?(?:[VI]H?|F|S)|FLAG)|\S+_\S+:(?-i:[A-Z]{2,3}[VIF])|"
        r".+-.+_[VI][012ABC](?:_\d+)?:(?:MAG|ANG)"
    ],
    channels={
        rf"{_DEVICE}-PM(\d+):\w*(?:V|VPHM|VoltageMagnitude)": r"vm_\1#\2",
        rf"{_DEVICE}-PA(\d+):\w*(?:VH?|VPHA|VoltageAngle)": r"va_\1#\2",
        rf"{_DEVICE}-PM(\d+):\w*(?:I|IPHM|CurrentMagnitude)": r"im_\1#\2",
        rf"{_DEVICE}-PA(\d+):\w*(?:IH?|IPHA|CurrentAngle)": r"ia_\1#\2",
        rf"{_DEVICE}-P([MA])(\d+)": r"?\2_\1#\3",
        rf"{_DEVICE}-(.+_([VI])[012ABC](?:_\d+)?):([MA])(?:AG|NG)": r"\3\4_\1#\2",
        # ROCOF, quality flags, analog, digital and calculated values, statistics and alarms.
        rf"{_DEVICE}-(?:DF|QF|(?:[ADC]V|ST|AL)\d+)": r"_\1",
        rf"{_DEVICE}{_PREFIX}(?:DF|DfDt|QF|QUAL|QualityFlags)": r"_\1",
        rf"{_DEVICE}{_PREFIX}(?:[ADC]V|ST|STAT|ALOG|DIGI|CALC|Analog|Digital|Statistic)\d+": r"_\1",
        rf"{_DEVICE}(?:-FQ|{_PREFIX}(?:F|FREQ|Frequency))": r"freq_\1",
        rf"{_DEVICE}(?:-SF|{_PREFIX}(?:(?<!amp)(?<!rm)S|FLAG|StatusFlags))": r"status_\1",
        rf"{_DEVICE}{_PREFIX}([VI])(?:H|PHA)": r"\2a_\1",
        rf"{_DEVICE}{_PREFIX}([VI])(?:PHM)?": r"\2m_\1",
    },
    angle_unit="deg",
)

# The historian's viewer heads a column with the tag, a space, and the point's description.
HISTORIAN_VIEW = replace(
    OPENPDC,
    signature=[r"\S+-P[MA]\d+:\w+ .+|\S+_\S+(?:-FQ|:(?-i:[A-Z]{2,3}F)|:FREQ) .*frequency.*"],
    channels={
        pattern.replace("(.+)", r"(\S+)", 1) + "(?: .*)?": target
        for pattern, target in OPENPDC.channels.items()
    },
)
