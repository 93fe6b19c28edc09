"""Micro-PMUs: "L1-Mag [Vrms]" for a phase's voltage, and "C1-Ang [Deg]" for its current."""

from skpmu.io.dialects._dialect import Dialect

_PART = r"([123])[-_ ]?([ma])(?:ag|ng)"

MICRO_PMU = Dialect(
    "micro-PMU",
    signature=[rf"[LC]{_PART}(?:\W.*)?"],
    # A current shares the site of its phase's voltage, so that the two give a power.
    channels={
        f"L{_PART}": r"v\2_L\1",
        f"C{_PART}": r"i\2_L\1",
        "Active.Power.([123])": r"p_L\1",
        "Reactive.Power.([123])": r"q_L\1",
    },
)
