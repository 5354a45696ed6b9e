"""Margins for counts of random successes. Another vector set rounds differently, and so may draw a
new sample in effect: a test must hold for nearly every sample, not just for one."""

from scipy import stats

FALSE_ALARMS = 0.002  # the share of samples for which a correct program fails one assertion


def plausible(count, runs, chance):
    return stats.binomtest(count, runs, chance).pvalue > FALSE_ALARMS


def at_least(count, runs, chance):
    return stats.binomtest(count, runs, chance, alternative="less").pvalue > FALSE_ALARMS


def covered(study):
    return round(study.coverage * study.runs), study.runs
