"""Checking that each stage of a chain gets what it needs."""

from collections.abc import Mapping, Sequence

from sipmreco._errors import SettingsError
from sipmreco._hooks.stage import stages_that_give
from sipmreco.plugin import Field, Stage

CHANNEL = Field("channel", "", "The channel, where entries hold several or name theirs", "int64")
FLAGS = Field("flags", "bits", "0 means that the count can be trusted", "uint32")
_ENTRY = Field("entry", "", "The entry within its input", "int64")
INPUT_FIELDS = (
    Field(
        "samples",
        "counts",
        "As recorded, with missing ones bridged and the fixed pattern removed",
        per_sample=True,
    ),
    Field("missing", "", "No signal: the fit leaves these samples out", "bool", per_sample=True),
    Field("n_missing", "samples", "How many they are", "int64"),
    Field("range_start", "samples", "`input.sample_range` keeps those from here", "int64"),
    Field("range_stop", "samples", "It leaves out those from here on", "int64"),
    Field("filler", "counts", "The value of undeclared zero suppression, or NaN"),
    Field("polarity", "", "1 or -1"),
    Field("volts_per_count", "V", "The scale"),
    Field("quantum", "counts", "The step between the digitizer's values"),
    Field("rail", "counts", "The value at which the pulse clips, or NaN"),
    Field("roughness", "counts", "The white part of the noise, from the calmest samples"),
    Field("spoilt_start", "samples", "`CLIPPED` or `BAD_SAMPLES` apply from here", "int64"),
    Field("spoilt_stop", "samples", "They do not apply from here on", "int64"),
    _ENTRY,
    CHANNEL,
    FLAGS,
)
"""What the first stage gets."""
CHARGE_INPUT_FIELDS = (
    Field("n_pe", "p.e.", "Released charge, uncorrected"),
    Field("n_pe_err", "p.e.", "From `input.charge_noise`", stored=False),
)
"""What it gets of a bare charge, beside `entry`, `channel` and `flags`."""
OPTIONAL_INPUT_FIELDS = (
    Field("n_at_rails", "samples", "Those at either rail", "int64"),
    Field("n_replaced", "samples", "Those that were recorded, but are no signal", "int64"),
    Field("recorded_ns", "ns", "The input's times, if it has any, after the first", per="recorded"),
    Field("recorded_samples", "counts", "`samples` at those times", per="recorded"),
)
"""It gets these too if any stage needs them."""


def completed_chain(
    names: Sequence[str], stages: Mapping[str, type[Stage]], asked_for: Sequence[str]
) -> list[str]:
    """The chain, with each stage that fills in a field which is asked for and not given."""
    chain = list(names)
    for name, stage in stages.items():
        lacking = set(asked_for) - _fields_after(chain, stages)
        if stage.fills_in and lacking.intersection(field.name for field in stage.gives):
            for place in range(len(chain) + 1):
                if _fields_after(chain[:place], stages).issuperset(stage.needs):
                    chain.insert(place, name)
                    break
    return chain


def _fields_after(names: Sequence[str], stages: Mapping[str, type[Stage]]) -> set[str]:
    given = [field for name in names for field in stages[name].gives]
    return {field.name for field in (*INPUT_FIELDS, *OPTIONAL_INPUT_FIELDS, *given)}


def check_chain(
    names: Sequence[str],
    stages: Mapping[str, type[Stage]],
    asked_for: Sequence[str],
    takes_charges: bool = False,
) -> None:
    """Refuse a chain in which a field is missing or an output branch is given twice."""
    inputs = (*CHARGE_INPUT_FIELDS, _ENTRY, CHANNEL, FLAGS) if takes_charges else INPUT_FIELDS
    given = {field.name for field in inputs}
    given |= set() if takes_charges else {field.name for field in OPTIONAL_INPUT_FIELDS}
    stored = {"channel": "sipmreco"}
    for name in names:
        if names.count(name) > 1:
            raise SettingsError(f"reco.stages lists '{name}' twice")
        for need in stages[name].needs:
            if need not in given:
                givers = stages_that_give(stages, need)
                hint = f"put '{givers[0]}' before it" if givers else "no installed stage gives it"
                hint = "a bare charge does not have it" if takes_charges else hint
                raise SettingsError(f"reco.stages: '{name}' needs the field '{need}'; {hint}")
        for field in stages[name].gives:
            if field.name in stored and field.name not in stages[name].needs:
                raise SettingsError(
                    f"reco.stages: both '{stored[field.name]}' and '{name}' give '{field.name}'"
                )
            given.add(field.name)
            is_on = not field.per or any(other.startswith(field.per) for other in asked_for)
            stored |= {field.name: name} if field.stored and is_on else {}
    for field_name in asked_for:
        if field_name not in given:
            raise SettingsError(f"reco.stages: no stage gives '{field_name}', which was asked for")
