"""The calibration's core, in reading order.

- `space`: the coordinates that a fit works in;
- `sums` and `scores`: the kernel score of some draws against the data;
- `runs`: the table of runs that were made;
- `observed` and `problem`: the model beside the data, with the budget and any failed draws;
- `design`: where to simulate next;
- `surface`: a statistic's mean as a function of the parameters;
- `moments` and `sandwich`: what is zero at a minimum, and the covariance that follows from it;
- `solve`: from one design to one `minimum`, in waves;
- `starts`, `search` and `ranking`: over starts, basins and whole values;
- `region`: the confidence set.
"""
