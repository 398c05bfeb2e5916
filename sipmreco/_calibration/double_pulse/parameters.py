"""The six constants of the paper's fit, with what is known of them beforehand."""

import dataclasses
import math
import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sipmreco._errors import SettingsError, suggestion
from sipmreco._messages import Argument, Message
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.circuit import FF_V_PER_ELECTRON
from sipmreco.plugin import Sensor

UNITS = {
    "rq_kohm": "kohm",
    "cd_ff": "fF",
    "cg_pf": "pF",
    "gain": "",
    "crosstalk": "",
    "breakdown_v": "V",
}
_SHORT = {"rq": "rq_kohm", "cd": "cd_ff", "cg": "cg_pf", "breakdown": "breakdown_v"}
_SHORT |= {"vbd": "breakdown_v", "pxt": "crosstalk"}
_HIGHEST_CROSSTALK = 0.45


class Known(NamedTuple):
    """A value and its error, which is zero for a fixed one."""

    value: float
    error: float


class Request(NamedTuple):
    """A constraint as typed. Without a value it is the starting one."""

    value: float | None
    error: float


def parse_requests(constrain: Sequence[str], fix: Sequence[str]) -> dict[str, Request]:
    """What the user knows of each constant.

    `constrain` holds `NAME=VALUE+-ERROR`, and `fix` holds `NAME` or `NAME=VALUE`.
    """
    requests: dict[str, Request] = {}
    for option, texts in (("constrain", constrain), ("fix", fix)):
        usage = "NAME or NAME=VALUE" if option == "fix" else "NAME=VALUE+-ERROR"
        for text in (part for typed in texts for part in re.split(r",(?=\s*[a-zA-Z])", typed)):
            name, equals, rest = (part.strip() for part in text.lower().partition("="))
            name = _SHORT.get(name, name.removeprefix("sipm."))
            where = Message(Argument(option), f" {text}: ")
            if name not in UNITS:
                raise SettingsError(where + f"not fitted; {suggestion(name, UNITS)}")
            if name in requests:
                raise SettingsError(where + f"{name} is named twice")
            try:
                given = [float(word) for word in re.split(r"\+/?-|±|:", rest) if equals]
            except ValueError:
                given = [math.nan]
            whole = len(given) < 2 if option == "fix" else len(given) == 2 and given[1] > 0
            if not whole or not all(0 <= number < math.inf for number in given):
                raise SettingsError(where + f"write {usage}, with positive numbers")
            requests[name] = Request(given[0] if given else None, sum(given[1:]))
    return requests


class Parameters:
    """The fit's free numbers, and the six constants that follow from them.

    Gain and crosstalk are those at the starting overvoltage. Cq is free in place of Cd, so that
    a simple limit keeps it from being negative.
    """

    def __init__(self, sensor: Sensor, breakdown_v: float, requests: Mapping[str, Request]) -> None:
        self._sensor = sensor
        self._ff_per_gain = FF_V_PER_ELECTRON / sensor.overvoltage_v
        start = {name: getattr(sensor, name) for name in ("rq_kohm", "cd_ff", "cg_pf", "crosstalk")}
        start |= {"gain": (sensor.cd_ff + sensor.cq_ff) / self._ff_per_gain}
        start |= {"breakdown_v": breakdown_v}
        # Where the data say nothing, these keep a constant near its starting value.
        loose = {name: 0.5 * value for name, value in start.items()}
        loose |= {"cg_pf": max(start["cg_pf"], 1.0), "crosstalk": 0.1, "breakdown_v": 1.5}
        self.known = {name: Known(start[name], loose[name]) for name in UNITS}
        for name, (value, error) in requests.items():
            self.known[name] = Known(start[name] if value is None else value, error)
        self._centre = {name: known.value for name, known in self.known.items()}
        if min(self._centre[name] for name in ("rq_kohm", "cd_ff", "gain")) <= 0:
            raise SettingsError("rq_kohm, cd_ff and gain must be above zero")
        if self._centre["crosstalk"] > _HIGHEST_CROSSTALK:
            raise SettingsError(f"crosstalk is a probability below {_HIGHEST_CROSSTALK}")
        self._fixed = {name for name, known in self.known.items() if known.error == 0}
        total_ff = self._centre["gain"] * self._ff_per_gain
        if {"gain", "cd_ff"} <= self._fixed and self._centre["cd_ff"] > total_ff:
            raise SettingsError(f"this gain means cd_ff + cq_ff = {total_ff:.4g}, below cd_ff")
        self.free = [name for name in UNITS if name not in self._fixed | {"gain", "cd_ff"}]
        n_fixed = len(self._fixed & {"gain", "cd_ff"})
        if n_fixed == 0:
            self.free.append("gain")
        if n_fixed < 2:
            self.free.append("cq_ff")
        if not self.free:
            raise SettingsError("every constant is fixed, so there is nothing to fit")
        self._centre["cq_ff"] = sensor.cq_ff
        self._loose = loose

    def space(self, lowest_bias_v: float) -> tuple[Floats, Floats, Floats]:
        """The start, the steps for derivatives, and the limits of the free numbers."""
        centre = self._centre
        total_ff = self._centre["gain"] * self._ff_per_gain
        rows = {
            name: (centre[name], centre[name] * 2e-3, centre[name] / 3, centre[name] * 3)
            for name in ("rq_kohm", "gain")
        }
        grid_pf = self._loose["cg_pf"]
        breakdown_v = centre["breakdown_v"]
        rows["cq_ff"] = (centre["cq_ff"], total_ff * 2e-3, 0.0, 0.9 * total_ff)
        rows["cg_pf"] = (centre["cg_pf"], grid_pf * 0.02, 0.0, centre["cg_pf"] + 10 * grid_pf)
        rows["crosstalk"] = (centre["crosstalk"], 3e-3, 0.0, _HIGHEST_CROSSTALK)
        highest_v = breakdown_v + 0.8 * (lowest_bias_v - breakdown_v)
        rows["breakdown_v"] = (breakdown_v, 0.01, breakdown_v - 5, highest_v)
        table = np.array([rows[name] for name in self.free]).T
        return np.clip(table[0], *table[2:]), table[1], table[2:]

    def constants(self, point: Floats) -> dict[str, float]:
        """The six constants by name, at the free numbers `point`."""
        values = self._centre | dict(zip(self.free, point.tolist(), strict=False))
        if "cd_ff" not in self._fixed:
            total_ff = values["gain"] * self._ff_per_gain
            values["cd_ff"] = max(total_ff - values["cq_ff"], 0.01 * total_ff)
        elif "gain" not in self._fixed:
            values["gain"] = (values["cd_ff"] + values["cq_ff"]) / self._ff_per_gain
        return {name: values[name] for name in UNITS}

    def pulls(self, constants: Mapping[str, float]) -> Floats:
        """For each constant that is not fixed: its distance from the known value, in errors."""
        known = self.known.items()
        return np.array([(constants[name] - k.value) / k.error for name, k in known if k.error])

    def sensor(self, constants: Mapping[str, float], overvoltage_v: float) -> Sensor:
        """The sensor with these constants, at any overvoltage."""
        crosstalk = constants["crosstalk"] * overvoltage_v / self._sensor.overvoltage_v
        return dataclasses.replace(
            self._sensor,
            **{name: constants[name] for name in ("rq_kohm", "cd_ff", "cg_pf")},  # type: ignore[arg-type]
            cq_ff=max(0.0, constants["gain"] * self._ff_per_gain - constants["cd_ff"]),
            crosstalk=min(crosstalk, 0.49),
            overvoltage_v=overvoltage_v,
        )
