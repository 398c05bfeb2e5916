"""The file from which HTCondor sends the user's token, whenever one of the jobs starts."""

import logging
import os
import re
from contextlib import suppress
from pathlib import Path

from sipmreco._errors import SipmrecoError
from sipmreco._io.credentials import bearer_token, token_file
from sipmreco._io.output import whole_file, writing
from sipmreco._production.plan import digest

_SESSION_FOLDERS = "/run/user"
_PLAIN_PATH = re.compile(r"[\w./@+-]+")
"""HTCondor takes commas, quotes and dollars in a path for syntax."""

_log = logging.getLogger("sipmreco")


def lasting_token_file(job_folder: Path) -> Path | None:
    """A file that holds the token now in use, and outlasts the login. None without a token.

    The user's file serves where it can, since later jobs then get what an agent renews there.
    """
    token = bearer_token()
    if token is None:
        return None
    is_in_variable = bool(os.environ.get("BEARER_TOKEN", "").strip())
    original = None if is_in_variable else token_file()
    if original and not _ends_with_login(original) and _is_plain(original):
        return original.absolute()
    try:
        return _write_copy(token, job_folder)
    except (SipmrecoError, RuntimeError) as error:  # the latter: the user has no home
        _log.warning(
            "warning: the jobs get no lasting token (%s); put it into a file that outlasts your "
            "login, and name that in BEARER_TOKEN_FILE instead of BEARER_TOKEN",
            error,
        )
        return original.absolute() if original else None


def remove_token_copy(job_folder: Path) -> None:
    """Remove what `lasting_token_file` has written for this folder, if anything."""
    with suppress(OSError, RuntimeError):
        _copy_path(job_folder).unlink()


def _is_plain(path: Path) -> bool:
    return _PLAIN_PATH.fullmatch(str(path.absolute())) is not None


def _ends_with_login(path: Path) -> bool:
    """Whether the file lies in a folder that the system empties at logout."""
    folders = [_SESSION_FOLDERS, os.environ.get("XDG_RUNTIME_DIR") or _SESSION_FOLDERS]
    spellings = [path.absolute(), path.resolve()]
    return any(one.is_relative_to(folder) for one in spellings for folder in folders)


def _copy_path(job_folder: Path) -> Path:
    """Where the token's copy belongs: not in the job folder, which users share and archive."""
    state = os.environ.get("XDG_STATE_HOME") or Path.home() / ".local" / "state"
    name = digest(str(job_folder.resolve()))
    return Path(state, "sipmreco", f"token-{name}").absolute()


def _write_copy(token: str, job_folder: Path) -> Path:
    copy = _copy_path(job_folder)
    with writing(copy):
        copy.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with whole_file(copy, overwrite=True) as partial:
        partial.touch(0o600)
        partial.write_text(token)
    _log.info("the jobs get your token from a copy in %s; renew it there", copy)
    return copy
