"""A stand-in for a detector with estimated constants, which shows how much they matter."""

from collections.abc import Callable
from dataclasses import dataclass

from sipmreco._hooks.detector import Detector


@dataclass(frozen=True, eq=False)
class Twin:
    """A detector with rounded constants, which stands for all that are much like it."""

    detector: Detector
    moved: tuple[tuple[Detector, Detector], ...]
    """For each estimate, the same with that constant one error up, and one down."""


def set_twin(detector: Detector, make: Callable[[], Twin]) -> None:
    """Mark a detector as resting on estimates. `make` is called only when bright light comes."""
    detector._derived["twin"] = make


def has_twin(detector: Detector) -> bool:
    """Whether the detector rests on estimates that nothing has checked."""
    return "twin" in detector._derived


def twin_of(detector: Detector) -> Twin:
    """The twin of a detector that has one."""
    if "made_twin" not in detector._derived:
        detector._derived["made_twin"] = detector._derived["twin"]()
    twin: Twin = detector._derived["made_twin"]
    return twin
