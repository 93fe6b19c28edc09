"""The data, cleaned once, and what was wrong with them."""

from collections import Counter
from collections.abc import Iterable
from contextlib import suppress

import pandas as pd

from skpmu._doubts import Doubt, gathering
from skpmu.analysis._recording import Recording
from skpmu.analysis._setting import Setting
from skpmu.analysis._tables import table_of
from skpmu.frame import positive_sequence
from skpmu.io import QualityReport
from skpmu.observation import observe
from skpmu.observation._observe import check_nominal_frequency
from skpmu.preprocessing import DropBadChannels
from skpmu.preprocessing._screen import screen

QUALITY_COLUMNS = ["site", "fault", "start", "end", "seconds", "channels", "figures"]


def cleaned(
    frame: pd.DataFrame, reading: QualityReport, setting: Setting
) -> tuple[Recording, pd.DataFrame]:
    """The recording as every stage sees it, and a row for each fault."""
    frame, faults = screen(positive_sequence(frame), 1 / reading.rate)
    if setting.grid is not None:
        check_nominal_frequency(frame, setting.grid)
        # Phasors that cannot be placed are still analysed, and the topology says why.
        with gathering(), suppress(ValueError):
            (seen,) = observe(frame, setting.grid, setting.places(frame), dt=1 / reading.rate)
            frame, faults = seen.frame, (*faults, *seen.faults)
    with gathering():  # `idle` says the same
        try:
            idle = DropBadChannels().fit(frame).dropped_.to_dict()
        except ValueError:
            idle = dict.fromkeys(frame, "constant or mostly missing")
    steps = Counter(fault.site for fault in faults if fault.kind == "clock step")
    strays = [fault.site for fault in faults if fault.kind in ("clock glitch", "clock drift")]
    strays += [site for site, n_steps in steps.items() if n_steps > 1]
    recording = Recording(frame, reading, idle, tuple(dict.fromkeys(filter(None, strays))))
    return recording, quality_table(faults, recording.span[0])


def quality_table(faults: Iterable[Doubt], origin: float = 0.0) -> pd.DataFrame:
    """The faults of a range that starts at `origin`."""
    rows = [
        {
            "site": fault.site,
            "fault": fault.kind,
            "start": fault.start,
            "end": fault.end,
            "seconds": fault.figures["seconds"],
            "channels": [*fault.figures["channels"]],
            "figures": dict(fault.figures),
        }
        for fault in faults
    ]
    table = table_of(rows, QUALITY_COLUMNS, dict.fromkeys(("start", "end", "seconds"), float))
    table[["start", "end"]] += origin
    return table
