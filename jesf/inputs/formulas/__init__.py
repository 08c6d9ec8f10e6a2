"""Step 3: formulas, with levels and transforms frozen at the fit.

formulaic expands the algebra of terms and codes the factors. The Python inside a factor is read
and evaluated here, so that one parser decides what it means.
"""

from jesf.inputs.formulas.coding import coding_of, find_factor
from jesf.inputs.formulas.expressions import evaluate_expression, parse_expression
from jesf.inputs.formulas.left import responses, responses_present
from jesf.inputs.formulas.matrix import apply, categories, evaluate, present
from jesf.inputs.formulas.naming import columns_named
from jesf.inputs.formulas.parsing import mentioned, parse
from jesf.inputs.formulas.side import Side, dated_columns, declared_factors, levels_by_column

__all__ = [
    "Side",
    "apply",
    "categories",
    "coding_of",
    "columns_named",
    "dated_columns",
    "declared_factors",
    "evaluate",
    "evaluate_expression",
    "find_factor",
    "levels_by_column",
    "mentioned",
    "parse",
    "parse_expression",
    "present",
    "responses",
    "responses_present",
]
