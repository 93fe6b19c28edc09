"""The nominal frequency, for values that are relative to it."""

from skpmu.frame._spelling import spelled
from skpmu.io._errors import ReadError
from skpmu.io._report import QualityReport, assume
from skpmu.io.dialects._dialect import Dialect

# The reporting rates that IEEE C37.118.1 lists for only one of the two nominal frequencies.
_NOMINAL_OF_RATE = dict.fromkeys((25, 50, 100), 50.0) | dict.fromkeys(
    (12, 15, 20, 30, 60, 120), 60.0
)


def nominal_for(source: str, dialect: Dialect, pmu_rate: float, report: QualityReport) -> float:
    """The frequency that is known already, or else the usual one, which the report then notes."""
    if report.nominal_frequency is None:
        if usual := dialect.nominal_frequency:
            reason = f"the default of {dialect.name}"
        elif usual := _NOMINAL_OF_RATE.get(pmu_rate):  # type: ignore[call-overload]
            reason = f"the standard one for {pmu_rate:g} frames/s"
        else:
            raise ReadError(
                f"{source!r} is relative to a nominal frequency that the file does not give. "
                f"Give {spelled(nominal_frequency=50)} or 60."
            )
        report.nominal_frequency = usual
        line = f"The nominal frequency was taken as {usual:g} Hz, {reason}"
        assume(report, line, "nominal_frequency")
    assert report.nominal_frequency is not None
    return report.nominal_frequency
