"""The beginning of a flash, as far as the rising edge shows it."""

import numpy as np
import pydantic

from sipmreco._physics.jit import Floats
from sipmreco.plugin import Settings

SHARES = np.concatenate([np.geomspace(1e-6, 0.5, 72), 1 - np.geomspace(0.5, 1e-3, 29)[1:]])
"""A flash is cut into bins, each of which lies between two of these shares of its light."""
SHORTEST_NS = 1e-3
LEAST_TOLERANCE = 0.01
_LOGITS = np.log(SHARES / (1 - SHARES))


class EdgeLight(Settings):
    """Each photon waits for a rise and then for a decay, and its time is blurred."""

    rise_ns: float = pydantic.Field(ge=0, le=1e7, description="The mean of the first wait")
    decay_ns: float = pydantic.Field(ge=0, le=1e7, description="That of the second, at its start")
    tail: float = pydantic.Field(
        default=0.0,
        ge=-1,
        le=1,
        description="-1 for even light, 0 for one decay time, more for slow light",
    )
    blur_ns: float = pydantic.Field(
        default=0.0, ge=0, le=1e7, description="The sigma of a Gaussian"
    )
    tolerance: float = pydantic.Field(
        default=LEAST_TOLERANCE,
        gt=0,
        le=10,
        description="By what share the recorded edges differ from it",
    )

    def bin_edges_ns(self) -> Floats:
        """By when each of the `SHARES` has arrived."""
        waits = -np.log1p(-SHARES)
        # The generalised Pareto distribution.
        stretched = np.expm1(self.tail * waits) / self.tail if self.tail else waits
        edges_ns = max(self.decay_ns, SHORTEST_NS) * stretched
        if self.rise_ns:
            edges_ns = _of_sum(edges_ns, self.rise_ns * waits)
        if self.blur_ns:
            from scipy.special import ndtri  # slow to import, and seldom needed

            edges_ns = _of_sum(edges_ns, self.blur_ns * ndtri(SHARES))
        return np.asarray(edges_ns)


def _of_sum(one_ns: Floats, other_ns: Floats) -> Floats:
    """The quantiles at `SHARES` of the sum of two independent times, from those of each."""
    narrow_ns, wide_ns = sorted((one_ns, other_ns), key=lambda ns: np.ptp(ns[56:86]))
    times_ns = narrow_ns + wide_ns
    middles_ns = (narrow_ns[1:] + narrow_ns[:-1]) / 2
    weights = np.diff(SHARES) / np.ptp(SHARES)
    arrived = np.interp(times_ns[:, None] - middles_ns, wide_ns, SHARES, left=0.0) @ weights
    arrived = np.clip(arrived, 1e-30, 1 - 1e-9)
    return np.asarray(np.interp(_LOGITS, np.log(arrived / (1 - arrived)), times_ns))
