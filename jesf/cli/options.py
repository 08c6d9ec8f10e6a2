"""The command line's grammar."""

import argparse
from typing import Any, NoReturn

import jesf
from jesf.cli.report import MODELS as REPORTED
from jesf.core.vecchia import LOCAL_KERNELS
from jesf.families import FAMILIES
from jesf.families.transforms import TRANSFORMS
from jesf.spec import MODELS

BASIS = ("n_vectors", "kernel", "kernel_range", "basis_method", "knots", "seed", "anisotropy")
# The arguments that flags give as they are. Each model takes those of its signature.
OF_MODELS = (
    *("family", "weights", "offset", "library_size", "cov_type", "spatial_test", "lonlat"),
    *("coords", "intercept", "missing", "precision", "devices", "progress"),
    *("method", "variance", "transform", "groups", "site_effects", "smooth", "time"),
    *("samples", "replicates", "factors"),
    *("varying", "center_varying", "varying_select", "local", "n_neighbors", "local_kernel"),
    *("select", "criterion", "min_correlation", "max_vif", "quantiles", "n_boot"),
    *("neighbors", "center_lag"),
)
OF_TEST = (
    *("family", "weights", "offset", "library_size", "by", "lonlat", "coords", "missing"),
    *("samples", "devices", "progress"),
)
PREDICTION = (
    *("coords", "se", "level", "scale", "interval", "widen", "weights", "offset"),
    *("groups", "samples", "replicates", "time"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: {message} (see {self.prog} --help)\n")


class _Anisotropy(argparse.Action):
    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        values: Any,
        option_string: str | None = None,
    ) -> None:
        try:
            is_word = values == ["estimate"]
            namespace.anisotropy = values[0] if is_word else tuple(map(float, values))
        except ValueError:
            parser.error("--anisotropy takes a ratio and an angle, or estimate")


def _add_file_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading FILE, where it does not show").add_argument
    add("--encoding", help="such as cp1250")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, . or ,")
    add("--na", nargs="+", default=[], metavar="TEXT", help="more spellings of missing, as -999")
    add("--sheet", help="the sheet of a workbook, or the layer of a GeoPackage")


def _add_table(parser: argparse.ArgumentParser, formula_is_optional: bool) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="CSV, TSV, gzip, Parquet, xlsx, GeoPackage, GeoJSON, shp")
    example = 'such as "log(price) ~ age"; with --responses, "~ age"'
    optional: dict[str, Any] = {"nargs": "?", "default": "~ 1"} if formula_is_optional else {}
    add("formula", metavar="FORMULA", help=example, **optional)
    add("--coords", nargs="+", metavar="COLUMN", help="by default the file's geometry")
    add("--lonlat", action=argparse.BooleanOptionalAction, help="coords are degrees")
    add("--responses", nargs="+", metavar="PATTERN", help="many responses, such as 'gene_*'")


def _add_basis(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the basis").add_argument
    add("--n-vectors", type=int, metavar="L")
    add("--kernel", choices=["exponential", "gaussian", "spherical"])
    add("--kernel-range", type=float, metavar="R")
    add("--anisotropy", nargs="+", action=_Anisotropy, metavar="A", help="RATIO ANGLE, or estimate")
    add("--basis-method", choices=["auto", "exact", "nystrom"])
    add("--knots", metavar="FILE", help="for nystrom, with the columns of --coords or geometry")
    add("--seed", type=int, help="of k-means, and of any bootstrap")
    add("--basis", metavar="SAVED", help="use a saved basis, or that of a saved fit")


def _add_shared(group: "argparse._ArgumentGroup") -> None:
    add = group.add_argument
    add("--family", choices=FAMILIES)
    add("--weights", metavar="COLUMN")
    add("--offset", metavar="COLUMN", help="or an expression, such as 'log(total)'")
    add("--library-size", action=argparse.BooleanOptionalAction, help="offset by rows' totals")
    add("--missing", choices=["drop", "raise"])
    add("--devices", help="all, cpu, gpu or tpu")
    add("--progress", action=argparse.BooleanOptionalAction, help="by default in a terminal")


def _add_test(parser: argparse.ArgumentParser) -> None:
    _add_table(parser, formula_is_optional=True)
    parser.add_argument("--by", metavar="COLUMN", help="test within each level")
    parser.add_argument("--samples", metavar="COLUMN", help="slides with coords of their own")
    parser.add_argument("--out", metavar="FILE", help=".csv, .tsv or .parquet; or CSV is printed")
    _add_basis(parser)
    _add_shared(parser.add_argument_group("the model without space"))
    _add_file_options(parser)


def _add_fit(parser: argparse.ArgumentParser) -> None:
    _add_table(parser, formula_is_optional=False)
    add = parser.add_argument
    add("--model", choices=MODELS, default="resf")
    add("--out", metavar="FOLDER", help="write fit.jesf there, and each table as CSV")
    add("--json", action="store_true", help="print the tables as JSON, not the summary")
    add("--correlations", action="store_true", help="add a table of the fields' correlations")
    _add_basis(parser)

    group = parser.add_argument_group("most models")
    _add_shared(group)
    add = group.add_argument
    add("--cov-type", choices=["nonrobust", "robust"], help="robust allows for uneven noise")
    add("--spatial-test", choices=["robust", "gaussian"])
    add("--no-intercept", dest="intercept", action="store_false", default=None)
    add("--precision", choices=["float64", "float32"])

    add = parser.add_argument_group("--model resf, and some of them others").add_argument
    add("--method", choices=["reml", "ml"])
    add("--variance", choices=["paper", "reml"])
    add("--transform", choices=TRANSFORMS, help="fit an estimated power of y")
    add("--groups", nargs="+", metavar="COLUMN", help="random intercepts; A/B nests B in A")
    add("--samples", metavar="COLUMN", help="slides or islands, each with a map of its own")
    add("--replicates", metavar="COLUMN", help="years on one map, each with a field of its own")
    add("--site-effects", action="store_true", default=None, help="for repeated visits to sites")
    add("--varying", nargs="+", metavar="TERM", help="coefficients that vary over space")
    add("--center-varying", action=argparse.BooleanOptionalAction, help="about their means")
    add("--varying-select", choices=["bic"], help="let only those vary that lower it")
    add("--smooth", nargs="+", metavar="TERM", help="terms that enter as penalised splines")
    add("--time", metavar="COLUMN", help="numbers, or dates as year-month-day")
    add("--factors", type=int, metavar="F", help="at most F fields that the responses share")
    add("--local", action="store_true", default=None, help="model dependence finer than the basis")
    add("--n-neighbors", type=int, metavar="M", help="of each row, with --local")
    add("--local-kernel", choices=LOCAL_KERNELS)

    add = parser.add_argument_group("--model esf").add_argument
    add("--select", choices=["all", "correlation", "stepwise", "lasso"])
    add("--criterion", choices=["adj_r2", "aic", "bic"])
    add("--min-correlation", type=float, metavar="R")
    add("--max-vif", type=float, metavar="VIF")

    add = parser.add_argument_group("--model quantile_resf").add_argument
    add("--quantiles", nargs="+", type=float, metavar="LEVEL", help="by default the deciles")
    add("--n-boot", type=int, metavar="B")

    add = parser.add_argument_group("--model spatial_error or spatial_lag").add_argument
    add("--neighbors", metavar="FILE", help=".npz, .mtx or .gal, or a saved fit of these models")
    add("--center-lag", action=argparse.BooleanOptionalAction, help="about the covariates' means")
    _add_file_options(parser)


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("model", metavar="MODEL", help="a saved fit, or the folder that fit --out wrote")
    add("file", metavar="FILE", help="the new rows")
    add("--coords", nargs="+", metavar="COLUMN", help="by default the fit's")
    add("--se", action="store_true", help="add a standard error")
    add("--level", type=float, metavar="P", help="add limits, in place of --se")
    add("--scale", choices=["response", "link"], help="link gives the linear predictor")
    add("--interval", choices=["observation", "mean"], help="what --se or --level is of")
    add("--no-widen", dest="widen", action="store_false", default=None, help="--se far from data")
    add("--weights", metavar="COLUMN", help="of the new observations, for --se; by default one")
    add("--offset", metavar="COLUMN", help="by default the fit's")
    add("--groups", nargs="+", metavar="COLUMN", help="in the fit's order; by default its own")
    add("--samples", metavar="COLUMN", help="by default the fit's")
    add("--replicates", metavar="COLUMN", help="by default the fit's")
    add("--time", metavar="COLUMN", help="by default the fit's")
    add("--out", metavar="FILE", help=".csv, .tsv or .parquet; by default CSV is printed")
    _add_file_options(parser)


def _add_report(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", metavar="FILE", help="also write the report there, as Markdown")
    add("--devices", help="all, cpu, gpu or tpu; by default JAX's first device")
    add("--precision", choices=["float64", "float32"])
    add("--models", nargs="+", choices=REPORTED, default=REPORTED, metavar="M", help="%(choices)s")
    add("--n-rows", type=int, default=20_000, metavar="N", help="by default %(default)s")
    add("--n-responses", type=int, default=16, metavar="R", help="by default %(default)s")
    add("--n-vectors", type=int, default=200, metavar="L", help="by default %(default)s")


def make_parser() -> argparse.ArgumentParser:
    # An abbreviated flag would stop working when a later release adds a similar one.
    parser = _Parser(prog="jesf", description=jesf.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=f"jesf {jesf.__version__}")
    add = parser.add_subparsers(dest="command", required=True).add_parser
    _add_fit(add("fit", help="fit a model to a file", allow_abbrev=False))
    _add_test(add("test", help="test which responses of a file are spatial", allow_abbrev=False))
    _add_predict(add("predict", help="add a saved fit's predictions to a file", allow_abbrev=False))
    add("info", help="print versions, devices and precision")
    _add_report(add("report", help="check and time each model on a device", allow_abbrev=False))
    return parser
