"""The state of a watch as Prometheus metrics."""

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from skpmu.analysis._recording import site_of
from skpmu.report._watch import Board


def address(text: str) -> tuple[str, int]:
    host, _, port = text.rpartition(":")
    if not (port.isdecimal() and 0 < int(port) < 2**16):
        raise argparse.ArgumentTypeError(f"must be a port, or HOST:PORT, not {text!r}")
    return host.strip("[]") or "127.0.0.1", int(port)


@contextmanager
def serving_metrics(where: tuple[str, int], board: Board) -> Iterator[None]:
    try:
        from prometheus_client import CollectorRegistry, start_http_server
    except ImportError:
        raise ValueError("--metrics needs a library: pip install 'skpmu[metrics]'") from None
    registry = CollectorRegistry()
    registry.register(_Collector(board))
    try:
        server, _ = start_http_server(where[1], where[0], registry)
    except OSError as error:
        raise ValueError(f"--metrics {where[0]}:{where[1]}: {error.strerror}.") from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()


class _Collector:
    """Reads the board when it is scraped, so that a mode that is gone has no stale series."""

    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

        def family(
            name: str, about: str, label: str, values: Any, kind: Any = GaugeMetricFamily
        ) -> Any:
            metric = kind(f"skpmu_{name}", about, labels=[label] if label else [])
            for key, value in dict(values).items():
                metric.add_metric([key] if label else [], float(value))
            return metric

        board, monitor = self._board, self._board.monitor
        standing = {kind: len(latch.standing) for kind, latch in monitor.latches.items()}
        raised = dict.fromkeys([*standing, "event"], 0) | dict(board.n_raised)
        yield family("alarms_standing", "Alarms that stand now.", "alarm", standing)
        yield family(
            "alarms_raised", "Alarms raised in this run.", "alarm", raised, CounterMetricFamily
        )
        yield family(
            "data_age_seconds", "Since the last data came.", "", {"": board.source.silence}
        )
        yield family(
            "outputs_failing", "Outputs that cannot be written.", "", {"": len(board.faults)}
        )
        if (latest := monitor.latest) is None:
            return
        modes = latest.modes.set_index("name")
        for name, column, about in [
            ("mode_frequency_hertz", "frequency_hz", "The frequency of each mode."),
            ("mode_damping_ratio", "damping_ratio", "The damping of each mode."),
            ("mode_damping_low_ratio", "damping_low", "The lower end of its 95 % interval."),
            ("mode_damping_high_ratio", "damping_high", "The upper end of its 95 % interval."),
        ]:
            yield family(name, about, "mode", modes[column])
        sound = latest.filled.groupby(site_of).mean()
        yield family(
            "site_sound_data_ratio", "The share of the window that is sound.", "site", sound
        )
        hertz = latest.frequency[latest.frequency > 10].tail(1)
        yield family("grid_frequency_hertz", "At the last analysis.", "", hertz)
