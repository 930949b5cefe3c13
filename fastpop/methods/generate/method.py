"""The preparation of generate."""

from functools import partial

from fastpop.errors import Findings, InputError, require_between
from fastpop.methods.generate.arguments import Arguments
from fastpop.methods.generate.building import FamilyBuilder
from fastpop.methods.generate.by_age import AgeTable
from fastpop.methods.generate.by_type import TypeTable
from fastpop.methods.generate.census import Census, PyramidOptions
from fastpop.methods.generate.generation import Generation, Generations
from fastpop.methods.generate.kinship import read_shapes
from fastpop.methods.generate.loading import BY_AGE, Tables, read_attributes_and_checks, read_tables
from fastpop.methods.generate.planning import CoupleOptions, Planner
from fastpop.methods.generate.sizing import Sizer
from fastpop.tables.inputs import Inputs
from fastpop.tables.labels.sexes import code_of_women


def prepare(given: Arguments, inputs: Inputs) -> Generations:
    norms = given.norms()
    require_between(0.0, 1.0, male_heads=given.male_heads, opposite_sex=given.opposite_sex)
    tables = read_tables(given, inputs)
    options = PyramidOptions(given.male, given.max_age, tables.detail.get("ages"))
    take_census = partial(Census, tables.zones, tables.given, options)
    census = take_census(seed=0)  # each population rounds its own; this one is for the checks
    census.compare_totals(inputs.findings)
    _check_options(given, tables, census, inputs.findings)
    if census.sex_labels is not None:
        norms = norms._replace(woman=0 if census.sexes == 2 else code_of_women(census.sex_labels, None, ""))
    attributes, checks = read_attributes_and_checks(given, inputs, census)
    gaps, births = read_shapes(tables.given.get("partner_gaps"), tables.given.get("births"))
    couples = CoupleOptions(_male_heads(given, tables, inputs.findings), given.opposite_sex, gaps.mean())
    named = [(key, key, counts) for key, counts in tables.given.items()]
    named += [(f"{key} (detail)", key, counts) for key, counts in tables.detail.items()]

    def make_job(census: Census, findings: Findings) -> Generation:
        census.sharpen(attributes.values())
        by_age = {name: AgeTable(name, key, counts, census, findings) for name, key, counts in named if key in BY_AGE}
        by_type = {name: TypeTable(name, counts, census, findings) for name, key, counts in named if key == "types"}
        planner = Planner(census, list(by_age.values()), list(by_type.values()), couples, norms.min_head_age)
        sizer = Sizer(census, by_type.get("types"), by_age.get("heads"), tables.detail.get("sizes"))
        return Generation(FamilyBuilder(planner, gaps, births, norms, given.refine), sizer, attributes, checks)

    make_job(census, inputs.findings)
    return Generations(lambda seed: make_job(take_census(seed), Findings()), census.zones)


def _check_options(given: Arguments, tables: Tables, census: Census, findings: Findings) -> None:
    if given.male is not None and census.sex_labels is None:
        findings.warn(f"male is not used, since {census.pyramid.name} has no column 'sex'", "Remove it.")
    if given.male_heads is not None and census.sexes < 2:
        raise InputError(f"male_heads needs two sexes in a sex column of {census.pyramid.name}.")
    unused = ["types"] if "types" in tables.given else []
    unused += [f"detail.{key}" for key in ("types", *BY_AGE) if key in tables.detail]
    for key in BY_AGE:
        columns = tables.given[key].columns if key in tables.given else []
        unused += [f"the {name} in {key}" for name in ("sex", "size") if name in columns]
    if unused and not given.refine:
        findings.warn(f"The paper's algorithm does not aim at {', '.join(unused)}", "The default, refine = true, does.")


def _male_heads(given: Arguments, tables: Tables, findings: Findings) -> float | None:
    heads = tables.given.get("heads")
    if given.male_heads is None or not given.refine or heads is None or "sex" not in heads.columns:
        return given.male_heads
    findings.warn(f"male_heads is not used, since {heads.name} has the sexes", "Remove one of the two.")
    return None
