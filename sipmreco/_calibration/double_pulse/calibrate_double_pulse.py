"""The double-pulse calibration: its inputs, which constants it determined, and what it writes."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.special import chdtrc

from sipmreco._calibration.double_pulse.measurement import read_tables
from sipmreco._calibration.double_pulse.panels import panels
from sipmreco._calibration.double_pulse.parameters import UNITS, Parameters, Request
from sipmreco._calibration.double_pulse.ratio_fit import Problem, Setup
from sipmreco._calibration.double_pulse.ratio_model import PAPER_FLASH, flash_for
from sipmreco._calibration.double_pulse.waveforms import Branches, Recording
from sipmreco._calibration.gauss_newton import Minimum
from sipmreco._calibration.labels import are_tables
from sipmreco._calibration.result import Calibration, Covariance, Parameter
from sipmreco._calibration.trials import channel_tables, sensor_settings
from sipmreco._errors import SettingsError
from sipmreco._hooks.detector import cells_of, has_circuit_model
from sipmreco._hooks.settings_base import Tables
from sipmreco._messages import Argument, Message, Setting
from sipmreco._physics.jit import Floats
from sipmreco._settings.config import check_tables
from sipmreco._settings.detectors import make_detector
from sipmreco._settings.merging import merge
from sipmreco.plugin import Detector

_KIND = "double-pulse"
_DETERMINED = 0.5
"""The data determine a constant if they at least halve the error that it had without them."""
_DOUBTFUL_RQ_ERROR = 0.25
_HOPELESS_RQ_ERROR = 0.4
_FEWEST_DELAYS = 4
_HOPELESS_CHI2_NDF = 10.0
_HINT = Message("check ", Argument("light"), ", the delays, the unit of S1 and S2, and the errors")


def calibrate_double_pulse(
    paths: Sequence[str],
    tables: Tables,
    requests: Mapping[str, Request] | None = None,
    light: str = PAPER_FLASH,
    branches: Branches | None = None,
    channel: int | None = None,
) -> Calibration:
    """Fit the circuit, crosstalk and breakdown voltage to tables of r2, or to waveforms."""
    recording = None
    if are_tables(paths, tables):
        check_tables(tables, paths[0])
        data = read_tables(paths)
        given = channel_tables(tables, channel)
        setup = _setup(given, requests or {}, light)
    else:
        recording = Recording(paths, tables, branches or Branches(), channel)
        recorded = recording.channel
        given = recorded.given
        channel = recorded.number if recorded.is_one_of_many else None
        setup = _setup(given, requests or {}, light)
        data = recording.measure(setup.start)
    count = len(np.unique(data.delay_ns))
    if count < _FEWEST_DELAYS:
        reason = f"{count} delays cannot constrain the recharge; measure {_FEWEST_DELAYS} or more"
        return Calibration(kind=_KIND, failures={"too_few": reason})
    problem = Problem(setup, data)
    minimum, errors = problem.solve()
    if recording is not None:  # the fitted pulse shape knows better what the window cuts off
        constants = setup.parameters.constants(minimum.values)
        sensor = setup.parameters.sensor(constants, setup.start.sensor.overvoltage_v)
        problem = Problem(setup, recording.measure(Detector(sensor, setup.start.readout)))
        minimum, errors = problem.solve(minimum.values)
    return _judged(problem, minimum, errors, given, channel)


def _setup(given: Tables, requests: Mapping[str, Request], light: str) -> Setup:
    """The starting sensor, the constraints and the flash for a fit.

    Errors that the user gave in `[sipm.errors]` are constraints too.
    """
    start, completed = make_detector(given)
    sipm = completed["sipm"]
    if not start.sensor.saturates:
        raise SettingsError(
            Message(
                "a sensor that never saturates has nothing to fit: give ",
                Setting("sipm.type", "TYPE"),
            )
        )
    if not has_circuit_model(start):
        raise SettingsError(
            Message(
                "this fit knows only the circuit's cells: give ", Setting("sipm.model", "circuit")
            )
        )
    if "breakdown_v" not in sipm:
        raise SettingsError(
            Message("the fit starts from a rough ", Setting("sipm.breakdown_v", "VALUE"))
        )
    reference_c = sipm.get("reference_temperature_c", 25.0)
    if sipm.get("temperature_c", reference_c) != reference_c:
        raise SettingsError(
            Message(
                "the fit gives the constants at the temperature of the measurement: ",
                Setting("sipm.reference_temperature_c", sipm["temperature_c"]),
            )
        )
    errors = given["sipm"].get("errors", {})
    stated = {name: Request(None, sipm["errors"][name]) for name in UNITS if errors.get(name)}
    parameters = Parameters(start.sensor, sipm["breakdown_v"], {**stated, **requests})
    try:
        return Setup(start, sipm["breakdown_v"], parameters, flash_for(light, cells_of(start)))
    except SettingsError as error:
        _, is_about_light, fault = str(error).partition("simulate.light")
        if not is_about_light:
            raise
        raise SettingsError(Message(Argument("light"), fault)) from None


def _covariance(problem: Problem, minimum: Minimum) -> Floats:
    """The covariance of the six constants, propagated from that of the free numbers."""

    def constants_at(point: Floats) -> Floats:
        return np.array(list(problem.setup.parameters.constants(point).values()))

    best = constants_at(minimum.values)
    moved = np.array([constants_at(minimum.values + step) for step in np.diag(problem.steps)])
    slopes = (moved - best).T / problem.steps
    return np.asarray(slopes @ minimum.covariance @ slopes.T)


def _judged(
    problem: Problem, minimum: Minimum, r2_errors: Floats, given: Tables, channel: int | None
) -> Calibration:
    """Turn a finished fit into a calibration: its verdict, constants, settings and pictures.

    `given` holds the user's settings. The result's are for one `channel`, or for all if it is None.
    """
    setup = problem.setup
    matrix = _covariance(problem, minimum)
    constants = setup.parameters.constants(minimum.values)
    # Each constant has a constraint, so only fitted sizes of the flashes use up rows.
    n_fitted_sizes = len(minimum.values) - len(setup.parameters.free)
    ndf = max(1, len(problem.data.r2) - n_fitted_sizes)
    chi2 = float(np.sum(minimum.residuals**2))
    variance_left = _variance_left(setup.parameters, matrix)
    rq_error = math.sqrt(matrix[0, 0]) / setup.parameters.known["rq_kohm"].value
    failures = _failures(problem, minimum, variance_left, rq_error, chi2 / ndf)
    warnings: list[str] = []
    if chdtrc(ndf, chi2) < 1e-3:
        matrix *= chi2 / ndf
        warnings.append(f"chi2/ndf is {chi2 / ndf:.2f}, so the errors are enlarged; " + _HINT)
    if rq_error > _DOUBTFUL_RQ_ERROR:
        warnings.append("the data hardly constrain Rq; add voltages, delays or constraints")

    supply, overvoltage_v = _operating_point(setup, given["sipm"], constants["breakdown_v"])
    start_v = setup.start.sensor.overvoltage_v
    values, covariance = _at_other_overvoltage(constants, matrix, overvoltage_v / start_v)
    errors = dict(zip(UNITS, np.sqrt(covariance.matrix.diagonal()).tolist(), strict=True))
    if not failures and (overvoltage_v < 0.05 or values["crosstalk"] >= 0.5):
        failures["impossible"] = "the fitted sensor cannot be operated at the settings' bias"
    varied = [name for name in UNITS if errors[name]]
    sipm = {
        **supply,
        **values,
        "cq_ff": setup.parameters.sensor(constants, start_v).cq_ff,
        "errors": {name: errors[name] for name in varied},
        "covariance": covariance.table(varied),
    }
    parameters = [
        Parameter(name, values[name], errors[name], unit, bool(share < _DETERMINED**2))
        for (name, unit), share in zip(UNITS.items(), variance_left, strict=True)
    ]
    results = {
        "determined": ", ".join(p.name for p in parameters if p.determined) or "only combinations",
        "at_overvoltage_v": overvoltage_v,
        "at_bias_v": overvoltage_v + constants["breakdown_v"],
    }
    return Calibration(
        kind=_KIND,
        parameters=parameters,
        covariance=covariance,
        failures=failures,
        warnings=[] if failures else warnings,
        settings=sensor_settings(merge(given["sipm"], sipm, "sipm"), channel),
        record={
            **({} if failures else results),
            "sizes_in": problem.data.size_unit or "none given, so they were fitted",
            "r2_errors": "from the scatter" if problem.data.covariance is None else None,
            "left_out": problem.data.left_out or None,
            "chi2": chi2,
            "ndf": ndf,
        },
        panels=panels(problem, minimum.values, r2_errors),
    )


def _variance_left(parameters: Parameters, covariance: Floats) -> Floats:
    """Each constant's variance after the fit, over that before it. It is 1 for a fixed one."""
    before = np.array([known.error**2 for known in parameters.known.values()])
    shares = np.divide(covariance.diagonal(), before, out=np.ones(len(before)), where=before > 0)
    return np.asarray(shares)


def _operating_point(setup: Setup, given_sipm: Tables, breakdown_v: float) -> tuple[Tables, float]:
    """The key of `[sipm]` that sets the voltage, and the overvoltage at the fitted `breakdown_v`.

    A bias that the user gave stays, so the overvoltage moves. Otherwise the overvoltage stays.
    """
    start_v = setup.start.sensor.overvoltage_v
    if "bias_v" in given_sipm:
        return {"bias_v": given_sipm["bias_v"]}, start_v + setup.breakdown_v - breakdown_v
    return {"overvoltage_v": start_v}, start_v


def _at_other_overvoltage(
    constants: Mapping[str, float], covariance: Floats, ratio: float
) -> tuple[dict[str, float], Covariance]:
    """The constants and their covariance at `ratio` times the overvoltage.

    Gain and crosstalk grow in proportion to it, and the others do not change.
    """
    factors = np.array([ratio if name in ("gain", "crosstalk") else 1 for name in UNITS])
    values = factors * list(constants.values())
    by_name = dict(zip(UNITS, values.tolist(), strict=True))
    return by_name, Covariance(tuple(UNITS), covariance * np.outer(factors, factors))


def _failures(
    problem: Problem, minimum: Minimum, variance_left: Floats, rq_error: float, chi2_ndf: float
) -> dict[str, str]:
    """The first reason, under its name, for which the fit must not be used; empty if there is none.

    `variance_left` comes from `_variance_left`, and `rq_error` is the relative error of Rq.
    """
    if chi2_ndf > _HOPELESS_CHI2_NDF:
        return {"misfit": f"the model does not fit r2 (chi2/ndf = {chi2_ndf:.3g}); " + _HINT}
    # The variance that the data take away adds up to the number of combinations that they measure.
    n_measured = np.sum(1 - variance_left)
    if n_measured < 1 - _DETERMINED**2 or rq_error > _HOPELESS_RQ_ERROR:
        return {
            "unconstrained": "the data cannot constrain the constants; they need flashes that fire "
            "a good part of the cells, at delays from a few to a few hundred ns"
        }
    is_at_limit = np.abs(minimum.values - problem.limits) < problem.steps
    # Zero is a possible value, not a sign of a fit that ran away.
    has_run_away = (is_at_limit & (problem.limits != 0)).any(axis=0)
    free = problem.setup.parameters.free
    if names := [name for index, name in enumerate(free) if has_run_away[index]]:
        return {"at_limit": f"the fit ran to the limit of {', '.join(names)}; " + _HINT}
    return {} if minimum.converged else {"not_converged": "the fit did not converge"}
