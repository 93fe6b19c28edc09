"""A COMTRADE record as a table of phasors."""

import re
from pathlib import Path

import numpy as np
import pandas as pd

from skpmu._typing import Array
from skpmu.io._errors import MAX_SPAN_DAYS, ReadError, UnusableFile, listing
from skpmu.io._meaning import Meaning
from skpmu.io._report import QualityReport
from skpmu.io.containers._encoding import decoded
from skpmu.io.containers.comtrade._configuration import Analog, RecordSetup, parse_configuration
from skpmu.io.containers.comtrade._samples import StoredRows, read_samples, seconds_of_samples

_SECTION = re.compile(rb"(?i)(?:\xef\xbb\xbf)?--- *file type: *(\w+)[^\r\n]*---[ \t]*(?:\r\n?|\n)")
# In the schema for phasor data, a channel's phase is a component and then a part: "Pm", "Aa".
PHASOR_CODE = re.compile(r"(?i)([abcrstpnz012+-]?)([mari])")
_ANGLE_UNIT = re.compile(r"(?i)deg|rad|°")
_WAVEFORM_UNIT = re.compile(r"(?i)(k?[va]|p\.?u\.?|volts?|amp\w*)$")
_PHASOR_WORD = re.compile(r"(?i)mag|rms|ang|freq|real|imag|hz")
# Bits 13 to 15 of a PMU's STAT, by their name or their phase code.
_STATUS_NAME = re.compile(r"(?i)(.*?)[:_ ]?(SYNC|PMUERR|DTVLD)")
_STATUS_CODES = {"SD": "SYNC", "SE": "PMUERR", "SF": "DTVLD"}
_FASTEST_PHASORS = 250.0  # samples/s; PMUs report up to 240


def is_comtrade(path: Path, magic: bytes) -> bool:
    suffix = path.suffix.lower()
    if suffix == ".dat":
        return _beside(path, ".cfg") is not None
    return suffix in (".cfg", ".cff") or b"--- file type" in magic.lower()


def _beside(path: Path, suffix: str) -> Path | None:
    return next((p for s in (suffix, suffix.upper()) if (p := path.with_suffix(s)).is_file()), None)


def is_companion(path: Path) -> bool:
    """Whether a file is a further part of the record that a .cfg beside it stands for."""
    return path.suffix.lower() in (".dat", ".hdr", ".inf") and _beside(path, ".cfg") is not None


def read_comtrade(
    path: Path, report: QualityReport, encoding: str | None = None
) -> tuple[pd.DataFrame, list[Analog], list[Meaning]]:
    """The values by time, the analog channels in the first columns, and the flags in the rest."""
    configuration, samples = open_record(path, encoding)
    with np.errstate(all="ignore"):  # a damaged file may hold any numbers
        seconds = seconds_of_samples(samples, configuration, report)
        values = scaled(samples, configuration)
        _refuse_waveforms(configuration, seconds, values)
    if np.nanmax(np.abs(seconds)) > MAX_SPAN_DAYS * 86400:
        raise ReadError(f"The COMTRADE stamps span more than {MAX_SPAN_DAYS} days. Check the rows.")
    index = configuration.start + pd.to_timedelta(np.rint(seconds * 1e9), "ns")
    flags = _flags(configuration, samples)
    table = pd.DataFrame(np.column_stack([values, *flags.values()]), index, copy=False)
    return table, configuration.analogs, [Meaning(role, station) for station, role in flags]


def code_of(analog: Analog) -> str:
    """The phase code in lower case, if it is a phasor's or the frequency's."""
    code = analog.phase.lower()
    is_phase = code == "a" and not _is_angle(analog)
    return code if code == "f" or (PHASOR_CODE.fullmatch(code) and not is_phase) else ""


def open_record(path: Path, encoding: str | None = None) -> tuple[RecordSetup, StoredRows]:
    """Read a .cff file, or a .cfg and its .dat by the name of either."""
    if path.suffix.lower() == ".dat":
        path = _beside(path, ".cfg") or path
    content = path.read_bytes()
    if path.suffix.lower() == ".cff" or _SECTION.match(content):
        text, data = _sections(content)
        configuration = parse_configuration(decoded(text, encoding))
    else:
        configuration = parse_configuration(decoded(content, encoding))
        if (data_path := _beside(path, ".dat")) is None:
            raise UnusableFile(f"The COMTRADE data file {path.stem}.dat is not beside it.")
        data = data_path.read_bytes()
    return configuration, read_samples(data, configuration)


def _sections(content: bytes) -> tuple[bytes, bytes]:
    """The configuration and the data in a .cff file, where the data come last."""
    marks = []
    for mark in _SECTION.finditer(content):
        marks.append(mark)
        if mark[1].upper() == b"DAT" and marks[0][1].upper() == b"CFG":
            return content[marks[0].end() : marks[1].start()], content[mark.end() :]
    raise UnusableFile("The COMTRADE file lacks its CFG or its DAT section.")


def scaled(samples: StoredRows, configuration: RecordSetup) -> Array:
    """The analog values in their units, on the primary side."""
    analogs = configuration.analogs
    ratios = [1 if _is_angle(a) or "hz" in a.unit.lower() else a.to_primary for a in analogs]
    return (samples.analogs * [a.gain for a in analogs] + [a.offset for a in analogs]) * ratios


def _is_angle(analog: Analog) -> bool:
    code = PHASOR_CODE.fullmatch(analog.phase)
    return bool(_ANGLE_UNIT.match(analog.unit) or (code and code[2] in "aA" and not analog.unit))


def _refuse_waveforms(configuration: RecordSetup, seconds: Array, values: Array) -> None:
    analogs = configuration.analogs
    duration = np.nanmax(seconds) - np.nanmin(seconds)
    rate = (len(seconds) - 1) / duration if duration else 0.0
    has_angles = any(_is_angle(a) or code_of(a).endswith("i") for a in analogs)
    is_slow = rate <= _FASTEST_PHASORS
    has_phasors = has_angles or (
        is_slow
        and any(_PHASOR_WORD.search(f"{a.name} {a.unit}") or code_of(a)[1:] for a in analogs)
    )
    # A waveform changes its sign twice in each cycle.
    crossings = np.diff(
        values[:, [bool(_WAVEFORM_UNIT.match(a.unit)) for a in analogs]] > 0, axis=0
    )
    alternates = crossings.sum(axis=0) > (configuration.line_frequency or 50) * duration
    if not has_phasors or (not is_slow and alternates.any()):
        raise UnusableFile(
            f"This COMTRADE record holds waveforms or other samples, not phasors: "
            f"{listing(a.name for a in analogs)} at {rate:,.0f} samples a second. Export the "
            "phasors from the PMU or the concentrator, as magnitude and angle."
        )


def _flags(configuration: RecordSetup, samples: StoredRows) -> dict[tuple[str, str], Array]:
    """For each station with a status word, the rows with an "error" and those "locked" to time."""
    found: dict[tuple[str, bool], Array] = {}
    for status, is_set in zip(configuration.statuses, samples.statuses.T, strict=True):
        match, bit = _STATUS_NAME.fullmatch(status.name), _STATUS_CODES.get(status.phase.upper())
        # A relay's bit named SYNC is a synchronism check, so that name needs its code.
        if bit or (match and match[2].upper() != "SYNC"):
            key = (match[1] if match else status.name.rpartition(":")[0], bit == "SYNC")
            found[key] = found.get(key, False) | is_set
    return {
        (station, "locked" if is_sync else "error"): is_set ^ is_sync
        for (station, is_sync), is_set in found.items()
    }
