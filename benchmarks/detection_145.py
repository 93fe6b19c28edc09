"""The topology detector as a classifier on the 145-bus system."""

import pandas as pd
from _common import markdown_table, opening

from skpmu.model_selection._benchmark import (
    MODEL_ERRORS,
    SECONDS_TO_DETECT,
    VISIBLE,
    Study,
    classifier_scores,
)

RECORDS = {"classical": 160, "with controls": 40}
HEADINGS = {
    "auc": "AUC, all outages",
    "average_precision": "average precision",
    "visible": "share visible",
    "auc_visible": "AUC, visible outages",
    "flagged_changed": "outages flagged",
    "flagged_intact": "intact flagged",
}
METHOD = f"""This is the study of `skpmu benchmark`, on more records and from seed 0. Each record
holds {SECONDS_TO_DETECT:g} s of phasors at the terminals of the 50 machines, at its own operating
point, and half of them lack one line. The detector is told the intact network and no labels. With
errors, each reactance is {MODEL_ERRORS["impedance_error"]:.0%} off r.m.s. and each phasor up to
{MODEL_ERRORS["sensor_bias"]:.1%}. An outage is visible if `detectability` gives it a chance of
{VISIBLE:.0%} or more before any record of it is seen."""


def main() -> None:
    rows = []
    for machines, n_records in RECORDS.items():
        study = Study({}, ["ieee145"], [], [], 0, n_records, detailed=machines != "classical")
        for model, own in study.verdicts().groupby("model", sort=False):
            scores = classifier_scores(own).rename(HEADINGS).map("{:.2f}".format)
            rows.append({"machines": machines, "model": model, "records": n_records, **scores})
    print(opening("The detector on the 145-bus system", "detection_145", METHOD))
    print(markdown_table(pd.DataFrame(rows)))


if __name__ == "__main__":
    main()
