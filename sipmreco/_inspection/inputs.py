"""The report on one input, of any source."""

from sipmreco._hooks.settings_base import Tables
from sipmreco._inspection.report import Report, remarks
from sipmreco._inspection.results import is_output
from sipmreco._inspection.root_file import describe_root
from sipmreco._inspection.traces import look_at
from sipmreco._io.reco_file import read_sections
from sipmreco._io.root.input_keys import RootSettings
from sipmreco._io.urls import redact
from sipmreco._settings.sources import source_for


def inspect_input(path: str, tables: Tables) -> str:
    """What the input holds, and the settings to start from, which include the user's own."""
    kind, settings = source_for(path, tables)
    report = Report(settings=settings.model_dump(exclude_unset=True, exclude_none=True))
    if isinstance(settings, RootSettings):
        if is_output(path):
            return _describe_output(path)
        describe_root(path, settings, report)
        return report.text()
    with kind(path, settings) as source:
        report.lines.append(f"{redact(path)}: {source.n_entries} entries")
        looks = look_at(source)
        report.add_channels(looks, " " * 4)
        report.settings = source.stored_settings().get("input", {}) | report.settings
        report.suggest_from(list(looks.items()))
    return report.text()


def _describe_output(path: str) -> str:
    rows = [section.row for section in read_sections(path)]
    lines = [f"{redact(path)}: an output of `sipmreco reco`, made from"]
    for row in rows:
        entries = f"{row.size} entries from entry {row.entry_start}"
        lines.append(f"    {row.input}: {'skipped' if row.skipped else entries}")
    width = max(len(column.name) for column in rows[0].layout)
    lines += ["", f"TTree reco: {sum(row.size for row in rows)} entries"]
    lines += [f"    {column.name:{width}}  {column.description}" for column in rows[0].layout]
    lines += ["", "Its settings, with all that was learnt from this run (reco.settled):"]
    return remarks(lines) + rows[0].settings
