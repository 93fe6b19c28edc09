"""``skpmu benchmark``: the standard study, as tables and a page of plots."""

import argparse
import os
import pkgutil
import sys
from pathlib import Path
from typing import Any

from skpmu.cli._arguments import path, positive, whole
from skpmu.cli._files import check_outputs, write_all
from skpmu.cli._terminal import show

_SYSTEMS = ("wscc9", "ieee39", "ieee145")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    own = "an estimator of your own, which needs no arguments; see the manual's contract"
    add("estimators", nargs="*", metavar="MODULE:CLASS", help=own)
    folder = "the folder for index.html, fits.csv and detection.csv (default: benchmark)"
    add("--out", type=path, default=Path("benchmark"), metavar="DIR", help=folder)
    add("--force", action="store_true", help="replace those files")
    add("--systems", nargs="+", choices=_SYSTEMS, default=_SYSTEMS, help="by default all three")
    detailed = "give the 145-bus system its controls too, which takes some minutes more"
    add("--detailed", action="store_true", help=detailed)
    seconds = "seconds (default: 60 200)"
    add("--windows", type=positive, nargs="+", default=[60, 200], metavar="S", help=seconds)
    rates = "rates of forgetting, on the longest window (default: 2e-4 6e-4)"
    add("--alphas", type=positive, nargs="*", default=[2e-4, 6e-4], metavar="ALPHA", help=rates)
    add("--seeds", type=whole, default=2, metavar="N", help="records for each fit (default: 2)")
    records = "records for each test of the detector, or 0 for none (default: 30)"
    add("--records", type=whole, default=30, metavar="N", help=records)
    add("--jobs", type=whole, default=1, metavar="N", help="processes; 0 is one a core")


def run(arguments: argparse.Namespace) -> None:
    from skpmu.model_selection._benchmark import Study
    from skpmu.report._benchmark import benchmark_sections
    from skpmu.report._csv import as_csv
    from skpmu.report._page import as_page

    if max(arguments.alphas, default=0) >= 1:
        raise ValueError("--alphas must be below 1: a memory of 200 s at 50 frames/s is 1e-4.")
    if arguments.records == 1:
        raise ValueError("--records must be 0, or at least 2: one intact and one changed.")
    study = Study(
        own={name: _own_estimator(name) for name in arguments.estimators},
        systems=list(dict.fromkeys(arguments.systems)),
        windows=sorted(set(arguments.windows)),
        alphas=sorted(set(arguments.alphas)),
        seeds=arguments.seeds,
        n_records=arguments.records,
        n_jobs=arguments.jobs or -1,
        detailed=arguments.detailed,
    )
    arguments.out.mkdir(parents=True, exist_ok=True)
    paths = [arguments.out / name for name in ("index.html", "fits.csv", "detection.csv")]
    for file in paths:
        check_outputs({"--out": file}, [], arguments.force)

    fits, verdicts = study.fits(), study.verdicts()
    sections = benchmark_sections(fits, verdicts, paths)
    page = as_page("skpmu benchmark", sections)
    write_all(
        dict(zip(paths, [page, as_csv(fits), as_csv(verdicts)], strict=True)), arguments.force
    )
    show(sections)


def _own_estimator(name: str) -> Any:
    sys.path.append(os.getcwd())  # an installed command does not look there
    try:
        estimator = pkgutil.resolve_name(name)()
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(
            f"{name} must name a class that needs no arguments, as in my_module:MyEstimator: "
            f"{error}"
        ) from error
    if not hasattr(estimator, "fit"):
        raise ValueError(f"{name} is no estimator: it has no fit method.")
    return estimator
