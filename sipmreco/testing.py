"""The contracts that plugins must keep, as checks to call from your own tests.

Each takes the name of something that is installed, and settings as `sipmreco.reconstruct` does.
A broken contract raises `AssertionError`, which says what is wrong.
"""

import contextlib
import copy
import dataclasses
import itertools
import math
import os
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import awkward as ak
import numpy as np

from sipmreco._api.arguments import SettingsLike, tables_of
from sipmreco._api.functions import simulate
from sipmreco._api.reconstructing import reconstruct
from sipmreco._chain.batching import Batcher
from sipmreco._chain.chain import Chain
from sipmreco._chain.links import make_links
from sipmreco._errors import InputError, SettingsError, SipmrecoError
from sipmreco._flags import Flag
from sipmreco._hooks.detector import bound_model, cells_of, model_of, response_of
from sipmreco._hooks.settings_base import Tables
from sipmreco._io.arrays import ArraySource
from sipmreco._physics.jit import Floats
from sipmreco._physics.sensor.circuit import FF_V_PER_ELECTRON
from sipmreco._physics.sensor.response import sampled
from sipmreco._settings.cell_models import make_model
from sipmreco._settings.config import Config
from sipmreco._settings.detectors import make_detector, make_readout
from sipmreco._settings.merging import merge
from sipmreco._settings.registry import registry
from sipmreco._settings.run_keys import RecoSettings
from sipmreco._settings.sources import open_source
from sipmreco._settings.stored import over_stored
from sipmreco._simulation.simulator import with_default_sensor
from sipmreco.plugin import Detector, Settings, Sourced, Transfer, Waveforms

__all__ = ["check_cell_model", "check_readout", "check_sensor", "check_source", "check_stage"]

_PAPER_SENSOR = {"sipm": {"type": "S13360-6025PE"}}
_CLOSURE_LIGHT = {"light": "box:100", "events": 16, "samples": 2048, "start_ns": 300, "bits": 0}
_ENTRIES_READ = 64
_TRIED_EFFECTS = {
    "crosstalk": 0.2,
    "afterpulse": 0.2,
    "spot_sigma": 0.2,
    "light_map": [[1.0, 0.0]],
    "background_ghz": 10.0,
}


def check_sensor(name: str, settings: SettingsLike = None) -> None:
    """Check that each number has an origin and a plausible size, and that light is counted right.

    Args:
        name: The sensor type, as in `sipm.type`.
        settings: What the type leaves open, and any readout.
    """
    with _checking("sensor", name):
        sensors = registry().sensors
        kind = sensors.by_name[sensors.name(name, "sipm.type")]
        _require(kind.description.strip(), "it has no description")
        for key, entry in kind.values.items():
            is_sourced = isinstance(entry, Sourced) and entry.source.strip()
            _require(is_sourced, f"{key} must be Sourced(value, where) or Estimated(value, how)")
        tables = merge(tables_of(settings), {"sipm": {"type": name}})
        detector, _ = make_detector(tables)
        sensor = detector.sensor
        gain = sensor.overvoltage_v * (sensor.cd_ff + sensor.cq_ff) / FF_V_PER_ELECTRON
        _require(1e4 < gain < 1e8, f"its gain is {gain:.3g}; are the capacitances in fF?")
        tau_ns = cells_of(detector).circuit.tau_q_ns
        _require(0.3 < tau_ns < 1e4, f"its cells recharge in {tau_ns:.3g} ns; is Rq in kohm?")
        volts = np.linspace(0, sensor.overvoltage_v, 9)
        pde = sensor.pde_curve(volts.copy())
        _require(pde[0] <= 0.02 * pde[-1], "its PDE must vanish at zero overvoltage")
        alone = [sensor.pde_curve(np.array([volt]))[0] for volt in volts]
        _require(np.allclose(alone, pde), "its PDE at one voltage depends on the others asked for")
        _check_closure(tables)


def check_cell_model(name: str, settings: SettingsLike = None) -> None:
    """Check that the charge is causal and saturates, and that simulated light is counted right.

    The optional methods must agree with `released_pe`.

    Args:
        name: The model, as in `sipm.model`.
        settings: Its keys. The sensor is the paper's, unless they give another.
    """
    with _checking("cell model", name):
        models = registry().cell_models
        kind = models.by_name[models.name(name, "sipm.model")]
        _check_described(kind, kind)
        tables = merge(with_default_sensor(tables_of(settings)), {"sipm": {"model": name}})
        if "crosstalk" not in kind.describes:
            tables = merge({"sipm": {"crosstalk": 0.0}}, tables)
        detector, recorded = make_detector(tables)
        is_recorded = make_model(recorded["sipm"], "sipm") == model_of(detector)
        _require(is_recorded, "its recorded settings give another model")
        plain = {"sipm": {"crosstalk": 0.0, "afterpulse": 0.0, "background_ghz": 0.0}}
        _check_expected_charge(make_detector(merge(tables, plain))[0])
        _check_optional_methods(detector)
        light = _trial_light(detector)
        without_pe = make_detector(merge(tables, plain))[0].released_pe(light, 1.0)
        for key in kind.describes:
            effect = {"sipm": {key: _TRIED_EFFECTS[key]}}
            with_pe = make_detector(merge(merge(tables, plain), effect))[0].released_pe(light, 1.0)
            _require(not np.allclose(with_pe, without_pe), f"it describes {key}, but ignores it")
        _check_closure(tables)


def _trial_light(detector: Detector) -> Floats:
    """[waveform, bin]: faint light, two brighter boxes, and two short flashes."""
    per_cell = np.zeros((4, 256))
    per_cell[:3, 16:112] = np.array([[1e-6], [0.01], [0.05]])
    per_cell[3, [8, 40]] = 0.5
    return per_cell * detector.sensor.lit_cells


def _check_expected_charge(detector: Detector) -> None:
    """Check `released_pe` of a `detector` without crosstalk, afterpulses or background."""
    light = _trial_light(detector)
    charge_pe = detector.released_pe(light, 1.0)
    given = light.copy()
    model_of(detector).released_pe(detector, given, 1.0)
    _require(np.array_equal(given, light), "released_pe changed the photons")
    _require(not charge_pe[:, :8].any(), "it releases charge before any light has arrived")
    alone_pe = [detector.released_pe(row, 1.0) for row in light[::-1]][::-1]
    _require(
        np.allclose(alone_pe, charge_pe, rtol=1e-9),
        "a waveform's charge depends on the others in its batch, or on earlier calls",
    )
    cut_pe = detector.released_pe(light[:, 4:32], 1.0)
    _require(
        np.allclose(cut_pe, charge_pe[:, 4:32], rtol=1e-4),
        "a bin's charge depends on later light, or on when the light begins",
    )
    total_pe = charge_pe.sum(axis=1)
    yields = total_pe / light.sum(axis=1)
    _require(yields[0] > 0.99, f"a photon of faint light releases {yields[0]:.3g} p.e., not one")
    _require(yields[2] < yields[1] < yields[0], "brighter light must release less for each photon")
    _require(total_pe[2] > total_pe[1], "brighter light must release more charge")
    coarse_pe = detector.released_pe(light[:3].reshape(3, -1, 8).sum(axis=2), 8.0).sum(axis=1)
    _require(
        np.allclose(coarse_pe, total_pe[:3], rtol=0.005),
        "the same light releases another charge in bins of 8 ns than of 1 ns; divide long bins",
    )


def _check_optional_methods(detector: Detector) -> None:
    """Check that the model's `inverse`, `squared_pe` and `lasting_ns` agree with `released_pe`."""
    model = bound_model(detector)
    light = _trial_light(detector)
    charge_pe = model.released_pe(light, 1.0)
    found = model.inverse(charge_pe, 1.0)
    if found is not None:
        is_near = np.abs(found - light).sum(axis=1) < 0.02 * light.sum(axis=1)
        _require(is_near.all(), "inverse does not undo released_pe")
    squared_pe = model.squared_pe(light, 1.0)
    if squared_pe is not None:
        sizes = squared_pe.sum(axis=1) / charge_pe.sum(axis=1)
        is_possible = np.all((sizes > 0) & (sizes < 1.001)) and sizes[0] > 0.5
        _require(is_possible, "squared_pe must be near released_pe in faint light, and never above")
    if not detector.sensor.background_ghz:
        late = math.ceil(model.lasting_ns) + 1
        flash = np.zeros((1, late + 256))
        flash[0, 0] = 0.1 * model.cells
        flash_pe = model.released_pe(flash, 1.0)[0]
        _require(
            flash_pe[late:].sum() < 1e-3 * flash_pe.sum(), "it releases charge after lasting_ns"
        )


def check_readout(name: str, settings: SettingsLike = None) -> None:
    """Check that the load is passive, the pulse positive, and simulated light counted right.

    Args:
        name: The kind of readout, as in `readout.type`.
        settings: Its keys. The sensor is the paper's, unless they give another.
    """
    with _checking("readout", name):
        given = tables_of(settings)
        tables = _PAPER_SENSOR | given | {"readout": {**given.get("readout", {}), "type": name}}
        readout, recorded = make_readout(tables["readout"])
        _check_described(type(readout), type(readout))
        _require(make_readout(recorded)[0] == readout, "its recorded settings give another readout")
        load = readout.load()
        electronics = readout.electronics()
        _require(isinstance(load, Transfer), "load() must return a Transfer")
        for transfer in (load, electronics):
            if isinstance(transfer, Transfer):
                for roots in (np.array(transfer.zeros), np.array(transfer.poles)):
                    is_real = np.allclose(np.sort_complex(roots), np.sort_complex(np.conj(roots)))
                    _require(is_real, "complex poles and zeros must come in conjugate pairs")
        s = 1j * np.geomspace(1e-6, 1e2, 200)[:, None]
        ohm = load.gain * np.prod(s - load.zeros, axis=1) / np.prod(s - load.poles, axis=1)
        _require((ohm.real >= -1e-9 * abs(ohm)).all(), "its load has a negative resistance")
        pulse = sampled(response_of(make_detector(tables)[0]).shape, 1.0, 2048)
        _require(pulse.max() > -pulse.min(), "its pulse must be positive; polarity is the input's")
        _check_closure(tables)


def check_stage(name: str, settings: SettingsLike = None) -> None:
    """Check that a stage gives what it declares, changes no input, and treats each waveform alone.

    Args:
        name: The stage, as in `reco.stages`.
        settings: Its keys. It runs after the built-in stages, unless they give `reco.stages`.
    """
    with _checking("stage", name):
        name = registry().stages.name(name, "reco.stages")
        stage = registry().stages.by_name[name]
        usual = RecoSettings.model_fields["stages"].default
        _check_described(stage, stage.Settings)
        for field in stage.gives:
            _require(field.description.strip(), f"its field '{field.name}' has no description")
        simulated = simulate(photons="10:1e6", events=8, samples=500)
        tables = merge({"reco": {"stages": [*dict.fromkeys([*usual, name])]}}, tables_of(settings))
        lists = {field.per for field in stage.gives}
        tables = merge({"gates": {"early": [50, 150]}} if "gate" in lists else {}, tables)
        config = Config(over_stored(simulated.attrs["settings"], tables))
        traces = simulated["waveform"].to_list()
        traces = [trace[: 500 - 20 * index] for index, trace in enumerate(traces)]
        traces += [[], [7.0], [7.0] * 400, [np.nan] * 400, [*traces[0][:-9], np.nan, np.inf]]
        source = ArraySource(ak.Array(traces))
        _check_batches(config, name, source.read(0, len(traces)))
        chain = Chain(config, also=[field.name for field in stage.gives])
        _check_alone_as_together(chain, source)


def _check_alone_as_together(chain: Chain, source: ArraySource) -> None:
    """Check that each waveform of the `source` gives the same alone as with all the others."""
    together = chain.process(source.read(0, source.n_entries), 0)
    for entry in reversed(range(source.n_entries)):
        alone = chain.process(source.read(entry, entry + 1), entry)
        for key in together.fields:
            one = np.asarray(alone[key][0])
            other = np.asarray(together[key][entry])
            rounding = 1e-6 * np.abs(other).max(initial=0)
            _require(
                np.allclose(one, other, rtol=0, atol=rounding),
                f"a waveform's '{key}' depends on the others in its batch, or on earlier calls",
            )


def check_source(
    name: str,
    path: str | os.PathLike[str],
    settings: SettingsLike = None,
    branches: Sequence[str] = (),
) -> None:
    """Check that any split of a file gives the same entries, and that broken copies are refused.

    Args:
        name: The source, as in `input.source`.
        path: A small local file with at least three entries.
        settings: The keys of `[input]` that the file needs.
        branches: The names of other branches in it, which are checked too.
    """
    with _checking("source", name):
        sources = registry().sources
        path = Path(path)
        branches = tuple(branches)
        kind = sources.by_name[sources.name(name, "input.source")]
        _check_described(kind, kind.Settings)
        tables = merge(tables_of(settings), {"input": {"source": name}})
        with open_source(str(path), tables) as source, open_source(str(path), tables) as twin:
            _require(source.n_entries >= 3, "the file for this check needs at least 3 entries")
            _require(source.uuid and source.uuid == twin.uuid, "one file must keep one uuid")
            count = min(source.n_entries, _ENTRIES_READ)
            uuid = source.uuid
            whole = _entries(source.read(0, count, branches), count, branches)
            edges = sorted({0, 1, 2, count // 2, count - 1, count})
            ranges = [*itertools.combinations_with_replacement(edges, 2)][::-1]
            # All are read before any is compared, which shows a buffer that is used again.
            pieces = [twin.read(start, stop, branches) for start, stop in ranges]
            for (start, stop), piece in zip(ranges, pieces, strict=True):
                _require(
                    _entries(piece, stop - start, branches) == whole[start:stop],
                    f"read({start}, {stop}) differs from those entries of read(0, {count})",
                )
            _require(len(set(map(_layout, pieces))) == 1, "the types depend on the range read")
        _check_broken_copies(path, tables, branches, uuid, whole)


def _check_broken_copies(
    path: Path, tables: Tables, branches: tuple[str, ...], uuid: str, entries: list[str]
) -> None:
    """Check that a missing file is refused, and that one cut short gives nothing wrong.

    `uuid` and `entries` are what the whole file at `path` gives.
    """
    content = path.read_bytes()
    with tempfile.TemporaryDirectory() as folder:
        copied = Path(folder, path.name)
        _require(_opened(copied, tables, branches) is None, "it opens a missing file")
        for size in (0, len(content) // 2 + 1, len(content) - 1):
            copied.write_bytes(content[:size])
            found = _opened(copied, tables, branches)
            if found:
                cut_uuid, kept = found
                _require(kept == entries[: len(kept)], "a file cut short gives a wrong entry")
                _require(cut_uuid != uuid, "the uuid must change with the file's content")


@contextlib.contextmanager
def _checking(kind: str, name: str) -> Iterator[None]:
    """Turn a failure within a `with` block into an `AssertionError` that names the plugin."""
    try:
        yield
    except (AssertionError, SipmrecoError) as error:
        raise AssertionError(f"the {kind} '{name}': {error}") from error


def _require(condition: object, fault: str) -> None:
    """Raise `AssertionError` unless the `condition` holds. `python -O` would drop an `assert`."""
    if not condition:
        raise AssertionError(fault)


def _check_described(kind: type, model: type[Settings]) -> None:
    """Check that a plugin's class has a docstring, and each key of its settings a description."""
    _require(kind.__doc__, "it needs a docstring, which `sipmreco plugins` shows")
    for key, field in model.model_fields.items():
        _require(field.description, f"its key '{key}' has no description")


def _check_closure(tables: Tables) -> None:
    """Check that simulated light is counted right, in slight and in strong saturation."""
    lit = cells_of(make_detector(tables)[0]).lit_cells
    for photons in (round(0.3 * lit), 3 * lit):
        light = {"simulate": _CLOSURE_LIGHT | {"photons": photons}}
        counts = reconstruct(simulate(merge(light, tables)))
        flags = Flag(int(np.bitwise_or.reduce(counts["flags"].to_numpy()))) & ~Flag.UNCHECKED
        _require(not flags, f"{photons} simulated photons are flagged {flags.name}")
        found = counts["n_photons"].to_numpy()
        allowed = 0.02 * photons + 4 * found.std() / np.sqrt(len(found))
        _require(
            abs(found.mean() - photons) < allowed,
            f"{photons} simulated photons are counted as {found.mean():.0f}",
        )


def _check_batches(config: Config, name: str, waveforms: Waveforms) -> None:
    """Run the stage `name` on the `waveforms`, and check what it reads, changes and gives."""
    stage = config.stages[name]
    names = list(config.stages)
    *earlier, link = make_links(
        config, names[: names.index(name) + 1], [field.name for field in stage.gives]
    )
    for _, batch in Batcher(config).batches(waveforms, 0):
        for step in earlier:
            batch = step(batch)
        before = copy.deepcopy(batch)
        after = link(batch)
        for key, values in (*batch.fields.items(), ("lengths", batch.lengths)):
            original = before.lengths if key == "lengths" else before[key]
            is_same = np.array_equal(_numbers(values), _numbers(original), equal_nan=True)
            _require(is_same, f"it changed '{key}'")
        padding = np.arange(batch["samples"].shape[1]) >= batch.lengths[:, None]
        for field in stage.gives:
            values = _numbers(after[field.name])
            _require(np.isfinite(values).all(), f"'{field.name}' is not finite for every waveform")
            if field.per_sample:
                _require(not values[padding].any(), f"'{field.name}' is not zero beyond `lengths`")
        spans = [key for key in before.fields if key.startswith(("gate_", "pulse_"))]
        declared = {key: before[key] for key in (*stage.needs, "samples", "flags", *spans)}
        try:
            link(dataclasses.replace(before, fields=declared, workings={}))
        except SettingsError as error:
            raise AssertionError(f"{error}; add every field that it reads to `needs`") from error


def _numbers(field: Any) -> Any:
    """A field as a numpy array; one of lists is flattened."""
    return ak.to_numpy(ak.ravel(field)) if isinstance(field, ak.Array) else field


def _layout(piece: Waveforms) -> tuple[object, ...]:
    """The type of a piece's samples, and which of its optional arrays it lacks."""
    optional = (piece.per_entry, piece.channel, piece.sample_ns, piece.times_ns)
    return piece.samples.dtype, *(values is None for values in optional)


def _entries(piece: Waveforms, count: int, branches: tuple[str, ...]) -> list[str]:
    """Check the layout of a `piece` with `count` entries, and return all that each holds as text.

    In text, NaN equals itself.
    """
    samples = piece.samples
    lengths = np.diff(piece.offsets)
    _require(samples.ndim == 1 and samples.dtype.kind in "iuf", "samples must be flat numbers")
    spans_samples = piece.offsets[0] == 0 and piece.offsets[-1] == len(samples)
    _require(spans_samples and (lengths >= 0).all(), "offsets must ascend from 0 to len(samples)")
    _require(piece.n_entries == count, f"a range of {count} entries gave {piece.n_entries}")
    per_entry = np.ones(count, np.int64) if piece.per_entry is None else piece.per_entry
    _require(per_entry.sum() == len(piece), "per_entry must add up to the number of waveforms")
    columns: dict[str, Any] = {}
    for key in ("samples", "times_ns", "channel", "sample_ns"):
        values = getattr(piece, key)
        if values is not None:
            per_sample = key in ("samples", "times_ns")
            _require(len(values) == len(samples if per_sample else piece), f"{key}: wrong length")
            values = values.astype(values.dtype.newbyteorder("="))
            columns[key] = ak.unflatten(
                ak.unflatten(values, lengths) if per_sample else values, per_entry
            )
    for key in branches:
        _require(len(piece.branches.get(key, ())) == count, f"'{key}' needs a row for each entry")
        columns[f"branch {key}"] = piece.branches[key]
    return [repr(row) for row in zip(*map(ak.to_list, columns.values()), strict=True)]


def _opened(path: Path, tables: Tables, branches: tuple[str, ...]) -> tuple[str, list[str]] | None:
    """The uuid and the first entries of a broken file, or None where it is rightly refused."""
    try:
        with open_source(str(path), tables) as source:
            count = min(source.n_entries, _ENTRIES_READ)
            piece = source.read(0, count, branches)
    except InputError as error:
        _require(path.name in str(error), f"its message does not name the file: {error}")
        return None
    except Exception as error:
        raise AssertionError(f"a broken file must raise InputError, not {error!r}") from error
    return source.uuid, _entries(piece, count, branches)
