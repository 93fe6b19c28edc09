"""CPU times of the classical generators, as JSON. Run by devices.py with each version's code."""

import json
import time
import timeit

from skpmu import datasets

CALLS = [
    "make_wscc9(random_state=0)",
    "make_ieee39(random_state=0)",
    "make_ieee39(engine='linear', random_state=0)",
    "make_ieee39(events={300: LineTrip(22, 23)}, random_state=0)",
    "make_ieee145(duration=200, random_state=0)",
    "make_topology_classification('ieee39_paper', n_records=20, duration=10, random_state=0)",
]
timers = {
    call: timeit.Timer(call, timer=time.process_time, globals=vars(datasets)) for call in CALLS
}
print(json.dumps({f"`{call}`": min(timer.repeat(3, 1)) for call, timer in timers.items()}))
