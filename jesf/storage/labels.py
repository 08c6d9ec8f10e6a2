"""The records of a fit's labels, its formula and the standard form of X."""

from jesf.inputs.formulas.side import FormulaFactor, Side
from jesf.inputs.formulas.vetting import vet
from jesf.inputs.roles.covariates import Covariates, Standard
from jesf.inputs.roles.groups import Grouping
from jesf.inputs.rows import Labels, Library
from jesf.inputs.tables.grids import Stacking
from jesf.storage.fields import Fields, Record


def formula_record(side: Side) -> Record:
    vet(side)
    factors = [
        {
            "label": label,
            "code": factor.code,
            "states": [{"call": call, "learnt": state} for call, state in factor.states.items()],
            "levels": None if factor.levels is None else list(factor.levels),
        }
        for label, factor in side.factors.items()
    ]
    return {
        "terms": [list(term) for term in side.terms],
        "factors": factors,
        "scope": dict(side.scope),
        "names": list(side.names),
        "pooled": list(side.pooled),
    }


def _read_factor(fields: Fields) -> FormulaFactor:
    states = {state.count("call"): state.get("learnt", dict) for state in fields.records("states")}
    levels = fields.labels("levels") if fields.has("levels") else None
    return FormulaFactor(fields.get("code", str), states, levels)


def _read_formula(fields: Fields) -> Side:
    side = Side(
        terms=tuple(tuple(map(str, term)) for term in fields.get("terms", list)),
        factors={
            factor.get("label", str): _read_factor(factor) for factor in fields.records("factors")
        },
        scope=fields.get("scope", dict),
        names=fields.texts("names"),
        pooled=fields.texts("pooled"),
    )
    vet(side)
    return side


def labels_record(labels: Labels) -> Record:
    covariates = labels.covariates
    return {
        "responses": list(labels.responses),
        "parent": labels.parent,
        "flat": labels.flat,
        "covariates": list(covariates.labels),
        "covariates_named": covariates.named,
        "formula": covariates.formula and formula_record(covariates.formula),
        "coords": None if labels.coords is None else list(labels.coords),
        "offset": list(labels.offset) if isinstance(labels.offset, tuple) else labels.offset,
        "groups": [
            {"name": grouping.name, "levels": list(grouping.levels)} for grouping in labels.groups
        ],
        "named": list(labels.named),
        "time": labels.time,
        "dated": labels.dated,
        "clock": labels.clock,
        "stacking": labels.stacking
        and {"dims": list(labels.stacking.dims), "name": labels.stacking.name},
        "library": labels.library and labels.library._asdict(),
        "blocks": labels.blocks,
    }


def _name_or_presence(fields: Fields, name: str) -> str | bool:
    value = fields.value(name)
    return value if isinstance(value, str) else fields.get(name, bool)


def _read_offset(fields: Fields) -> str | tuple[str, ...] | bool:
    if not isinstance(fields.value("offset"), list):
        return _name_or_presence(fields, "offset")
    if len(fields.texts("offset")) != len(fields.labels("responses")):
        raise ValueError("the offsets do not match the responses")
    return fields.texts("offset")


def _read_stacking(fields: Fields) -> Stacking:
    stacking = fields.record("stacking")
    dims = stacking.labels("dims")
    sizes = {len(name) if isinstance(name, tuple) else 0 for name in fields.labels("responses")}
    if len(dims) > 1 and sizes - {len(dims)}:
        raise ValueError("the responses do not match their dimensions")
    return Stacking(dims, stacking.value("name"))


def _read_library(fields: Fields) -> Library:
    layer = fields.get("layer", str) if fields.has("layer") else None
    return Library(fields.get("is_covariate", bool), fields.count("n_responses"), layer)


def read_labels(fields: Fields) -> Labels:
    formula = _read_formula(fields.record("formula")) if fields.has("formula") else None
    return Labels(
        responses=fields.labels("responses"),
        parent=fields.value("parent"),
        flat=fields.get("flat", bool),
        covariates=Covariates(
            fields.labels("covariates"), fields.get("covariates_named", bool), formula
        ),
        coords=fields.labels("coords") if fields.has("coords") else None,
        offset=_read_offset(fields),
        groups=tuple(
            Grouping(g.value("name"), g.labels("levels")) for g in fields.records("groups")
        ),
        named=fields.texts("named"),
        time=_name_or_presence(fields, "time"),
        dated=fields.get("dated", bool),
        clock=fields.get("clock", str) if fields.has("clock") else None,
        stacking=_read_stacking(fields) if fields.has("stacking") else None,
        library=_read_library(fields.record("library")) if fields.has("library") else None,
        blocks=fields.get("blocks", str) if fields.has("blocks") else None,
    )


def standard_record(standard: Standard) -> Record:
    return {
        "shift": standard.shift,
        "whiten": standard.whiten,
        "constant": standard.constant,
        "to_terms": standard.to_terms,
        "ones": standard.ones,
    }


def read_standard(fields: Fields, n_columns: int, n_terms: int) -> Standard:
    return Standard(
        shift=fields.array("shift", n_columns),
        whiten=fields.array("whiten", n_columns, n_terms),
        constant=fields.array("constant", n_terms),
        to_terms=fields.array("to_terms", n_terms, n_terms),
        ones=fields.array("ones", n_terms),
    )
