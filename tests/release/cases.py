"""The recorded cases of each release."""

from tests.release import cases_0_1, cases_0_2

RELEASES = {"0.1.0": cases_0_1.CASES, "0.2.0": cases_0_2.CASES}
