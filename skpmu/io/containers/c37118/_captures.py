"""The payloads of the TCP and UDP flows in a pcap or pcapng file."""

import heapq
import mmap
import struct
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from skpmu.io._errors import ReadError, UnusableFile

_SECTION = b"\x0a\x0d\x0d\x0a"  # opens a pcapng file
CAPTURE_MAGIC = (
    *(b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4"),  # pcap, in both byte orders
    *(b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d"),  # the same with nanoseconds
    _SECTION,
)
_ETHERNET = 1
# Bytes before the IP header by link type: loopback, raw IP, and Linux's two cooked headers.
_LINK_HEADERS = {0: 4, 108: 4, 12: 0, 101: 0, 228: 0, 229: 0, 113: 16, 276: 20}
_SEQUENCE_SPACE = 2**32
# A segment that has not come after so many later ones was missed by the capture.
_MOST_WAITING = 1000


class Flow(NamedTuple):
    """One direction of a conversation."""

    sender: bytes
    receiver: bytes
    ports: tuple[int, int]
    protocol: str


class _Reassembly:
    """Puts the segments of one TCP flow in order, and takes each byte once."""

    def __init__(self) -> None:
        self._next: int | None = None
        self._waiting: list[tuple[int, bytes]] = []

    def add(self, number: int, data: bytes) -> bytes:
        self._next = number if self._next is None else self._next
        half = _SEQUENCE_SPACE // 2
        ahead = (number - self._next + half) % _SEQUENCE_SPACE - half
        if data:
            heapq.heappush(self._waiting, (self._next + ahead, data))
        return self.drain(_MOST_WAITING)

    def drain(self, most_waiting: int = 0) -> bytes:
        parts, waiting = [], self._waiting
        while waiting and self._next is not None:
            if waiting[0][0] > self._next and len(waiting) <= most_waiting:
                break
            start, data = heapq.heappop(waiting)
            parts.append(data[max(0, self._next - start) :])
            self._next = max(self._next, start + len(data))
        return b"".join(parts)


def payloads(path: Path, notes: list[str]) -> Iterator[tuple[Flow, bytes]]:
    """The bytes of each flow in the order sent. No port is special: the checksum finds frames."""
    try:
        import dpkt
    except ImportError:
        raise ReadError("Reading a packet capture needs `pip install 'skpmu[captures]'`.") from None
    connections: dict[Flow, _Reassembly] = defaultdict(_Reassembly)
    fragmented: dict[tuple[bytes, bytes], tuple[int, Flow]] = {}
    for packet in _ip_packets(dpkt, path, notes):
        segment, hosts = packet.data, (packet.src, packet.dst)
        if isinstance(segment, dpkt.tcp.TCP):
            flow = Flow(*hosts, (segment.sport, segment.dport), "tcp")
            opens = bool(segment.flags & dpkt.tcp.TH_SYN)
            if opens and flow in connections:
                yield flow, connections.pop(flow).drain()
            yield flow, connections[flow].add(segment.seq + opens, bytes(segment.data))
        elif isinstance(segment, dpkt.udp.UDP):
            flow = Flow(*hosts, (segment.sport, segment.dport), "udp")
            if getattr(packet, "mf", False):
                fragmented[hosts] = (packet.id, flow)
            yield flow, bytes(segment.data)
        elif getattr(packet, "offset", 0) and fragmented.get(hosts, [None])[0] == packet.id:
            yield fragmented[hosts][1], bytes(segment)
    for flow, connection in connections.items():
        yield flow, connection.drain()


def _ip_packets(dpkt: Any, path: Path, notes: list[str]) -> Iterator[Any]:
    # Reading from a map allocates no more than the file holds, whatever length a record claims.
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        links = set()
        try:
            records = _pcapng_records if content[:4] == _SECTION else _pcap_records
            for link, record in records(dpkt, content):
                links.add(link)
                if (packet := _ip_packet(dpkt, link, record)) is not None:
                    yield packet
        except Exception as error:  # dpkt raises many kinds on bad bytes
            if not links:
                cause = str(error)[:100]
                raise UnusableFile(f"This is no readable packet capture: {cause!r}.") from None
            notes.append("The capture is cut short or damaged, and was read up to that place")
    if unknown := sorted(links - {_ETHERNET, *_LINK_HEADERS}):
        if len(unknown) == len(links):
            raise ReadError(
                f"The packet capture has link type {unknown[0]}. Capture on Ethernet or loopback."
            )
        notes.append(f"The packets of an interface of link type {unknown[0]} were left out")


def _pcap_records(dpkt: Any, content: mmap.mmap) -> Iterator[tuple[int, bytes]]:
    reader = dpkt.pcap.Reader(content)
    return ((reader.datalink(), record) for _, record in reader)


def _pcapng_records(dpkt: Any, content: mmap.mmap) -> Iterator[tuple[int, bytes]]:
    """Each packet with its own interface's link type, which dpkt's reader does not give."""
    at, order, links = 0, "<", list[int]()
    while at < len(content):
        if content[at : at + 4] == _SECTION:
            order, links = "<" if content[at + 8] == 0x4D else ">", []
        kind, size = struct.unpack_from(f"{order}II", content, at)
        if not 12 <= size <= len(content) - at:
            raise ValueError("a block runs past the end of the file")
        if kind == dpkt.pcapng.PCAPNG_BT_IDB:
            links += struct.unpack_from(f"{order}H", content, at + 8)
        elif kind == dpkt.pcapng.PCAPNG_BT_SPB:
            yield links[0], content[at + 12 : at + size - 4]
        elif kind in (dpkt.pcapng.PCAPNG_BT_EPB, dpkt.pcapng.PCAPNG_BT_PB):
            form = "I8xI" if kind == dpkt.pcapng.PCAPNG_BT_EPB else "H10xI"
            interface, length = struct.unpack_from(order + form, content, at + 8)
            yield links[interface], content[at + 28 : at + min(28 + length, size)]
        at += size


def _ip_packet(dpkt: Any, link: int, record: bytes) -> Any:
    try:
        if link == _ETHERNET:
            packet = dpkt.ethernet.Ethernet(record).data
            return packet if isinstance(packet, dpkt.ip.IP | dpkt.ip6.IP6) else None
        record = record[_LINK_HEADERS[link] :]
        return {4: dpkt.ip.IP, 6: dpkt.ip6.IP6}[record[0] >> 4](record)
    except Exception:  # other traffic, or a damaged packet, which leaves a gap
        return None
