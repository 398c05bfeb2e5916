"""`Config`: the checked settings of a run, with the detector of each channel."""

import contextlib
import functools
from collections.abc import Collection, Container
from dataclasses import dataclass
from typing import Any

from sipmreco._errors import SettingsError, suggestion
from sipmreco._hooks.settings_base import Settings, Tables
from sipmreco._messages import Message, Setting
from sipmreco._settings import charges, defaults, energy, light, noise_models, sums
from sipmreco._settings.cell_models import model_name
from sipmreco._settings.channel_table import INPUT_KEYS
from sipmreco._settings.conditions.keys import ConditionsSettings
from sipmreco._settings.detectors import make_detector, make_readout
from sipmreco._settings.gain_pairs import with_low_gains
from sipmreco._settings.gates import check_gates
from sipmreco._settings.hints import advice
from sipmreco._settings.loading import FORMAT_VERSION
from sipmreco._settings.merging import merge
from sipmreco._settings.registry import registry
from sipmreco._settings.remarks import sensor_notes, template_notes
from sipmreco._settings.run_keys import OutputSettings, RecoSettings
from sipmreco._settings.sensor_errors import varied_keys
from sipmreco._settings.sources import input_settings, source_name
from sipmreco._settings.stage_order import check_chain, completed_chain
from sipmreco._settings.validation import MissingSettingError, as_table, dump, validate
from sipmreco.plugin import Detector, InputSettings, Light, Stage

_MANY_CHANNELS = 16
_OTHER_TABLES = (
    "input",
    "sipm",
    "readout",
    "reco",
    "output",
    "gates",
    light.TABLE,
    energy.TABLE,
    sums.TABLE,
    "channels",
    "conditions",
    "simulate",
    "calibration",
    noise_models.TABLE,
)


@dataclass(frozen=True)
class ChannelConfig:
    """The settings of one channel, or of all that have none of their own."""

    detector: Detector
    input: InputSettings
    stages: dict[str, Settings]
    gates: dict[str, tuple[float, float]]
    energy: energy.EnergySettings
    tables: Tables
    given_sipm: Tables
    """`[sipm]` before its type and the estimates filled it in."""
    light: Light


class Config:
    """Settings that have been checked, with each channel's detector made."""

    def __init__(self, tables: Tables) -> None:
        self.reco, self.output, self.stages = _check_run(tables)
        self.source = source_name(tables, "")
        self.input = input_settings(tables, self.source)
        self.takes_charges = charges.takes_charges(tables)
        """Whether the input gives one charge for each channel, in place of a waveform."""
        self.gates = check_gates(tables.get("gates", {}), "gates")
        self.sums = _sums_in(tables, self.stages, self.gates)
        self._common = {
            name: _common_values(name, stage, tables) for name, stage in self.stages.items()
        }
        self.common_keys = {name: tuple(values) for name, values in self._common.items()}
        """For each stage, the large tables that all channels share, such as what it has learnt."""
        self._shared_tables: dict[str, Any] = {}
        self.channels: dict[int, ChannelConfig] = {}
        self.default: ChannelConfig | None = None
        self.unlisted_error = SettingsError()
        """Why channels without settings of their own cannot be processed, if `default` is None."""
        try:
            self.default = self._channel(tables, "")
        except SettingsError as error:
            if not tables.get("channels"):
                raise
            self.unlisted_error = error
        shared = {name: table for name, table in tables.items() if name != "channels"}
        listed, self.low_gain_of = with_low_gains(tables, self.stages)
        faults = []
        for number, of_channel in sorted(listed.items(), key=lambda n: int(n[0])):
            _check_channel_keys(of_channel, f"channels.{number}", self.stages)
            try:
                self.channels[int(number)] = self._channel(
                    merge(shared, of_channel), f"channels.{number}.", of_channel
                )
            except SettingsError as error:
                faults.append(error)
        if faults:
            # What no channel gets past is the fault of the shared tables.
            is_alike = {type(fault) for fault in faults} == {type(self.unlisted_error)}
            is_shared = is_alike and not self.channels and self.default is None
            raise self.unlisted_error if is_shared else faults[0]
        self.rows = [*self.channels.values(), *([self.default] if self.default else [])]
        self.detectors = [row.detector for row in self.rows]
        self.energy_unit = self._energy_unit()
        """None for a run without energies."""
        self._given_noise = noise_models.check_noise_models(tables)
        pedestals = [row.stages.get("pedestal") for row in self.rows]
        self.noise_models = noise_models.with_stored_models(self._given_noise, pedestals)
        """Each channel's noise; None where the settings bring none."""
        self._lacks_timing_switch = _lacks_timing_switch(tables, self.stages)
        self.remarks: list[str] = []
        """What the survey has found that the summary of the run should say."""
        self._given_sipm = tables.get("sipm", {})
        has_band = self.reco.systematics or self.reco.shares
        self.varied = varied_keys([row.tables for row in self.rows]) if has_band else ()
        if has_band and not self.varied:
            raise MissingSettingError(
                Message(
                    Setting("reco.systematics"),
                    " needs errors in [sipm.errors], and this sensor has none: give yours, as in ",
                    Setting("sipm.errors.overvoltage_v", 0.1),
                    ", or calibrate it",
                )
            )

    def _channel(self, tables: Tables, prefix: str, changed: Container[str] = ()) -> ChannelConfig:
        """The checked `tables` of a channel, which has `changed` those of these names."""

        def checked(name: str) -> Any:
            if name in changed:
                return self._checked_table(name, tables, prefix)
            if name not in self._shared_tables:
                self._shared_tables[name] = self._checked_table(name, tables, prefix)
            return self._shared_tables[name]

        settings = checked("input")
        stand_in = {"sipm": {"type": defaults.STAND_IN_SENSOR}}  # a dead channel needs no constants
        detector, completed = make_detector(stand_in if settings.dead else tables, prefix)
        stages = {name: checked(name) for name in self.stages}
        gates = checked("gates")
        # A plugin's stage of one of these names keeps its table.
        is_taken = energy.TABLE in self.stages
        scale = _defaults_of(energy.EnergySettings) if is_taken else checked(energy.TABLE)
        flashes = _defaults_of(Light) if light.TABLE in self.stages else checked(light.TABLE)
        if self.takes_charges and not settings.dead:
            charges.check_channel(settings, detector, flashes, completed["sipm"], prefix)
        given_sipm = tables.get("sipm", {})
        return ChannelConfig(
            detector, settings, stages, gates, scale, completed, given_sipm, flashes
        )

    def _checked_table(self, name: str, tables: Tables, prefix: str) -> Any:
        """One of a channel's `tables`, other than those of its detector."""
        table = tables.get(name, {})
        if name in self.stages:
            common = self._common[name]
            keys = {key: value for key, value in table.items() if key not in common}
            settings = validate(self.stages[name].Settings, keys, f"{prefix}{name}")
            return settings.model_copy(update=common)
        if name == "input":
            return input_settings(tables, self.source, prefix)
        if name == "gates":
            return check_gates(table, f"{prefix}gates", self.gates)
        kind = Light if name == light.TABLE else energy.EnergySettings
        return validate(kind, table, f"{prefix}{name}")

    def _energy_unit(self) -> str | None:
        scales = [row.energy for row in self.rows]
        unit = energy.common_unit(scales)
        if any(scale.per_photon for scale in scales):
            return unit
        if unit:
            raise MissingSettingError(
                Message("energy.unit needs a scale: give ", Setting("energy.per_photon", "VALUE"))
            )
        return None

    @functools.cached_property
    def tables(self) -> Tables:
        """The whole settings as plain data that needs no other file and gives the same run."""
        dumps: dict[int, Tables] = {}

        def dumped(settings: Settings, without: tuple[str, ...] = ()) -> Tables:
            if id(settings) not in dumps:  # most channels share most of their tables
                dumps[id(settings)] = dump(settings, without)
            return dict(dumps[id(settings)])

        def whole(channel: ChannelConfig) -> Tables:
            stages = {
                name: dumped(settings, self.common_keys[name])
                for name, settings in channel.stages.items()
            }
            gates = {"gates": {n: list(g) for n, g in channel.gates.items()}} if self.gates else {}
            detector = {} if channel.input.dead else channel.tables
            scale = {energy.TABLE: dumped(channel.energy)} if dumped(channel.energy) else {}
            flashes = {light.TABLE: dumped(channel.light)} if dumped(channel.light) else {}
            of_input = {"input": dumped(channel.input)}
            return {**of_input, **detector, **flashes, **stages, **gates, **scale}

        shared = whole(self.default) if self.default else {"input": dump(self.input)}
        shared["input"]["source"] = self.source
        if self.default and len({row.tables["sipm"]["type"] for row in self.rows}) > 1:
            shared["sipm"] = self._given_sipm  # one type's values must not reach another
        channels = {}
        for number, channel in self.channels.items():
            of_channel = {
                name: _beyond(shared.get(name, {}), t, name) for name, t in whole(channel).items()
            }
            channels[str(number)] = {name: table for name, table in of_channel.items() if table}
        for name, keys in self.common_keys.items():
            if keys:
                settings = dump(self.rows[-1].stages[name])
                shared[name] = shared.get(name, {}) | {key: settings[key] for key in keys}
        if self.gates:
            shared["gates"] = {name: list(gate) for name, gate in self.gates.items()}
        if self.sums:
            shared[sums.TABLE] = sums.dump_sums(self.sums)
        if self._given_noise is not None:
            shared[noise_models.TABLE] = {
                str(number): noise_models.dump_model(model)
                for number, model in self._given_noise.items()
            }
        return {
            "format_version": FORMAT_VERSION,
            **shared,
            "reco": dump(self.reco),
            "output": dump(self.output),
            **({"channels": channels} if channels else {}),
        }

    @property
    def plugin_packages(self) -> list[str]:
        """The distributions whose plugins this run uses."""
        offers = registry()
        used = {offers.sources.packages[self.source], "sipmreco"}
        used |= {offers.stages.packages[name] for name in self.stages}
        for row in self.rows:
            used.add(offers.sensors.packages[row.tables["sipm"]["type"]])
            used.add(offers.cell_models.packages[model_name(row.tables["sipm"])])
            used.add(offers.readouts.packages[row.tables["readout"]["type"]])
        return sorted(used)

    @property
    def notes(self) -> list[str]:
        """What the user should be told once."""
        live_rows = [row for row in self.rows if not row.input.dead]
        sensors = [row.tables["sipm"] for row in live_rows]
        given = {field.name for stage in self.stages.values() for field in stage.gives}
        notes = list(sensor_notes(sensors)) if "n_photons" in given else []
        notes += template_notes(self.detectors)
        if "from_shape" in given:
            notes += light.notes_on_pulses([(row.detector, row.light) for row in live_rows])
        if self._lacks_timing_switch:
            notes.append("warning: [timing] has no effect without output.timing = true")
        unscaled = [
            number
            for number, channel in self.channels.items()
            if not (channel.energy.per_photon or channel.input.dead)
        ]
        if self.energy_unit is not None and unscaled:
            notes.append(
                f"warning: {len(unscaled)} channels, such as {unscaled[:8]}, have no "
                "energy.per_photon; their energies are zero, with the flag UNCOVERED"
            )
        return notes


def _lacks_timing_switch(tables: Tables, stages: Collection[str]) -> bool:
    """Whether a level or an offset is given for times that are neither asked for nor declined."""
    parts = (tables, *tables.get("channels", {}).values())
    has_keys = any(part.get("timing") for part in parts)
    return has_keys and "timing" not in stages and "timing" not in tables.get("output", {})


def _defaults_of(kind: type[Settings]) -> Any:
    return kind.model_validate({})


def _common_values(name: str, stage: type[Stage], tables: Tables) -> Tables:
    """The checked values of a stage's large keys that all channels share.

    Checking a table of all channels again for each channel would take quadratic time.
    """
    channels = tables.get("channels", {}).values()
    shared = tables.get(name, {})
    large = [
        key
        for key, value in shared.items()
        if isinstance(value, dict) and min(len(value), len(channels)) > _MANY_CHANNELS
        if not any(key in as_table(of_channel.get(name, {}), name) for of_channel in channels)
    ]
    if not large or any(field.is_required() for field in stage.Settings.model_fields.values()):
        return {}
    checked = validate(stage.Settings, shared, name)
    return {key: getattr(checked, key) for key in large}


def check_tables(tables: Tables, first_input: str) -> InputSettings:
    """Refuse what is wrong whatever the inputs hold, before any of them is read."""
    settings = input_settings(tables, source_name(tables, first_input))
    _, _, stages = _check_run(tables)
    if tables.get("conditions"):  # its rows may complete or replace any constant
        validate(ConditionsSettings, tables["conditions"], "conditions")
        return settings
    # The inputs may carry settings, so what is merely missing is no fault yet.
    parts: Tables = {"": {}} | tables.get("channels", {})
    for number, of_channel in parts.items():
        prefix = f"channels.{number}." if number else ""
        _check_channel_keys(of_channel, prefix[:-1], stages)
        if energy.TABLE not in stages:
            scale_keys = (of_channel if number else tables).get(energy.TABLE, {})
            validate(energy.EnergySettings, scale_keys, f"{prefix}{energy.TABLE}")
        described = ("sipm", "readout", light.TABLE)
        merged = merge({name: tables.get(name, {}) for name in described}, of_channel)
        if light.TABLE not in stages and (not number or light.TABLE in of_channel):
            validate(Light, merged[light.TABLE], f"{prefix}{light.TABLE}")
        with contextlib.suppress(MissingSettingError):
            make_readout(_with_likely_type(merged["readout"]), f"{prefix}readout")
        if (number or not tables.get("channels")) and not of_channel.get("input", {}).get("dead"):
            with contextlib.suppress(MissingSettingError):
                readout = merged["readout"] if "type" in merged["readout"] else {}
                make_detector(merged | {"readout": readout}, prefix)
    return settings


def _check_run(tables: Tables) -> tuple[RecoSettings, OutputSettings, dict[str, type[Stage]]]:
    offers = registry().stages
    known = (*_OTHER_TABLES, *(name.lower() for name in offers.by_name))
    for name in tables.keys() - {"format_version"}:
        if name not in known:
            raise SettingsError(f"unknown table of settings '{name}'; {advice(name, known)}")
        as_table(tables[name], name)
    reco = validate(RecoSettings, tables.get("reco", {}), "reco")
    output = validate(OutputSettings, tables.get("output", {}), "output")
    names = [offers.name(name, "reco.stages") for name in reco.stages]
    gates = check_gates(tables.get("gates", {}), "gates")
    takes_charges = charges.takes_charges(tables)
    if takes_charges:
        charges.refuse_what_needs_waveforms(dump(output), gates, reco.preset)
        names = list(defaults.CHARGE_STAGES if tuple(names) == defaults.STAGES else names)
    parts = (tables, *tables.get("channels", {}).values())
    has_energies = energy.TABLE not in names and any(part.get(energy.TABLE) for part in parts)
    needs_count = reco.systematics or reco.shares or has_energies
    needs_count |= bool(_sums_in(tables, names, gates))
    asked = {"profile": output.profile, "n_photons": needs_count}
    asked |= {"pulse_n_pe": output.pulses or output.timing, "gate_n_pe": bool(gates)}
    asked |= {"arrival_ns_err": output.timing, "n_mended": output.details}
    asked_for = [field for field, is_asked in asked.items() if is_asked]
    if not takes_charges:
        # A chain that gives no count has no use for the light's shape, and need not fit it.
        of_light = ["from_shape"] if light.TABLE not in names and light.has_shape(parts) else []
        names = completed_chain(names, offers.by_name, [*asked_for, *of_light])
    check_chain(names, offers.by_name, asked_for, takes_charges)
    for name, stage in offers.by_name.items():
        if takes_charges and name in defaults.STAGES:  # calibrations and outputs hold these tables
            continue
        if name in tables and name not in names and not _is_built_in(name, tables[name]):
            raise SettingsError(f"[{name}] has settings, but reco.stages does not list '{name}'")
        if name in names and not tables.get("channels"):
            validate(stage.Settings, tables.get(name, {}), name)
    return reco, output, {name: offers.by_name[name] for name in names}


def _sums_in(
    tables: Tables, stages: Collection[str], gates: Collection[str]
) -> dict[str, sums.Members]:
    """A plugin's stage of that name keeps its table."""
    return {} if sums.TABLE in stages else sums.check_sums(tables.get(sums.TABLE, {}), gates)


def _is_built_in(name: str, table: Tables) -> bool:
    """Whether a table is meant for sipmreco itself, though an unused stage has the same name."""
    if name == sums.TABLE:
        return not table.keys() & registry().stages.by_name[name].Settings.model_fields.keys()
    if name in _optional_stages():  # its table may stay while its output is switched off
        validate(registry().stages.by_name[name].Settings, table, name)
        return True
    if name == light.TABLE:
        return table.keys() <= Light.model_fields.keys()
    return name == energy.TABLE and table.keys() <= energy.EnergySettings.model_fields.keys()


def _optional_stages() -> list[str]:
    """The built-in stages that a switch in `[output]` adds, by the names that they have here."""
    return [registry().stages.renamed.get(name, name) for name in defaults.OPTIONAL_STAGES]


def _check_channel_keys(of_channel: Tables, name: str, stages: dict[str, type[Stage]]) -> None:
    known = ("input", "sipm", "readout", "gates", light.TABLE, energy.TABLE, *stages)
    known += defaults.STAGES if tuple(stages)[:1] == defaults.CHARGE_STAGES else ()
    known += tuple(_optional_stages())
    for table in of_channel:
        if table not in known:
            raise SettingsError(f"unknown table {name}.{table}; {advice(table, known, name)}")
        as_table(of_channel[table], f"{name}.{table}")
    if of_whole_run := of_channel.get("input", {}).keys() - set(INPUT_KEYS):
        key = min(of_whole_run)
        raise SettingsError(
            f"a channel cannot set {name}.input.{key}; {suggestion(key, INPUT_KEYS)}"
        )


def _with_likely_type(table: Any) -> Any:
    """`[readout]` with a type that has its keys, since an input may yet bring that type along."""
    kinds = registry().readouts.by_name
    if not isinstance(table, dict) or "type" in table:
        return table
    fitting = [name for name, kind in kinds.items() if table.keys() <= kind.model_fields.keys()]
    return table if defaults.READOUT in fitting or not fitting else {"type": fitting[0], **table}


def _beyond(shared: Tables, wanted: Tables, name: str) -> Tables:
    """The keys of `wanted` that merging over `shared` needs to give `wanted`."""
    if wanted == shared:
        return {}
    differing = {key: value for key, value in wanted.items() if shared.get(key) != value}
    if name == "input":
        return differing
    is_same_type = shared.get("type") == wanted.get("type")
    is_enough = merge(shared, differing, name) == wanted and is_same_type
    if is_enough:
        return differing
    # Errors merge key by key, so only a zero takes a shared one away.
    merged = merge(shared, wanted, name)
    inherited = merged["errors"].keys() - wanted["errors"].keys() if name == "sipm" else set()
    if inherited:
        return wanted | {"errors": wanted["errors"] | dict.fromkeys(sorted(inherited), 0.0)}
    return wanted
