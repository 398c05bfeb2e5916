"""The HTML page. Its template escapes all text, and the page may load nothing and run nothing."""

import itertools
import tomllib
from collections import Counter
from collections.abc import Iterator, Sequence
from importlib import metadata, resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import numpy as np

from sipmreco._io.urls import public_name
from sipmreco._messages import for_command_line
from sipmreco._production.summary import shapes_of
from sipmreco._report import charts
from sipmreco._report.channel_sums import ratio
from sipmreco._report.findings import Finding, FlagText, describe_flag, percent, rounded
from sipmreco._report.maps import KIND_COLOURS, Floor, channel_maps, correction_maps, relative_light
from sipmreco._report.reading import Reading
from sipmreco._report.verdict import Report

FORMAT_VERSION = 1
_MOST_INPUTS = 200
_MOST_VALUE_CHARACTERS = 60
_MAIN_TABLES = ("input", "sipm", "readout", "light", "energy", "sums", "gates")


class FlagRow(NamedTuple):
    """A line of the table of flags."""

    flag: FlagText
    n_waveforms: int
    share: str
    n_channels: int


def write_page(path: Path, reading: Reading, report: Report) -> None:
    """Draw everything, and write the page to `path`."""
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["sentence"] = _sentence
    environment.filters["thousands"] = "{:,}".format
    text = resources.files("sipmreco._report").joinpath("page.html").read_text("utf-8")
    pieces = environment.from_string(text).generate(_values(reading, report))
    # A file's name need not be valid Unicode.
    with path.open("w", encoding="utf-8", errors="replace") as file:
        file.writelines(pieces)


def _values(reading: Reading, report: Report) -> dict[str, Any]:
    floor = Floor(reading.positions)
    summary = reading.summary
    stretches = reading.contents.stretches
    n_above = reading.corrections.n_above
    by_remedy = itertools.groupby(report.findings, lambda finding: finding.remedy)
    return {
        "format_version": FORMAT_VERSION,
        "version": metadata.version("sipmreco"),
        "outputs": [public_name(path) for path in reading.paths],
        "report": report,
        "summary": summary,
        "flagged_share": percent(summary.n_flagged / summary.n_waveforms),
        "n_channels": len(reading.channels),
        "n_runs": len(reading.contents.runs),
        "kind_colours": KIND_COLOURS,
        "kind_counts": Counter(finding.kind for finding in report.findings),
        "findings_by_remedy": [(remedy, list(group)) for remedy, group in by_remedy],
        "floor": floor,
        "maps": channel_maps(reading, floor, report.findings),
        "channel_headings": list(_channel_columns(reading)),
        "channel_rows": _channel_rows(reading, report.findings),
        "spectra": charts.spectrum_charts(reading),
        "spectra_left_out": sorted(reading.spectra.left_out),
        "flag_rows": list(_flag_rows(reading)),
        "is_corrected": reading.is_corrected,
        "shapes": shapes_of(summary),
        "corrections": charts.correction_charts(reading),
        "correction_maps": correction_maps(reading, floor),
        "corrected_shares": {
            limit: percent(n / summary.n_waveforms) for limit, n in n_above.items()
        },
        "stability": charts.stability_charts(reading),
        "inputs": [(public_name(one.path), one) for one in stretches[:_MOST_INPUTS]],
        "n_inputs_left_out": max(0, len(stretches) - _MOST_INPUTS),
        "main_settings": _main_settings(reading.settings[0].text),
        "settings": reading.settings,
        "has_more_settings": reading.has_more_settings,
    }


def _sentence(message: str) -> str:
    """A message of the terminal, with a capital and a full stop."""
    text = str(for_command_line(message))
    return text[:1].upper() + text[1:].removesuffix(".") + "."


def _channel_columns(reading: Reading) -> dict[str, list[str]]:
    sums = reading.sums
    columns = {
        "x (mm)": reading.positions[:, 0],
        "y (mm)": reading.positions[:, 1],
        "Waveforms": sums.n_waveforms,
        f"Mean light ({reading.light_unit})": sums.light,
        "Light over expected": relative_light(reading),
        "Noise (counts)": sums.noise,
        "Pedestal (counts)": ratio(sums.pedestal, sums.n_counted),
        "Flagged (%)": 100 * ratio(sums.n_flagged, sums.n_waveforms),
        "Photons for each p.e.": sums.correction * (1 if reading.is_corrected else np.nan),
    }
    exact = ("x (mm)", "y (mm)", "Waveforms", "Pedestal (counts)")
    return {
        heading: [_cell(value, heading in exact) for value in values]
        for heading, values in columns.items()
        if not np.isnan(values).all()
    }


def _cell(value: float, is_exact: bool) -> str:
    if np.isnan(value):
        return ""
    if not is_exact:
        return rounded(value)
    return f"{value:,.0f}" if value % 1 == 0 else f"{value:,.5g}"


def _channel_rows(reading: Reading, findings: Sequence[Finding]) -> Iterator[tuple[str, ...]]:
    kinds: dict[int, list[str]] = {}
    for finding in findings:
        kinds.setdefault(finding.channel, []).append(finding.kind)
    numbers = reading.channels.tolist()
    faults = [", ".join(kinds.get(number, ())) for number in numbers]
    return zip(map(str, numbers), *_channel_columns(reading).values(), faults, strict=True)


def _flag_rows(reading: Reading) -> Iterator[FlagRow]:
    n_with_flag = reading.sums.n_with_flag
    totals = n_with_flag.sum(axis=0)
    for bit in np.argsort(-totals, kind="stable")[: np.count_nonzero(totals)]:
        share = percent(totals[bit] / reading.summary.n_waveforms)
        n_channels = int(np.count_nonzero(n_with_flag[:, bit]))
        yield FlagRow(describe_flag(int(bit)), int(totals[bit]), share, n_channels)


def _main_settings(text: str) -> dict[str, dict[str, str]]:
    """The tables that describe the set-up, with long values cut short."""
    tables = tomllib.loads(text)
    return {
        name: {key: _short(value) for key, value in tables[name].items() if value not in ({}, [])}
        for name in _MAIN_TABLES
        if tables.get(name)
    }


def _short(value: Any) -> str:
    text = _in_words(value)
    is_long = len(text) > _MOST_VALUE_CHARACTERS
    return text[:_MOST_VALUE_CHARACTERS] + " ..." if is_long else text


def _in_words(value: Any) -> str:
    match value:
        case bool():
            return str(value).lower()
        case float():
            return f"{value:.6g}"
        case list():
            return f"[{', '.join(map(_in_words, value))}]"
        case dict():
            return ", ".join(f"{key} = {_in_words(item)}" for key, item in value.items())
    return str(value)
