"""Run the paper's experiments. Finished parts are kept, so a second run resumes the first."""

import argparse
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.common import OUTPUT, remembered
from benchmarks.paper import experiments, report, timing


class Plan(NamedTuple):
    # Section 5 has site_sets × x_draws × per_x replications of each case.
    n: int = 5000
    table: tuple = (50, 100, 200)
    site_sets: int = 10
    x_draws: int = 4
    per_x: int = 5
    # The rest has large_site_sets × per_large_x, of which `tested` a set get Moran's test.
    ns: tuple = (5000, 10_000, 20_000, 40_000, 80_000)
    appendix_ns: tuple = (5000, 20_000)
    sizes: tuple = (50, 100, 200, 400, 600)
    true_size: int = 1000
    large_site_sets: int = 4
    per_large_x: int = 8
    tested: int = 1
    grid_sides: tuple = (20, 40, 80, 500)


QUICK = Plan(300, (18, 24, 30), 2, 1, 2, (300,), (300,), (30,), 30, 1, 6, 1, (10,))


def run(plan, folder):
    def collect(name, function, *argument_sets):
        paths = [folder / f"{name}-{'-'.join(map(str, own))}.csv" for own in argument_sets]
        parts = [partial(function, *own) for own in argument_sets]
        return pd.concat(map(remembered, paths, parts), ignore_index=True)

    large, sets = partial(experiments.larger_samples, plan), range(plan.large_site_sets)
    appendix = [(n, number) for number in sets for n in plan.appendix_ns]
    return {
        "section_5": collect(
            "section5", partial(experiments.section_5, plan), *zip(range(plan.site_sets))
        ),
        "section_6": collect("section6", large, *[(n, number) for number in sets for n in plan.ns]),
        "kernels": collect(
            "kernels",
            partial(large, cases=[(1, 1)]),
            *[(*own, kernel) for own in appendix for kernel in ("gaussian", "spherical")],
        ),
        "alphas": collect("alphas", partial(large, cases=[(1, 0.5), (1, 2)]), *appendix),
        "grids": collect(
            "grid", partial(experiments.captured_shares, sizes=plan.sizes), *zip(plan.grid_sides)
        ),
        "times": remembered(folder / "times.csv", partial(timing.fit_times, plan)),
    }


def main(arguments=None):
    parser = argparse.ArgumentParser(prog="python -m benchmarks.paper", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to check that it runs")
    parser.add_argument("--out", type=Path, default=OUTPUT)
    options = parser.parse_args(arguments)
    folder = options.out / ("paper-quick" if options.quick else "paper")
    plan = QUICK if options.quick else Plan()
    report.write(run(plan, folder), plan, folder)
    print("Tables and figures are in", folder)


if __name__ == "__main__":
    main()
