"""Making sure that every machine of a run computes with the same versions."""

from collections.abc import Mapping
from importlib import metadata

from sipmreco._errors import SettingsError


def check_packages(packages: Mapping[str, str], who: str) -> None:
    """Refuse to compute here with other versions than the run was prepared with.

    `packages` has the version of each package, and `who` names this machine in the message.
    """
    for name, wanted in packages.items():
        try:
            found = metadata.version(name)
        except metadata.PackageNotFoundError:
            found = None
        require_version(who, name, found, wanted)


def require_version(who: str, name: str, found: str | None, wanted: str) -> None:
    """Refuse a package whose version is not the wanted one. `found` is None if it is missing."""
    if found != wanted:
        has = f"has {name} {found}" if found else f"lacks the package {name}"
        raise SettingsError(f"{who} {has}; this run needs {name} {wanted}")
