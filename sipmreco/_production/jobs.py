"""A job folder: a run cut into parts that a batch system computes one by one."""

import json
import logging
import math
import tomllib
from collections.abc import Sequence
from dataclasses import asdict, replace
from importlib import metadata
from itertools import accumulate
from pathlib import Path
from typing import Any

from sipmreco._chain.conditioned import make_chain
from sipmreco._errors import InputError, SettingsError
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.columns import Column
from sipmreco._io.http import expect_token_demands, servers_wanting_a_token
from sipmreco._io.inputs import expand_inputs
from sipmreco._io.output import check_output, whole_file, writing
from sipmreco._io.urls import is_url, public_name
from sipmreco._messages import Argument, Message
from sipmreco._physics import kernel_cache
from sipmreco._production.disk_request import scratch_mb
from sipmreco._production.execution import Execution, execute, verify
from sipmreco._production.package_versions import check_packages
from sipmreco._production.plan import Plan, Span, digest, make_plan
from sipmreco._production.precompiling import write_kernels
from sipmreco._production.submission import (
    KERNELS,
    MANIFEST,
    PARTS,
    SETTINGS,
    BatchSystem,
    Requests,
    last_error,
    part_label,
    write_for_htcondor,
    write_for_slurm,
)
from sipmreco._production.summary import Summary
from sipmreco._settings.conditions.conditioned_config import make_config

FORMAT_VERSION = 1
_MOST_PARTS = 100_000
_EARLIER_RELEASES = ("0.1.0",)
"""This release finishes their job folders. Any other version is a node that was set up wrongly."""

_log = logging.getLogger("sipmreco")


class JobFolder:
    """A folder that `prepare_jobs` has written."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            manifest = json.loads((path / MANIFEST).read_bytes())
            version = manifest["format_version"]
            if version > FORMAT_VERSION:
                raise InputError(
                    f"{path / MANIFEST}: has format version {version}, which needs a newer sipmreco"
                )
            settings = (path / SETTINGS).read_text("utf-8")
            self.system: BatchSystem = manifest["system"]
            self._requests = Requests(**manifest.get("requests", {}))
            self._token_servers = list(manifest.get("servers_wanting_a_token", []))
            self._disk_mb = int(manifest.get("disk_mb", 0))
            self.plans = _plans(manifest, settings)
            is_intact = manifest["run_id"] == _job_set_id(self.plans)
        except OSError as error:
            raise InputError(
                f"{path}: is not a job folder: {error.filename}: {error.strerror}"
            ) from None
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{path / MANIFEST}: is damaged: {error}") from None
        if not is_intact:
            raise SettingsError(
                f"{path}: {SETTINGS} or {MANIFEST} was edited, so that parts would differ;"
                " prepare a new folder instead"
            )

    def checked_part(self, number: int) -> int:
        """The number, if the folder has such a part."""
        if number not in range(len(self.plans)):
            raise SettingsError(
                f"{self.path}: has the parts 0 to {len(self.plans) - 1}, not {number!r}"
            )
        return int(number)

    def part_path(self, number: int) -> Path:
        """Where a part belongs."""
        return self.path / PARTS / f"part-{part_label(number)}.root"

    def unfinished(self) -> dict[int, str]:
        """The parts that are missing, damaged or not of this folder, each with the reason."""
        reasons = {}
        for plan in self.plans:
            path = self.part_path(plan.part)
            try:
                verify(plan, str(path))
            except InputError as error:
                reasons[plan.part] = Message(error) if path.exists() else self._missing(plan.part)
        return reasons

    def _missing(self, number: int) -> str:
        """Says that a part is missing, with the error of its last job if that is known."""
        reason = f"{self.part_path(number)}: is missing"
        error = last_error(self.path, number)
        return f"{reason}; its job said: {error}" if error else reason

    def describe_jobs(self, numbers: list[int], requests: Requests | None = None) -> str:
        """Write the submission for these parts. Returns the command that submits it."""
        requests = replace(self._requests, **_given(requests))
        if self.system == "slurm":
            return write_for_slurm(self.path, self.plans[0].run_id, numbers, requests)
        has_urls = any(is_url(span.path) for plan in self.plans for span in plan.spans)
        return write_for_htcondor(self.path, numbers, requests, has_urls, self._disk_mb)

    def run_part(self, number: int, output: str | None, how: Execution) -> Summary:
        """Compute one part, going on from what an earlier attempt has finished."""
        number = self.checked_part(number)
        plan = _for_this_release(self.plans[number])
        check_packages(plan.packages, "this machine")
        kernel_cache.offer_archive(self.path.absolute() / KERNELS)
        expect_token_demands(self._token_servers)
        how = replace(how, resume=True, overwrite=output is None)
        if output is None:
            output = str(self.part_path(number))
            with writing(output):
                (self.path / PARTS).mkdir(exist_ok=True)
        check_output(output, overwrite=True, inputs=[span.path for span in plan.spans])
        config = make_config(tomllib.loads(plan.settings))
        return execute(plan, config, make_chain(config), output, how)


def prepare_jobs(
    inputs: Sequence[str],
    path: Path,
    tables: Tables,
    *,
    system: BatchSystem,
    entries_per_job: int | None = None,
    n_parts: int | None = None,
    requests: Requests | None = None,
    kernels: bool = True,
) -> JobFolder:
    """Settle a run's settings, cut it into parts, and write the job folder `path`.

    By default each input is one part. With `kernels`, the compiled code goes into the folder.
    """
    if entries_per_job is not None and n_parts is not None:
        raise SettingsError(
            Message("give ", Argument("entries_per_job"), " or ", Argument("parts"), ", not both")
        )
    with writing(path):
        if path.exists() and (not path.is_dir() or any(path.iterdir())):
            raise SettingsError(f"{path}: exists already; a job folder must be new or empty")
    whole, config, chain = make_plan(expand_inputs(inputs), tables)
    for remark in config.remarks:
        _log.warning("warning: %s", remark)
    spans = [span.portable() for span in whole.spans]
    for span in spans:
        if span.skip_reason:
            _log.warning("skipped: %s", span.skip_reason)
    parts = _cut(spans, _part_ends(spans, entries_per_job, n_parts))
    manifest = {
        "format_version": FORMAT_VERSION,
        "run_id": _job_set_id([replace(whole, spans=part) for part in parts]),
        "system": system,
        "requests": _given(requests),
        "packages": whole.packages,
        "branches": [asdict(column) for column in whole.layout],
        "parts": [[asdict(span) for span in part] for part in parts],
    }
    if system == "htcondor":
        manifest["disk_mb"] = scratch_mb(parts, whole.layout, config, chain)
    if any(is_url(span.path) for span in spans):
        manifest["servers_wanting_a_token"] = servers_wanting_a_token()
    has_tokens = any(span.path != public_name(span.path) for span in spans)
    if has_tokens:
        _log.warning("warning: %s holds the URLs' tokens; only you may read it", path / MANIFEST)
    if system == "htcondor" and not all(is_url(span.path) for span in spans):
        _log.info("inputs are not transferred: the jobs must see them under the same paths")
    with writing(path):
        (path / PARTS).mkdir(parents=True)
        (path / SETTINGS).write_text(whole.settings, "utf-8")
    if kernels and kernel_cache.cache_folder():
        write_kernels(path / KERNELS, preset=config.reco.preset)
    with whole_file(path / MANIFEST) as partial:
        partial.touch(0o600 if has_tokens else 0o666)
        partial.write_text(json.dumps(manifest, indent=1))
    return JobFolder(path)


def _for_this_release(plan: Plan) -> Plan:
    """A part of an earlier release's folder, with the version that will compute it."""
    if plan.packages.get("sipmreco") not in _EARLIER_RELEASES:
        return plan
    return replace(plan, packages=plan.packages | {"sipmreco": metadata.version("sipmreco")})


def _given(requests: Requests | None) -> dict[str, int]:
    """The requests that the user has made, by name."""
    return {name: value for name, value in asdict(requests or Requests()).items() if value}


def _plans(manifest: dict[str, Any], settings: str) -> list[Plan]:
    """The plan of each part in a manifest."""
    layout = tuple(Column(**column) for column in manifest["branches"])
    return [
        Plan(
            settings=settings,
            packages=manifest["packages"],
            layout=layout,
            spans=tuple(Span(**span) for span in part),
            job_set=manifest["run_id"],
            part=number,
            n_parts=len(manifest["parts"]),
        )
        for number, part in enumerate(manifest["parts"])
    ]


def _job_set_id(plans: Sequence[Plan]) -> str:
    """The identity of a set of jobs.

    It covers the cuts, but not the paths, which users may mend when inputs move.
    """
    cuts = [[(span.uuid, span.start, span.stop) for span in plan.spans] for plan in plans]
    first_alone = replace(plans[0], job_set="")
    return digest([first_alone.run_id, cuts])


def _part_ends(
    spans: Sequence[Span], entries_per_job: int | None, n_parts: int | None
) -> list[int]:
    """Where each part ends, counted through all entries that are to be done."""
    ends = list(accumulate(span.size for span in spans))
    total = ends[-1]
    if entries_per_job is not None or n_parts is not None:
        count = min(n_parts, total) if n_parts else math.ceil(total / (entries_per_job or 1))
        if count > _MOST_PARTS:
            raise SettingsError(f"this would be {count} jobs; the limit is {_MOST_PARTS}")
        numbers = range(1, count + 1)
        if entries_per_job:
            ends = [min(number * entries_per_job, total) for number in numbers]
        else:
            ends = [number * total // count for number in numbers]
    return sorted(set(ends) - {0}) or [0]


def _cut(spans: Sequence[Span], ends: Sequence[int]) -> list[tuple[Span, ...]]:
    """Cut the spans into parts that stop at `ends`.

    An input without entries goes with a neighbour, so that `meta` still gets its row.
    """
    parts: list[list[Span]] = [[] for _ in ends]
    number = 0
    n_placed = 0
    for span in spans:
        if not span.size:
            parts[number].append(span)
        while span.size:
            if n_placed == ends[number]:
                number += 1
            room = ends[number] - n_placed
            piece = span.between(span.start, min(span.stop, span.start + room))
            parts[number].append(piece)
            n_placed += piece.size
            span = span.between(piece.stop, span.stop)
    return [tuple(part) for part in parts]
