import runpy
from pathlib import Path

import pandas as pd
from pandas.testing import assert_frame_equal

SAMPLES = Path(__file__).parents[2] / "datasets"


def test_the_script_remakes_every_sample(tmp_path):
    runpy.run_path(str(SAMPLES / "make_samples.py"))["main"](tmp_path)
    for pattern, read in {"*.csv": pd.read_csv, "*.parquet": pd.read_parquet}.items():
        kept, made = (
            {path.relative_to(root) for path in root.rglob(pattern)} for root in (SAMPLES, tmp_path)
        )
        assert kept == made
        for name in kept:
            assert_frame_equal(read(SAMPLES / name), read(tmp_path / name), rtol=0, atol=1e-5)
