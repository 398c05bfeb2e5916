"""The folder in which a run keeps its finished work until the output is whole."""

import fcntl
import json
import logging
import os
import shutil
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from sipmreco._errors import InputError, SettingsError, TransientError
from sipmreco._io.output import DiskFullError, writing
from sipmreco._io.urls import is_url, public_name
from sipmreco._messages import Argument, Message
from sipmreco._production.journal import Journal, recover
from sipmreco._production.plan import Plan, Span, differing_settings, digest

FORMAT_VERSION = 1
_LOCK = "sipmreco.lock"
_STATE = "run.json"
_WORTH_KEEPING_S = 60
_LASTING_ERRORS = (InputError, SettingsError, DiskFullError)
_RESUME = Message(Argument("resume", True))

_log = logging.getLogger("sipmreco")


def journal_prefix(plan: Plan) -> str:
    """The start of the names of a plan's journals: a worker of an older run may still write."""
    return f"{plan.run_id}-{plan.part}-"


@contextmanager
def checkpoint(plan: Plan, output: str, *, resume: bool) -> Iterator[tuple[Path, list[Journal]]]:
    """Lock the folder of `output`, and give it with the journals that are finished already.

    The folder stays after a failure, unless the run was short and a mere retry would not help.
    """
    folder = _folder_for(output)
    began = time.monotonic()
    with writing(public_name(output)):
        lock = _lock(folder, output)
    with lock:
        finished = _finished(plan, folder) if resume else []
        try:
            if not finished:
                with writing(public_name(output)):
                    _empty(folder)
                    (folder / _STATE).write_text(json.dumps(_state(plan)))
            yield folder, finished
        except BaseException as error:
            was_short = not finished and time.monotonic() - began < _WORTH_KEEPING_S
            has_work = any(recover(path) for path in folder.glob(f"{journal_prefix(plan)}*"))
            if not has_work or (was_short and isinstance(error, _LASTING_ERRORS)):
                _remove(folder, lock)
            else:
                _log.info("finished work is kept in %s; %s goes on from there", folder, _RESUME)
            raise
        _remove(folder, lock)


def remaining(spans: Sequence[Span], finished: Sequence[Journal]) -> list[Span]:
    """The pieces of the `spans` that no journal covers. The journals must be in order."""
    rest = {span.index: span for span in spans}
    gaps = []
    for journal in finished:
        span = rest[journal.index]
        gaps.append(span.between(span.start, journal.start))
        rest[journal.index] = span.between(journal.stop, span.stop)
    gaps = sorted([*gaps, *rest.values()], key=lambda gap: (gap.index, gap.start))
    return [gap for gap in gaps if gap.size]


def _folder_for(output: str) -> Path:
    if not is_url(output):
        target = Path(output).resolve()
        return target.with_name(f"{target.name}.resume")
    # The working directory, because dask workers are more likely to share it.
    place = Path.cwd() if os.access(".", os.W_OK) else Path(tempfile.gettempdir())
    return place / f"sipmreco-{digest(public_name(output))}.resume"


def _lock(folder: Path, output: str) -> Any:
    """Make the folder and keep other runs out of it, until the returned file is closed."""
    folder.mkdir(exist_ok=True)
    if not (folder / _LOCK).exists() and any(folder.iterdir()):
        raise SettingsError(f"{folder}: this name is needed for finished work, but is taken")
    lock = (folder / _LOCK).open("ab")
    try:
        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        lock.close()
        raise TransientError(f"{public_name(output)}: another run is writing this output") from None
    except OSError:
        pass  # a file system without locks
    return lock


def _empty(folder: Path) -> None:
    """Remove all that the folder holds but its lock."""
    for path in folder.iterdir():
        if path.is_dir():
            shutil.rmtree(path)
        elif path.name != _LOCK:
            path.unlink()


def _remove(folder: Path, lock: Any) -> None:
    with suppress(OSError):
        _empty(folder)
        lock.close()  # NFS cannot remove an open file
        (folder / _LOCK).unlink()
        folder.rmdir()


def _state(plan: Plan) -> dict[str, Any]:
    """What a later run must know to tell whether the journals are of its plan."""
    return {
        "format_version": FORMAT_VERSION,
        "prefix": journal_prefix(plan),
        "settings": plan.settings,
        "packages": plan.packages,
    }


def _finished(plan: Plan, folder: Path) -> list[Journal]:
    """The journals that an earlier run of this plan has left. Those of another plan are refused."""
    try:
        state = json.loads((folder / _STATE).read_text())
        if state["format_version"] > FORMAT_VERSION:
            raise SettingsError(f"{folder}: cannot resume: it was left by a newer sipmreco")
        recovered = [recover(path) for path in folder.glob(f"{state['prefix']}*")]
        found = sorted(journal for journal in recovered if journal is not None)
        if found and state["prefix"] != journal_prefix(plan):
            raise SettingsError(
                Message(
                    f"{folder}: cannot resume: {_what_changed(state, plan)}; without ",
                    _RESUME,
                    " the run starts afresh",
                )
            )
        if found and state["packages"] != plan.packages:
            # A batch job keeps its prefix through an upgrade, but a part records one version.
            _log.info("starting afresh: %s", _what_changed(state, plan))
            return []
    except (OSError, ValueError, LookupError, TypeError):
        return []
    return _without_overlaps(found)


def _without_overlaps(found: Sequence[Journal]) -> list[Journal]:
    """The journals in order, each entry in only one of them.

    A task that dask has repeated leaves the same entries twice; the longest journal stays.
    """
    kept: list[Journal] = []
    for journal in sorted(found, key=lambda journal: (journal.index, journal.start, -journal.stop)):
        if not kept or (journal.index, journal.start) >= (kept[-1].index, kept[-1].stop):
            kept.append(journal)
    return kept


def _what_changed(state: dict[str, Any], plan: Plan) -> str:
    if state["packages"] != plan.packages:
        return f"the versions have changed from {state['packages']} to {plan.packages}"
    if keys := differing_settings(state["settings"], plan.settings):
        return f"the settings, or what is learnt from the inputs, have changed ({keys})"
    return "the inputs have changed"
