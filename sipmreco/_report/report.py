"""`sipmreco.report`: from outputs to the page."""

import os
from collections.abc import Callable, Iterable, Iterator, Set

from sipmreco._api.arguments import Name, file_names, tables_of
from sipmreco._api.messages import speaks_python
from sipmreco._errors import SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.inputs import expand_inputs
from sipmreco._io.output import whole_file
from sipmreco._io.urls import public_name
from sipmreco._messages import for_python
from sipmreco._report.constants import listed_channels
from sipmreco._report.page import write_page
from sipmreco._report.reading import Reading
from sipmreco._report.verdict import Report, give_verdict

__all__ = ["Report", "report", "write_report"]


@speaks_python
def report(
    outputs: Name | Iterable[Name],
    page: Name | None = None,
    *,
    channels: Name | None = None,
    overwrite: bool = False,
) -> Report:
    """Find the bad channels in outputs and write one page on them, as `sipmreco report` does.

    Args:
        outputs: One or several outputs of `reco`: files, URLs, patterns or `@lists`.
        page: The HTML file to write. Without it, nothing is drawn or written.
        channels: A channel table with the columns x and y. By default the positions are those in
            the outputs' settings.
        overwrite: Whether to replace an existing page.

    Returns:
        A `Report`, which lists what is wrong.
    """
    names = file_names(list(outputs) if isinstance(outputs, Iterator | Set) else outputs)
    if names is None:
        raise SettingsError(
            f"report takes the names of outputs, not a {type(outputs).__name__}; "
            "`sipmreco.reconstruct_files` writes one"
        )
    found = write_report(names, page, channels, overwrite, lambda done, total: None)
    remarks = [for_python(remark) for remark in found.remarks]
    return Report(found.findings, remarks, [for_python(gap) for gap in found.unchecked])


def write_report(
    names: list[str],
    page: Name | None,
    channels: Name | None,
    overwrite: bool,
    progress: Callable[[int, int], None],
) -> Report:
    """What the command and the function share. `progress` hears the entries done and in all."""
    paths = expand_inputs(names)
    channel_table = _read_channel_table(channels)
    if page is None:
        return give_verdict(Reading(paths, channel_table, progress))
    page = os.fspath(page)
    if not public_name(page).lower().endswith((".html", ".htm")):
        raise SettingsError(f"{public_name(page)}: a report's name ends in .html")
    with whole_file(page, overwrite=overwrite, inputs=paths) as partial:
        reading = Reading(paths, channel_table, progress)
        found = give_verdict(reading)
        write_page(partial, reading, found)
    return found


def _read_channel_table(name: Name | None) -> Tables:
    if name is None:
        return {}
    tables = tables_of({"channels.table": os.fspath(name)})
    if not listed_channels(tables):
        raise SettingsError(f"{name}: gives no positions; it needs the columns channel, x and y")
    return tables
