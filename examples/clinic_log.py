"""Writes visits.csv, the made-up log of a walk-in clinic that docs/event-log.md reads."""

import numpy as np
import pandas

TRIAGE, TREATMENT = 8, 20  # mean minutes
DAYS, OPEN = 120, 600  # minutes from 8:00, in which a patient comes every quarter of an hour
SHIFTS = (0, np.inf), (0, 300)  # of the two doctors


def one_day(rng: np.random.Generator) -> list[tuple[float, float]]:
    nurse, doctors, visits = 0.0, [float(start) for start, _ in SHIFTS], []
    for arrived in np.sort(rng.uniform(0, OPEN, rng.poisson(OPEN / 15))):
        nurse = max(nurse, arrived) + rng.exponential(TRIAGE)
        starts = [max(free, nurse) for free in doctors]
        start, k = min((each, k) for k, each in enumerate(starts) if each < SHIFTS[k][1])
        doctors[k] = start + rng.exponential(TREATMENT)
        visits.append((arrived, doctors[k]))
    return visits


generator = np.random.default_rng(0)
rows = [
    [(day + pandas.Timedelta(minutes=each)).round("s") for each in visit]
    for day in pandas.bdate_range("2025-01-06 08:00", periods=DAYS, normalize=False)
    for visit in one_day(generator)
]
pandas.DataFrame(rows, columns=["arrived", "left"]).to_csv("visits.csv", index_label="visit")
