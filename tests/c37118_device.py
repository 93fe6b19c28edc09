"""An encoder of IEEE C37.118 frames that shares nothing with the decoder, and a PMU on loopback."""

import socket
import struct
import threading
from binascii import crc_hqx
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

EPOCH = 1_700_000_000
PATIENCE = 20  # s for which any socket of a test waits


def framed(kind, body, idcode=1, soc=EPOCH, fraction=0):
    head = struct.pack(">BBHHII", 0xAA, kind << 4 | 2, len(body) + 16, idcode, soc, fraction)
    return head + body + struct.pack(">H", crc_hqx(head + body, 0xFFFF))


def truth(k, rate=30, shift=0.0):
    """A voltage, a current and the frequency at frame k. The angles wrap every few seconds."""
    t = np.asarray(k) / rate
    angle = 2.5 + shift + 2 * np.pi * 0.2 * t + 0.02 * np.sin(2 * np.pi * 0.7 * t)
    return {
        "vm": 130_000 + 500 * np.sin(t + shift),
        "va": angle,
        "im": 400 + 20 * np.cos(t + shift),
        "ia": angle - 0.3,
        "freq": 60.2 + 0.014 * np.cos(2 * np.pi * 0.7 * t),
    }


@dataclass
class Layout:
    """The configuration of a stream. A phasor whose name starts with I is a current."""

    stations: tuple = ("NORTH",)
    phasors: tuple = ("V1", "I1")
    rate: int = 30
    time_base: int = 1_000_000
    polar: bool = True
    floats: bool = True
    scales: tuple = (5.0, 0.02)  # V and A a bit
    offset: float = 0.0  # rad, in CFG-3
    n_analogs: int = 0
    n_words: int = 0
    revision: int = 0
    idcode: int = 1
    float_scale: float = 1.0  # in CFG-3
    components: tuple = ()  # of each phasor in CFG-3; 1, the positive sequence, by default
    analog_names: tuple = ()

    def configuration(self, version=2, pieces=1):
        def name(text):
            text = text.encode()
            return bytes([len(text)]) + text if version == 3 else text.ljust(16)[:16]

        body = struct.pack(">IH", self.time_base, len(self.stations))
        others = [f"X{k}" for k in range(self.n_analogs + 16 * self.n_words)]
        others[: len(self.analog_names)] = self.analog_names
        for number, station in enumerate(self.stations):
            body += name(station) + struct.pack(">H", number + 1) + bytes(16 * (version == 3))
            sizes = (len(self.phasors), self.n_analogs, self.n_words)
            body += struct.pack(">4H", self.polar + 14 * self.floats, *sizes)
            body += b"".join(map(name, [*self.phasors, *others]))
            for at, is_current in enumerate(phasor[0] == "I" for phasor in self.phasors):
                scale = self.scales[is_current]
                if version == 3:
                    kind = 8 * is_current + (self.components[at] if self.components else 1)
                    is_prescaled = self.floats and self.float_scale == 1
                    scale = self.float_scale if self.floats else scale
                    body += struct.pack(
                        ">HBBff", 0, kind, 0, scale, self.offset * (not is_prescaled)
                    )
                else:
                    body += struct.pack(">I", is_current << 24 | round(scale * 1e5))
            body += bytes((8 if version == 3 else 4) * self.n_analogs + 4 * self.n_words)
            body += bytes(21 * (version == 3)) + struct.pack(">HH", 0, self.revision)
        body += struct.pack(">h", self.rate)
        if version < 3:
            return framed(version + 1, body, self.idcode)
        indexes = [0] if pieces == 1 else [*range(1, pieces), 0xFFFF]
        size = -(-len(body) // pieces)
        return b"".join(
            framed(5, struct.pack(">H", index) + body[k * size : (k + 1) * size], self.idcode)
            for k, index in enumerate(indexes)
        )

    def data(self, k, *, stat=0, stamp=None, phasors=None, frequency=None, analogs=()):
        """Frame k, of the true signals unless `phasors` gives complex values for each station."""
        rate = self.rate if self.rate > 0 else -1 / self.rate
        body = b""
        for number in range(len(self.stations)):
            true = truth(k, rate, 0.1 * number) if phasors is None or frequency is None else {}
            hertz = true["freq"] if frequency is None else frequency
            kinds = ["i" if name[0] == "I" else "v" for name in self.phasors]
            if phasors is None:
                values = [true[f"{kind}m"] * np.exp(1j * true[f"{kind}a"]) for kind in kinds]
            else:
                values = phasors[number]
            body += struct.pack(">H", stat[number] if isinstance(stat, tuple) else stat)
            body += b"".join(map(self._phasor, values, kinds))
            if self.floats:
                body += struct.pack(">ff", hertz, 0)
            else:
                body += struct.pack(">hh", round(1000 * (hertz - 60)), 0)
            body += struct.pack(f">{len(analogs)}f", *analogs)
            n_others = self.n_analogs - len(analogs)
            body += b"\xaa" * ((4 if self.floats else 2) * n_others + 2 * self.n_words)
        seconds, part = divmod(k if stamp is None else stamp, rate)
        soc = EPOCH + (round(seconds) if rate >= 1 else round(k / rate))
        fraction = round(part / rate * self.time_base) if rate >= 1 else 0
        return framed(0, body, self.idcode, soc, 5 << 24 | fraction)  # with a time quality

    def _phasor(self, value, kind):
        if not self.floats:
            value = value * np.exp(1j * self.offset) / self.scales[kind == "i"]
        parts = (abs(value), np.angle(value)) if self.polar else (value.real, value.imag)
        if self.floats:
            return struct.pack(">ff", *parts)
        if self.polar:
            return struct.pack(">Hh", round(parts[0]), round(parts[1] * 1e4))
        return struct.pack(">hh", *map(round, parts))

    def frames(self, numbers, **keywords):
        return b"".join(self.data(k, **keywords) for k in numbers)


class Client:
    """A device's end of one conversation."""

    def __init__(self, connection, commands):
        self._connection, self._commands, self._peer = connection, commands, None

    def command(self):
        """The next command's code, or None once the client has gone."""
        is_tcp = self._connection.type == socket.SOCK_STREAM
        frame, self._peer = self._connection.recvfrom(18)
        if not frame:
            return None
        assert len(frame) == 18 and frame[1] >> 4 == 4 and crc_hqx(frame, 0xFFFF) == 0
        self._peer = None if is_tcp else self._peer
        self._commands.append(int.from_bytes(frame[14:16]))
        return self._commands[-1]

    def send(self, data):
        if self._peer:
            self._connection.sendto(data, self._peer)
        else:
            self._connection.sendall(data)

    def expect(self, code):
        assert any(self.command() == code for _ in range(5))

    def greet(self, layout):
        self.expect(5)
        self.send(layout.configuration())
        self.expect(2)

    def wait_for_stop(self):
        self.expect(1)


class Device:
    """Runs one script, a function of a Client, for each connection to a port on 127.0.0.1."""

    def __init__(self, *scripts, protocol="tcp"):
        self.commands, self._errors = [], []
        self._socket = socket.socket(
            type=socket.SOCK_STREAM if protocol == "tcp" else socket.SOCK_DGRAM
        )
        self._socket.bind(("127.0.0.1", 0))
        self._socket.settimeout(PATIENCE)
        if protocol == "tcp":
            self._socket.listen()
        self.url = f"{protocol}://127.0.0.1:{self._socket.getsockname()[1]}"
        self._thread = threading.Thread(target=self._serve, args=(scripts,), daemon=True)

    def _serve(self, scripts):
        try:
            for script in scripts:
                is_tcp = self._socket.type == socket.SOCK_STREAM
                with self._socket.accept()[0] if is_tcp else self._socket.dup() as connection:
                    connection.settimeout(PATIENCE)
                    script(Client(connection, self.commands))
        except Exception as error:
            self._errors.append(error)

    def __enter__(self):
        self._thread.start()
        return self

    def __exit__(self, kind, *_):
        self._thread.join(PATIENCE if kind is None else 0)
        with suppress(OSError):
            self._socket.close()
        assert kind is not None or not self._errors, self._errors


def free_port(kind=socket.SOCK_STREAM):
    """A port on 127.0.0.1 at which nothing listens."""
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
