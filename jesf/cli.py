"""Private: the `jesf` command."""

import argparse
import sys
from collections.abc import Sequence

import pandas as pd

import jesf


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="jesf", description=jesf.__doc__)
    fit = parser.add_subparsers(required=True).add_parser("fit", help="fit RE-ESF to a CSV file")
    fit.add_argument("file")
    fit.add_argument("formula")
    fit.add_argument("--coords", nargs="+", required=True)
    options = parser.parse_args(arguments)
    try:
        print(jesf.resf(options.formula, data=pd.read_csv(options.file), coords=options.coords))
    except (ValueError, TypeError, OSError) as error:
        print(f"jesf: {error}", file=sys.stderr)
        return 1
    return 0
