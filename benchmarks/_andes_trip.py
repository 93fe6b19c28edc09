"""A line's trip in ANDES, as a peer. Run by devices.py with an interpreter that has ANDES.

Arguments: raw, dyr, the line's two buses, the step, and a JSON file for the result.
"""

import json
import sys
import time
from pathlib import Path

import andes

raw, dyr, first, second, step, out = sys.argv[1:]
system = andes.load(raw, addfile=dyr, setup=False, no_output=True, default_config=True)
ends = [{a, b} for a, b in zip(system.Line.bus1.v, system.Line.bus2.v, strict=True)]
line = system.Line.idx.v[ends.index({int(first), int(second)})]
system.add("Toggle", {"model": "Line", "dev": line, "t": 1.0})
system.setup()
system.PFlow.run()
system.TDS.config.update(tf=21, tstep=float(step), no_tqdm=1)
start = time.process_time()
system.TDS.run()
seconds = time.process_time() - start
voltage = system.dae.ts.y[:, system.Bus.v.a[system.Bus.idx2uid(int(first))]]
result = {"seconds": seconds, "time": list(system.dae.ts.t), "voltage": list(voltage)}
Path(out).write_text(json.dumps(result))
