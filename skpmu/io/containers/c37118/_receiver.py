"""The network side of a stream: a thread that connects, commands, and queues the data frames."""

import errno
import ipaddress
import socket
import threading
import time
from collections import Counter, deque
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import urlsplit

from skpmu.io._errors import ReadError
from skpmu.io.containers.c37118._decoder import Matcher, Run
from skpmu.io.containers.c37118._framing import DeviceCommand, Splitter, command_frame, idcode_of

_POLL = 0.1  # s between looks at whether to stop
_FIRST_BACK_OFF, _LONGEST_BACK_OFF = 0.1, 4.0  # s
_ANSWER_TIME = 2.0  # s that a device gets to accept a connection, or to send its configuration
_REQUEST_SPACING = 0.5  # s at least between requests, however often frames raise a doubt
_LONGEST_SILENCE = 5.0  # s after which a connection is taken for dead
_MOST_QUEUED_BYTES = 128_000_000
_UDP_BUFFER = 4_000_000  # bytes asked of the system, against bursts; it may grant fewer


class Address(NamedTuple):
    protocol: str
    host: str
    port: int

    @classmethod
    def of(cls, url: str) -> "Address":
        with suppress(ValueError):
            parts = urlsplit(str(url))
            is_bare = not (parts.path.strip("/") or parts.query or parts.username)
            if parts.scheme in ("tcp", "udp") and parts.hostname and parts.port and is_bare:
                return cls(parts.scheme, parts.hostname, parts.port)
        raise ReadError(f"A stream's address is tcp://host:port or udp://host:port, not {url!r}.")


class Receiver(threading.Thread):
    """Keeps a connection up, and holds the latest `buffer` seconds until they are taken."""

    def __init__(
        self, address: Address, idcode: int, listen: bool | None, timeout: float, buffer: float
    ) -> None:
        super().__init__(name="skpmu stream", daemon=True)
        self.counts = Counter[str]()
        self.matcher = Matcher(self.counts)
        self.problem: str | None = None  # what last went wrong with the connection
        self.other_idcode: int | None = None
        self.has_heard = False
        self._address, self._idcode, self._buffer = address, idcode, buffer
        self._silence = min(_LONGEST_SILENCE, timeout / 2)
        self._listener = _listener(address, listen)
        self._stopping, self._arrival = threading.Event(), threading.Condition()
        self._queue: deque[Run] = deque()
        self._n_frames = self._n_bytes = self._n_wanted = self._n_requests = 0
        self._has_data = False
        self._crash: Exception | None = None

    @property
    def is_listening(self) -> bool:
        return self._listener is not None

    @property
    def backlog(self) -> float:
        """Seconds of data that wait to be taken."""
        configuration = self.matcher.configuration
        return self._n_frames / configuration.rate if configuration else 0.0

    def take(self, n_frames: int, wait: float, most_bytes: int) -> list[Run]:
        """The oldest runs, once so many frames have come or so many seconds have passed."""
        runs = []
        with self._arrival:
            self._n_wanted = n_frames
            self._arrival.wait_for(lambda: self._n_frames >= n_frames, wait)
            while self._queue and most_bytes > 0:
                runs.append(self._pop())
                most_bytes -= len(runs[-1].frames)
        if self._crash is not None and not runs:
            raise self._crash
        return runs

    def stop(self) -> None:
        self._stopping.set()
        if threading.current_thread() is not self:
            self.join(2 * _ANSWER_TIME)

    def run(self) -> None:
        try:
            self._keep_connected()
        except Exception as error:  # raised again in the consumer's thread
            self._crash = error
        finally:
            if self._listener is not None:
                self._listener.close()

    def _keep_connected(self) -> None:
        back_off = _FIRST_BACK_OFF
        while not self._stopping.is_set():
            self._has_data, splitter = False, Splitter(self.counts)
            try:
                if self._listener is not None:
                    self._receive(self._listener, splitter)
                else:
                    self._converse(splitter)
            except (OSError, UnicodeError) as error:  # the second is from a bad host name
                self.problem = getattr(error, "strerror", None) or str(error)
            if self._stopping.is_set():
                return
            splitter.finish()
            self._put(self.matcher.flush())
            self.counts["interruptions"] += self._has_data
            if self._has_data or self.is_listening:
                back_off = _FIRST_BACK_OFF
            self._stopping.wait(back_off)
            back_off = min(2 * back_off, _LONGEST_BACK_OFF)

    def _converse(self, splitter: Splitter) -> None:
        with _connection(self._address) as connection:
            self.problem = None
            self.matcher.doubt()  # the device may have been set up anew meanwhile
            try:
                self._receive(connection, splitter)
            finally:
                with suppress(OSError):
                    connection.sendall(command_frame(self._idcode, DeviceCommand.STOP))

    def _receive(self, connection: socket.socket, splitter: Splitter) -> None:
        """Until told to stop, or the device has been silent for too long."""
        connection.settimeout(_POLL)
        heard, asked, is_started, sender = time.monotonic(), -float("inf"), False, None
        while not self._stopping.is_set():
            now, known = time.monotonic(), self.matcher.configuration
            if self.is_listening:
                pass
            elif self.matcher.wants_configuration:
                if now - asked > (_ANSWER_TIME if self._n_requests else _REQUEST_SPACING):
                    self._request(connection)
                    asked = now
            else:
                self._n_requests = 0
                if not is_started:
                    connection.sendall(command_frame(self._idcode, DeviceCommand.START))
                    is_started = True
            try:
                data, source = connection.recvfrom(1 << 16)
            except TimeoutError:
                data, source = b"", None
            else:
                self.has_heard |= bool(data)
                if not data and connection.type == socket.SOCK_STREAM:
                    raise ConnectionError("The device closed the connection")
            # Two devices with one IDCODE must not be mixed, so a listener keeps to the first.
            host = source[0] if self.is_listening and source else None
            if data and sender in (None, host) and self._accept(splitter.feed(data)):
                heard, sender = time.monotonic(), host
            elif now - heard > max(self._silence, 3 / known.rate if known else 0):
                return

    def _request(self, connection: socket.socket) -> None:
        """Ask for CFG-2, which every device should have, and if that fails for CFG-3."""
        command = DeviceCommand.SEND_CFG_3 if self._n_requests % 2 else DeviceCommand.SEND_CFG_2
        self._n_requests += 1
        connection.sendall(command_frame(self._idcode, command))

    def _accept(self, frames: list[bytes]) -> bool:
        """Queue the data among these frames, and say whether any frame was of this stream."""
        own = [frame for frame in frames if idcode_of(frame) == self._idcode]
        if len(own) < len(frames):
            self.counts["foreign_frames"] += len(frames) - len(own)
            self.other_idcode = next(i for i in map(idcode_of, frames) if i != self._idcode)
        self._put(self.matcher.feed(own))
        return bool(own)

    def _put(self, runs: list[Run]) -> None:
        with self._arrival:
            for run in runs:
                self._queue.append(run)
                self._n_frames += run.n_frames
                self._n_bytes += len(run.frames)
                self._has_data, self.problem = True, None
            while len(self._queue) > 1 and (
                self.backlog > self._buffer or self._n_bytes > _MOST_QUEUED_BYTES
            ):
                self.counts["overflow_frames"] += self._pop().n_frames
            if self._n_frames >= self._n_wanted:
                self._arrival.notify()

    def _pop(self) -> Run:
        run = self._queue.popleft()
        self._n_frames -= run.n_frames
        self._n_bytes -= len(run.frames)
        return run


def _connection(address: Address) -> socket.socket:
    if address.protocol == "tcp":
        return socket.create_connection(address[1:], _ANSWER_TIME)
    connection, place = _udp_socket(address)
    try:
        connection.connect(place)  # only the device's datagrams are then received
    except OSError:
        connection.close()
        raise
    return connection


def _udp_socket(address: Address) -> tuple[socket.socket, tuple]:
    family, kind, _, _, place = socket.getaddrinfo(*address[1:], type=socket.SOCK_DGRAM)[0]
    if ipaddress.ip_address(place[0]).is_multicast:
        raise ReadError(f"{address.host} is a multicast group, which is not joined. Use unicast.")
    connection = socket.socket(family, kind)
    with suppress(OSError):
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER)
    return connection, place


def _listener(address: Address, listen: bool | None) -> socket.socket | None:
    """A socket bound to the address, or None if the address is a device's."""
    if address.protocol == "tcp" and listen:
        raise ReadError("Only UDP can be listened to. Give udp://host:port, or leave listen out.")
    if address.protocol == "tcp" or listen is False:
        return None
    listener = None
    try:
        listener, place = _udp_socket(address)
        listen = listen or ipaddress.ip_address(place[0]).is_unspecified  # which no device has
        listener.bind(place)
    except (OSError, UnicodeError) as error:
        if listener is not None:
            listener.close()
        is_anothers = getattr(error, "errno", None) in (errno.EADDRNOTAVAIL, errno.EADDRINUSE)
        if is_anothers and not listen:
            return None
        raise ReadError(f"Cannot listen at {address.host}:{address.port}: {error}.") from None
    return listener
