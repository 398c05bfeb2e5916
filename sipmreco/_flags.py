"""The bits of the `flags` branch."""

import operator
from enum import IntFlag
from typing import Any


class Flag(IntFlag):
    """Why a count cannot be trusted. The values are stored in files and never change."""

    EMPTY = 1
    BAD_SAMPLES = 2
    NO_BASELINE = 4
    CLIPPED = 8
    TRUNCATED = 16
    UNRESOLVED = 32
    MISFIT = 64
    OVERRANGE = 128
    UNCHECKED = 256
    UNCOVERED = 512
    NOISY = 1024

    @property
    def dtype(self) -> Any:
        """That of the branch. awkward asks for it in `counts.flags & Flag.CLIPPED`."""
        import numpy as np  # `sipmreco --help` should not wait for it

        return np.dtype(np.uint32)

    @classmethod
    def _missing_(cls, value: Any) -> Any:
        """Takes numpy's integers too, as in `Flag(counts.flags[0])`."""
        return super()._missing_(operator.index(value) if hasattr(value, "__index__") else value)


FLAG_MEANINGS = {
    Flag.EMPTY: "no samples, too few, all the same, or a channel marked dead",
    Flag.BAD_SAMPLES: "NaN, infinite or spiking samples were replaced where that may matter",
    Flag.NO_BASELINE: "no usable baseline, or steady light that is not declared",
    Flag.CLIPPED: "the digitizer clipped, or the amplifier is too flat to undo",
    Flag.TRUNCATED: "light is cut off by an end of the window",
    Flag.UNRESOLVED: "the flash is too bright and short to resolve",
    Flag.MISFIT: "the trace does not fit the model: check the readout, sensor and polarity",
    Flag.OVERRANGE: "more charge than this sensor can give: check the scale and the overvoltage",
    Flag.UNCHECKED: "too bright for estimated constants, or for what a scan has checked",
    Flag.UNCOVERED: "the conditions give this waveform no constants, or it has no energy scale",
    Flag.NOISY: "noise that the channel's model lacks, or light that it cannot tell from noise",
}
