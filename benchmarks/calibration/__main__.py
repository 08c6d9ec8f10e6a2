"""Error rates and coverage, by simulation."""

import warnings

import jesf
from benchmarks.calibration import alarms, intervals, significance, terms
from benchmarks.common import run_parts

if __name__ == "__main__":
    warnings.simplefilter("ignore", jesf.JesfWarning)  # the parts that count them record them
    parts = (*significance.PARTS, *intervals.PARTS, *terms.PARTS, *alarms.PARTS)
    run_parts("calibration", __doc__, {part.__name__: part for part in parts})
