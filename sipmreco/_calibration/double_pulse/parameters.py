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
_SHORT_NAMES = {
    "rq": "rq_kohm",
    "cd": "cd_ff",
    "cg": "cg_pf",
    "breakdown": "breakdown_v",
    "vbd": "breakdown_v",
    "pxt": "crosstalk",
}
_COMMA_BEFORE_A_NAME = re.compile(r",(?=\s*[a-zA-Z])")
_PLUS_MINUS = re.compile(r"\+/?-|±|:")
_HIGHEST_CROSSTALK = 0.45


class Known(NamedTuple):
    """A value and its error, which is zero for a fixed one."""

    value: float
    error: float


class Request(NamedTuple):
    """What the user says of a constant. None is its starting value; an error of 0 fixes it."""

    value: float | None
    error: float


def parse_requests(constrain: Sequence[str], fix: Sequence[str]) -> dict[str, Request]:
    """What the user knows of each constant.

    `constrain` holds `NAME=VALUE+-ERROR`, and `fix` holds `NAME` or `NAME=VALUE`. One text may
    hold several of these, with commas between them.
    """
    requests: dict[str, Request] = {}
    for option, texts in (("constrain", constrain), ("fix", fix)):
        entries = [entry for text in texts for entry in _COMMA_BEFORE_A_NAME.split(text)]
        for entry in entries:
            where = Message(Argument(option), f" {entry}: ")
            typed_name = entry.lower().partition("=")[0].strip()
            name = _SHORT_NAMES.get(typed_name, typed_name.removeprefix("sipm."))
            if name not in UNITS:
                raise SettingsError(where + f"not fitted; {suggestion(name, UNITS)}")
            if name in requests:
                raise SettingsError(where + f"{name} is named twice")
            request = _request(entry, fixes=option == "fix")
            if request is None:
                usage = "NAME or NAME=VALUE" if option == "fix" else "NAME=VALUE+-ERROR"
                raise SettingsError(where + f"write {usage}, with positive numbers")
            requests[name] = request
    return requests


def _request(entry: str, fixes: bool) -> Request | None:
    """The value and the error behind the `=` of one entry, or None if they are not as they must be.

    An entry that `fixes` a constant has no error, and needs no value. Any other needs both.
    """
    _, equals, text = entry.partition("=")
    try:
        numbers = [float(word) for word in _PLUS_MINUS.split(text)] if equals else []
    except ValueError:
        return None
    if not all(0 <= number < math.inf for number in numbers):
        return None
    if fixes and len(numbers) < 2:
        return Request(numbers[0] if numbers else None, 0)
    if not fixes and len(numbers) == 2 and numbers[1] > 0:
        return Request(*numbers)
    return None


class Parameters:
    """The fit's free numbers, and the six constants that follow from them.

    Gain and crosstalk are those at the starting overvoltage. The gain is proportional to Cd + Cq.
    Cq is free in place of Cd, so that a simple limit keeps it from being negative.

    Attributes:
        known: For each constant, the value to which the fit is tied, and how loosely.
        free: The names of the free numbers, in the order in which a `point` holds them.
    """

    def __init__(self, sensor: Sensor, breakdown_v: float, requests: Mapping[str, Request]) -> None:
        self._sensor = sensor
        self._ff_per_gain = FF_V_PER_ELECTRON / sensor.overvoltage_v
        gain = (sensor.cd_ff + sensor.cq_ff) / self._ff_per_gain
        # Where the data say nothing, these wide errors keep a constant near its starting value.
        self._loose = {
            "rq_kohm": Known(sensor.rq_kohm, 0.5 * sensor.rq_kohm),
            "cd_ff": Known(sensor.cd_ff, 0.5 * sensor.cd_ff),
            "cg_pf": Known(sensor.cg_pf, max(sensor.cg_pf, 1.0)),
            "gain": Known(gain, 0.5 * gain),
            "crosstalk": Known(sensor.crosstalk, 0.1),
            "breakdown_v": Known(breakdown_v, 1.5),
        }
        self.known = dict(self._loose)
        for name, (value, error) in requests.items():
            self.known[name] = Known(self._loose[name].value if value is None else value, error)
        self._centre = {name: known.value for name, known in self.known.items()}
        self._centre["cq_ff"] = sensor.cq_ff
        self._fixed = {name for name, known in self.known.items() if known.error == 0}
        self._refuse_impossible()
        self.free = _free_numbers(self._fixed)
        if not self.free:
            raise SettingsError("every constant is fixed, so there is nothing to fit")

    def _refuse_impossible(self) -> None:
        """Raise a `SettingsError` if no sensor can have the known values."""
        if min(self._centre[name] for name in ("rq_kohm", "cd_ff", "gain")) <= 0:
            raise SettingsError("rq_kohm, cd_ff and gain must be above zero")
        if self._centre["crosstalk"] > _HIGHEST_CROSSTALK:
            raise SettingsError(f"crosstalk is a probability below {_HIGHEST_CROSSTALK}")
        total_ff = self._centre["gain"] * self._ff_per_gain
        if {"gain", "cd_ff"} <= self._fixed and self._centre["cd_ff"] > total_ff:
            raise SettingsError(f"this gain means cd_ff + cq_ff = {total_ff:.4g}, below cd_ff")

    def space(self, lowest_bias_v: float) -> tuple[Floats, Floats, Floats]:
        """The start of the free numbers, their steps for derivatives, and their limits.

        The limits are a row of the lowest values and a row of the highest. The breakdown voltage
        must stay below the measurement's `lowest_bias_v`.
        """
        centre = self._centre
        total_ff = centre["gain"] * self._ff_per_gain
        grid_pf = self._loose["cg_pf"].error
        breakdown_v = centre["breakdown_v"]
        highest_v = breakdown_v + 0.8 * (lowest_bias_v - breakdown_v)
        step_and_limits = {
            "rq_kohm": (centre["rq_kohm"] * 2e-3, centre["rq_kohm"] / 3, centre["rq_kohm"] * 3),
            "gain": (centre["gain"] * 2e-3, centre["gain"] / 3, centre["gain"] * 3),
            "cq_ff": (total_ff * 2e-3, 0.0, 0.9 * total_ff),
            "cg_pf": (grid_pf * 0.02, 0.0, centre["cg_pf"] + 10 * grid_pf),
            "crosstalk": (3e-3, 0.0, _HIGHEST_CROSSTALK),
            "breakdown_v": (0.01, breakdown_v - 5, highest_v),
        }
        steps, lowest, highest = np.array([step_and_limits[name] for name in self.free]).T
        start = np.clip([centre[name] for name in self.free], lowest, highest)
        return start, steps, np.array([lowest, highest])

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
        return np.array(
            [
                (constants[name] - value) / error
                for name, (value, error) in self.known.items()
                if error
            ]
        )

    def sensor(self, constants: Mapping[str, float], overvoltage_v: float) -> Sensor:
        """The sensor with these constants, at any overvoltage."""
        crosstalk = constants["crosstalk"] * overvoltage_v / self._sensor.overvoltage_v
        return dataclasses.replace(
            self._sensor,
            rq_kohm=constants["rq_kohm"],
            cd_ff=constants["cd_ff"],
            cg_pf=constants["cg_pf"],
            cq_ff=max(0.0, constants["gain"] * self._ff_per_gain - constants["cd_ff"]),
            crosstalk=min(crosstalk, 0.49),
            overvoltage_v=overvoltage_v,
        )


def _free_numbers(fixed: set[str]) -> list[str]:
    """The names of the numbers that the fit varies, if these constants are `fixed`.

    Gain and Cd are varied as gain and Cq. If one of the two is fixed, Cq alone moves the other.
    """
    linked = {"gain", "cd_ff"}
    free = [name for name in UNITS if name not in fixed | linked]
    n_fixed = len(fixed & linked)
    if n_fixed == 0:
        free.append("gain")
    if n_fixed < 2:
        free.append("cq_ff")
    return free
