import numpy as np

from skpmu import TopologyChangeDetector
from skpmu.datasets import GeneratorTrip, make_detailed
from skpmu.grid import load_grid


def test_a_unit_whose_step_up_current_goes_on_has_not_tripped():
    grid = load_grid("wscc9")
    sites = ["B4", "B7", "B9", "9-3"]
    data = make_detailed(
        grid, duration=3, events={1.5: GeneratorTrip("G3")}, sites=sites, random_state=0
    )
    frame = data.frame.drop(columns=data.frame.filter(like="_G3").columns)

    def trips(frame):
        events = TopologyChangeDetector(grid).locate_events(frame)
        return events.loc[events["action"] == "tripped", "bus"].tolist()

    assert trips(frame) == [3]
    before = np.resize(frame["im_9-3"].loc[:1.4], len(frame))
    assert 3 not in trips(frame.assign(**{"im_9-3": before, "ia_9-3": frame["va_B9"] + np.pi}))
