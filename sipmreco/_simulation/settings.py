"""The keys of `[simulate]`."""

from typing import Annotated, Any, Self

from pydantic import Field, field_validator, model_validator

from sipmreco._hooks.settings_base import Settings
from sipmreco._hooks.source import MAX_SAMPLES_PER_WAVEFORM

MAX_PHOTONS = 1e8

_Photons = Annotated[float, Field(ge=0, le=MAX_PHOTONS)]


class SimulateSettings(Settings):
    """The light and the digitizer. Time step, scale, polarity and rails come from `[input]`."""

    photons: tuple[_Photons, ...] = Field(
        (1e4, 1e4),
        min_length=2,
        description="In each waveform. LOW:HIGH, or a pair, draws evenly in the logarithm; "
        "a longer list gives the entries its values in turn",
    )
    poisson: bool = Field(False, description="Take `photons` as the mean of a Poisson number")
    light: str | tuple[float, ...] = Field(
        "box:100", description="A shape, or the photons' times in ns after `start_ns`"
    )
    start_ns: float = Field(100.0, ge=-1e9, le=1e9, description="When the light starts")
    jitter_ns: float = Field(0.0, ge=0, le=1e9, description="RMS of that start")
    events: int = Field(
        100, ge=0, le=10**10, description="Number of entries; with a list of photons, its length"
    )
    channels: int = Field(1, ge=1, le=100_000, description="Waveforms in each entry")
    seed: int = Field(0, ge=0, lt=2**63, description="The same seed gives the same waveforms")
    samples: int | None = Field(
        None, ge=1, le=MAX_SAMPLES_PER_WAVEFORM, description="1024, or more to span 1024 ns"
    )
    bits: int = Field(14, ge=0, le=30, description="Of the digitizer; 0 neither rounds nor clips")
    noise_counts: float = Field(2.0, ge=0, le=1e9, description="RMS of the white noise")
    baseline_counts: float | None = Field(None, description="By default just clear of the rail")

    @field_validator("photons", mode="before")
    @classmethod
    def _as_range(cls, photons: Any) -> Any:
        if isinstance(photons, str):
            photons = photons.replace("..", ":").split(":")
            if len(photons) > 2:
                raise ValueError("write N or LOW:HIGH")
        if not isinstance(photons, list | tuple):
            photons = [photons]
        return [*photons, *photons] if len(photons) == 1 else photons

    @model_validator(mode="before")
    @classmethod
    def _one_entry_for_each_brightness(cls, keys: Any) -> Any:
        photons = keys.get("photons") if isinstance(keys, dict) else None
        is_listed = isinstance(photons, list | tuple) and len(photons) > 2
        return {"events": len(keys["photons"]), **keys} if is_listed else keys

    def range_of(self, entry: int) -> tuple[float, ...]:
        """The least and the most photons that an entry may get."""
        if len(self.photons) == 2:
            return self.photons
        photons = self.photons[entry % len(self.photons)]
        return photons, photons

    @model_validator(mode="after")
    def _range_ascends(self) -> Self:
        low, high = self.range_of(0)
        if low > high or low == 0 < high:
            raise ValueError("photons: a range is LOW:HIGH, with LOW above zero")
        return self
