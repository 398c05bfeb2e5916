"""What the report says of a bad channel, and the remedies that it offers."""

from dataclasses import dataclass
from typing import Literal

from sipmreco._flags import FLAG_MEANINGS, Flag
from sipmreco._messages import Command, Message

Kind = Literal["dead", "noisy", "hot", "weak", "often flagged"]
KINDS: tuple[Kind, ...] = ("dead", "noisy", "hot", "weak", "often flagged")


@dataclass(frozen=True)
class Finding:
    """One fault of one channel."""

    channel: int
    """Its number."""
    kind: Kind
    """One of "dead", "noisy", "hot", "weak" and "often flagged"."""
    reason: str
    """The evidence, with its numbers."""
    remedy: str
    """What to check or do."""


_PEDESTAL = Command("calibrate pedestal")
_SCAN = Command("calibrate scan")
_SPE_OR_PULSE = Message(Command("calibrate spe"), " or ", Command("calibrate pulse"))

REPAIR_DEAD = (
    "Check its bias and its signal cable. Until it is repaired, give it input.dead = true, so that "
    "its zeros are flagged."
)
ALREADY_MARKED = "Once it is repaired, remove input.dead from its settings."
REPAIR_INTERMITTENT = (
    "Check its connectors and its bias supply; Stability shows when it was off. Mark it dead for "
    "those runs in [conditions]."
)
REPAIR_NOISY = Message(
    "Check its grounding, its cable and its amplifier. Measure the noise with ",
    _PEDESTAL,
    ", so that its errors are right.",
)
REPAIR_HOT = (
    "Look for a light leak, and check its bias and its temperature. If the rate stays, declare it "
    "with sipm.background_ghz, or count in a gate."
)
REPAIR_BRIGHT = Message(
    "Check its bias and its amplifier's gain against the settings. If it really gets more light, ",
    Command("calibrate energy"),
    " evens out its scale.",
)
REPAIR_WEAK = Message(
    "Check its bias, and then its optical coupling. ",
    _SPE_OR_PULSE,
    " tells them apart: only a low bias makes the p.e. smaller. Then calibrate its energy anew.",
)
REPAIR_LOW_GAIN = (
    "Check its bias against its breakdown voltage, and its amplifier. The settings allow for the "
    "low gain, but a low bias also loses light."
)
REPAIR_LOW_YIELD = (
    "Check its optical coupling and its bias. Its energies allow for the loss, but they scatter "
    "more."
)

_FLAG_REMEDIES = {
    Flag.EMPTY: "Check that the digitizer records it. Zero suppression may be the cause.",
    Flag.BAD_SAMPLES: "For zero suppression or padding, give input.missing_value. Else check the "
    "digitizer.",
    Flag.NO_BASELINE: Message(
        "Record more samples before the light, or give the file of ",
        _PEDESTAL,
        ". Declare steady light with sipm.background_ghz.",
    ),
    Flag.CLIPPED: "Lower the amplifier's gain, or move the baseline away from the rail. Light of "
    "one shape is counted through the clipping if `[light]` gives that shape.",
    Flag.TRUNCATED: "Record a longer window, or move the trigger. A gate judges only its own time.",
    Flag.UNRESOLVED: Message(
        "These counts are lower bounds. Check the constants with ",
        _SCAN,
        "; if the flag stays, use less light or a sensor with more cells.",
    ),
    Flag.MISFIT: Message("Check the polarity, and measure the pulse with ", _SPE_OR_PULSE, "."),
    Flag.OVERRANGE: "Check input.volts_per_count, the readout's gain and the overvoltage.",
    Flag.UNCHECKED: Message("Run ", _SCAN, " on light that is as bright as this."),
    Flag.UNCOVERED: "Give the missing rows of the conditions, or the missing energy.per_photon.",
    Flag.NOISY: Message("Run ", _PEDESTAL, " on a run without light from the same time."),
}


@dataclass(frozen=True)
class FlagText:
    """A bit of `flags`, in words."""

    name: str
    meaning: str
    remedy: str


def describe_flag(bit: int) -> FlagText:
    """Also for a bit that only a plugin knows."""
    flag = Flag(1 << bit)
    return FlagText(
        flag.name or f"bit {bit}",
        FLAG_MEANINGS.get(flag, "set by a plugin"),
        _FLAG_REMEDIES.get(flag, "See the manual of the plugin that sets it."),
    )


def rounded(value: float) -> str:
    """Three digits, without an exponent for the usual sizes."""
    short = float(f"{value:.3g}") + 0.0  # the sum turns -0.0 into 0.0
    return f"{short:,.0f}" if 1e3 <= abs(short) < 1e9 else f"{short:g}"


def percent(share: float) -> str:
    """A share that is not zero never reads as zero."""
    return f"{100 * share:.0f} %" if share >= 0.095 else f"{100 * share:.2g} %"
