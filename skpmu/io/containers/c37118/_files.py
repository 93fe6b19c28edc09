"""A packet capture or a dump of bare frames, decoded as a live stream is."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import product
from pathlib import Path

import numpy as np

from skpmu.io._errors import ReadError, UnusableFile
from skpmu.io._report import QualityReport, count, mention
from skpmu.io.containers.c37118._captures import CAPTURE_MAGIC, Flow, payloads
from skpmu.io.containers.c37118._configuration import Configuration
from skpmu.io.containers.c37118._decoder import Block, Decoder, Matcher, Run
from skpmu.io.containers.c37118._framing import Kind, Splitter, idcode_of, starts_like_a_frame

_READ_SIZE = 1 << 18  # bytes: several of the longest frames
_DUMP = Flow(b"", b"", (0, 0), "file")
Conversation = tuple[Flow, int]  # with the stream's IDCODE
_CONFIGURATIONS = (Kind.CFG_1, Kind.CFG_2, Kind.CFG_3)


def holds_frames(path: Path, magic: bytes) -> bool:
    """Whether a file is a capture or a dump. A dump may start in the middle of a frame."""
    if magic.startswith(CAPTURE_MAGIC) or starts_like_a_frame(magic):
        return True
    if magic.startswith((b"PAR1", b"PK", b"\x1f\x8b")):  # these may store frames as they are
        return False
    with path.open("rb") as file:
        return len(Splitter(Counter()).feed(file.read(_READ_SIZE))) > 2


def read_frames(path: Path, magic: bytes, report: QualityReport) -> list[list[Block]]:
    """The blocks of each device in the file, all at one rate."""
    counts = Counter[str]()
    is_capture = magic.startswith(CAPTURE_MAGIC)
    streams = _blocks(payloads(path, report.assumptions) if is_capture else _dump(path), counts)
    for change, n in counts.items():
        count(report, change, n)
    rate = _main_rate([block for blocks in streams for block in blocks], report)
    return [[block for block in blocks if block.configuration.rate == rate] for blocks in streams]


def stamps_of(ticks: np.ndarray, rate: float) -> np.ndarray:
    """Frames since 1970 as nanoseconds, which a float could not hold exactly."""
    if rate < 1:
        return ticks * (round(1 / rate) * 10**9)
    seconds, frames = np.divmod(ticks, int(rate))
    return seconds * 10**9 + np.rint(frames * (1e9 / rate)).astype(np.int64)


def note_configuration(configuration: Configuration, report: QualityReport) -> None:
    """Say what is left out, and what is assumed."""
    for name in configuration.unread_analogs:
        mention(report.unrecognised_columns, name)
    report.nominal_frequency = report.nominal_frequency or configuration.pmus[0].nominal_frequency
    for pmu in configuration.pmus:
        if pmu.phasor_bytes == 4 and any((p.scale, p.offset) != (1, 0) for p in pmu.phasors):
            line = "Phasors that came as floats were scaled and turned as CFG-3 states"
            mention(report.assumptions, line)
    if configuration.kind is Kind.CFG_1:
        line = "Only CFG-1 came, which lists what a device can send; it was taken as what it sends"
        mention(report.assumptions, line)


def _dump(path: Path) -> Iterator[tuple[Flow, bytes]]:
    with path.open("rb") as file:
        while data := file.read(_READ_SIZE):
            yield _DUMP, data


def _blocks(flows: Iterator[tuple[Flow, bytes]], counts: Counter[str]) -> list[list[Block]]:
    """The decoded blocks of each device."""
    arrivals = _arrivals(flows, counts)
    configured = {
        key for key, frames in arrivals if any(f[1] >> 4 in _CONFIGURATIONS for f in frames)
    }
    matchers: dict[Conversation, Matcher] = defaultdict(lambda: Matcher(counts))
    runs: dict[Conversation, list[Run]] = defaultdict(list)
    # The configuration may go by TCP while the data go by UDP, or by a later connection.
    offered: dict[tuple[bytes, int], dict[Flow, Configuration]] = defaultdict(dict)
    borrowers: dict[tuple[bytes, int], set[Flow]] = defaultdict(set)
    for (flow, idcode), frames in arrivals:
        matcher, device = matchers[flow, idcode], (flow.sender, idcode)
        known = next(reversed(offered[device].values()), None)
        if (flow, idcode) not in configured and known and frames[0][1] >> 4 == Kind.DATA:
            borrowers[device].add(flow)
            if known is not matcher.configuration:
                runs[flow, idcode] += matcher.adopt(known)
        before = matcher.configuration
        runs[flow, idcode] += matcher.feed(frames)
        if matcher.configuration is not before and matcher.configuration is not None:
            offered[device].pop(flow, None)
            offered[device][flow] = matcher.configuration
    for device, own in borrowers.items():
        if len(own) > 1 and len({c.pmus[0].name for c in offered[device].values()}) > 1:
            raise ReadError(
                f"Several streams of one host share IDCODE {device[1]}, and their configurations "
                "came by other connections. Capture one stream at a time."
            )
    devices: list[tuple[tuple[bytes, int], list[Block]]] = []
    for (flow, idcode), matcher in matchers.items():
        decoder, device = Decoder(counts), (flow.sender, idcode)
        blocks = decoder.decode(runs.pop((flow, idcode)) + matcher.flush()) + decoder.flush()
        same = [known for key, known in devices if key == device and not _clash(known, blocks)]
        if same:
            same[0] += blocks
        else:
            devices.append((device, blocks))
    if not any(blocks for _, blocks in devices):
        raise _nothing_decoded(list(matchers.values()), counts)
    return [blocks for _, blocks in devices]


def _arrivals(
    flows: Iterator[tuple[Flow, bytes]], counts: Counter[str]
) -> list[tuple[Conversation, list[bytes]]]:
    """The checked frames of each packet, in the order of the file."""
    # Other traffic must not count as corrupt frames, so each flow has its own count.
    damage: dict[Flow, Counter[str]] = defaultdict(Counter)
    splitters: dict[Flow, Splitter] = {}
    arrivals = []
    for flow, data in flows:
        if flow not in splitters:
            splitters[flow] = Splitter(damage[flow])
        by_idcode = defaultdict(list)
        for frame in splitters[flow].feed(data):
            by_idcode[idcode_of(frame)].append(frame)
        arrivals += [((flow, idcode), frames) for idcode, frames in by_idcode.items()]
    for flow in {flow for (flow, _), _ in arrivals}:
        splitters[flow].finish()
        counts.update(damage[flow])
    return arrivals


def _clash(some: list[Block], others: list[Block]) -> bool:
    """Whether two conversations differ at one time, so that they are not of the same PMUs."""
    for one, other in product(some, others):
        _, here, there = np.intersect1d(one.ticks, other.ticks, return_indices=True)
        if len(here) and not (
            one.configuration.channels == other.configuration.channels
            and np.array_equal(one.values[here], other.values[there], equal_nan=True)
        ):
            return True
    return False


def _nothing_decoded(matchers: list[Matcher], counts: Counter[str]) -> ReadError:
    if refusal := next((matcher.refusal for matcher in matchers if matcher.refusal), None):
        return UnusableFile(f"{refusal} So no IEEE C37.118 data frame can be decoded.")
    if n_frames := counts["unconfigured_frames"]:
        return UnusableFile(
            f"None of the {n_frames:,} IEEE C37.118 data frames has a configuration frame that "
            "fits it. Start the capture before the client connects."
        )
    return UnusableFile("There is no IEEE C37.118 data frame with a good checksum and stamp.")


def _main_rate(blocks: list[Block], report: QualityReport) -> float:
    """The rate that has the most values. A frame has one rate, so the others are left out."""
    sizes = Counter[float]()
    for block in blocks:
        sizes[block.configuration.rate] += block.values.size
    rate = max(sizes, key=sizes.__getitem__)
    for configuration in {block.configuration for block in blocks}:
        if configuration.rate == rate:
            note_configuration(configuration, report)
        else:
            line = (
                f"The frames of {configuration.pmus[0].name!r} at {configuration.rate:g} frames/s"
            )
            mention(report.assumptions, f"{line} were left out, since most are at {rate:g}")
    return rate
