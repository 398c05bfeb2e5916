"""Cell models: how much charge a sensor's cells release for the light that they get."""

from abc import abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from sipmreco._hooks.settings_base import Settings
from sipmreco._physics.jit import Floats

if TYPE_CHECKING:
    from sipmreco._hooks.detector import Detector

EFFECT_KEYS = ("crosstalk", "afterpulse", "spot_sigma", "light_map", "background_ghz")
"""The keys of `[sipm]` that change the expected charge, and that a model may leave out."""
LASTING_TIME_CONSTANTS = 12


class CellModel(Settings):
    """A kind of cell model. Its fields are the keys of `[sipm.NAME]`.

    Only `released_pe` is required. Arrays are [waveform, bin], and must not be changed. The cells
    are rested before the first bin, and a bin's photons arrive evenly within it. A photon is one
    that a rested sensor would detect.
    """

    describes: ClassVar[tuple[str, ...]] = ()
    """Which of `crosstalk`, `afterpulse`, `spot_sigma` and `light_map` it takes from the sensor.
    Settings that give one of the others are refused."""
    scanned: ClassVar[tuple[str, ...]] = ()
    """The keys that `calibrate scan` fits. They must be positive numbers."""

    @abstractmethod
    def released_pe(self, detector: "Detector", photons: Floats, bin_ns: float) -> Floats:
        """The p.e. that are expected in each bin.

        Args:
            detector: The sensor and its readout.
            photons: Those that arrive in each bin; not negative, and not always whole numbers.
            bin_ns: The length of a bin, which may be longer than the cells' recovery.
        """

    def inverse(self, detector: "Detector", charge_pe: Floats, bin_ns: float) -> Floats | None:
        """The photons for which `released_pe` gives `charge_pe`; None if there is no quick way.

        The ratio iteration starts from them, and has nothing left to do where they are right. Give
        infinity for a bin with more charge than the cells hold.

        Args:
            detector: The sensor and its readout.
            charge_pe: The p.e. that were released in each bin; not negative.
            bin_ns: The length of a bin.
        """
        return None

    def squared_pe(self, detector: "Detector", photons: Floats, bin_ns: float) -> Floats | None:
        """The expected sum of the squares of the avalanches' charges in each bin; None if unknown.

        It gives the count's statistical error. Without it, each avalanche is taken to release a
        whole p.e., which makes the error of a bright flash too large. Leave out `gain_spread`.

        Args:
            detector: The sensor and its readout.
            photons: Those that arrive in each bin, as for `released_pe`.
            bin_ns: The length of a bin.
        """
        return None

    def simulated_pe(
        self,
        detector: "Detector",
        light_ns: Floats,
        dark_ns: Floats,
        bin_ns: float,
        n_bins: int,
        random: np.random.Generator,
    ) -> Floats | None:
        """The p.e. in each bin of one simulated waveform; None if there is no Monte Carlo.

        Without one, the simulator lets the expected charge fluctuate by its statistical error.

        Args:
            detector: The sensor and its readout.
            light_ns: When each photon arrives, in any order. Some may lie outside the bins.
            dark_ns: The same for dark counts and steady light, which fall evenly on the cells.
            bin_ns: The length of a bin. The first starts at time zero.
            n_bins: The length of the result.
            random: The only source of random numbers.
        """
        return None

    def lasting_ns(self, detector: "Detector") -> float:
        """How long after the last photon the cells may still release charge, in ns.

        Args:
            detector: The sensor and its readout.
        """
        sensor = detector.sensor
        return LASTING_TIME_CONSTANTS * sensor.afterpulse_ns if sensor.afterpulse else 0.0
