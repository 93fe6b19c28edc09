"""Settings for the tests and the docstring examples alike."""

import os

# The matrices are small, so BLAS threads only fight with pytest's workers.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
