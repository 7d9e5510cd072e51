"""Figures from an independent NumPy simulation of 60,000 slots a row, for N=10, M=2, J=6 and BPSK.

Its standard errors take slots as independent, so 2% is allowed on top. Its sum rate is good to 0.3%
and its delay to 2%.
"""

import csv
import math

from tests.helpers import SAMPLES, standard_error

ROWS = list(csv.DictReader((SAMPLES / "reference.csv").read_text().splitlines()))


def assert_matches(row, figures):
    for name in ("ber", "pep"):
        if row[name]:
            expected, error = (
                float(row[name]),
                math.hypot(float(row[f"{name}_se"]), standard_error(figures[name])),
            )
            assert abs(figures[name].mean - expected) < 3 * error + 0.02 * expected, (name, row)
    for name, share in (("sum_rate", 0.003), ("delay", 0.02)):
        slack = share * float(row[name]) + 3 * standard_error(figures[name])
        assert abs(figures[name].mean - float(row[name])) <= slack, (name, row)
