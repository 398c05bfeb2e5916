"""Whole detectors, calibrated from their physics runs as the manual says, against their truth."""

import time
from typing import NamedTuple

import calorimeter
import numpy as np
import pet

import sipmreco

LINES_KEV = (511, 1274.5)
_TESTED_KEV = np.array([100, 200, 350, 511, 800, 1275.0])
_CENTRAL_TOWERS = [11, 12, 19, 20]


class PetResult(NamedTuple):
    errors: np.ndarray
    """[energy, channel]: the mean energy over the true one, less one."""
    unflagged: float
    wall_s: float
    cpu_s: float


def pet_after_one_run(folder, channels, events, seed=1):
    """Scan and energy from one Na-22 run. Other flashes of known energies then test them."""
    crystals = pet.Pet(channels, seed)
    path = crystals.source_run(events).write(folder / "na22.root")
    began = np.array([time.perf_counter(), time.process_time()])
    scan = sipmreco.calibrate.scan(path, pet.DATASHEET, lines=LINES_KEV)
    energy = sipmreco.calibrate.energy(path, [pet.DATASHEET, scan], lines=LINES_KEV)
    wall_s, cpu_s = [time.perf_counter(), time.process_time()] - began

    deposits_kev = np.repeat(_TESTED_KEV, 40)[:, None] * np.ones(channels)
    run = crystals.record(deposits_kev, np.random.default_rng(seed), intrinsic_sigma=0.0)
    counts = sipmreco.reconstruct(run.waveform, [pet.DATASHEET, scan, energy])
    true_kev = run.n_photons_true / [crystal.photons_per_kev for crystal in crystals.crystals]
    ratios = (counts.energy.to_numpy() / true_kev).reshape(len(_TESTED_KEV), -1, channels)
    unflagged = np.mean(counts.flags.to_numpy() == 0)
    return PetResult(ratios.mean(axis=1) - 1, unflagged, wall_s, cpu_s)


class CalorimeterResult(NamedTuple):
    scan: sipmreco.calibrate.Result
    responses: np.ndarray
    """For each energy of the beam, the summed energy over the true deposit."""
    kept_charge: float
    unflagged: float
    worst_channel: float
    """These three are of the central towers at the top energy."""


def calorimeter_after_its_runs(folder, seed):
    """The energy scale from muons, then a scan of the beam runs. Other beam runs test them."""
    towers = calorimeter.Calorimeter(seed=seed, faults=calorimeter.PLANTED)
    muons = towers.muon_run().write(folder / "muons.root")
    energy = sipmreco.calibrate.energy(
        muons, calorimeter.DATASHEET, mip=True, mip_energy=calorimeter.MIP_GEV, unit="GeV"
    )
    settings = [calorimeter.DATASHEET, energy]
    beams = [towers.beam_run(gev).write(folder / f"{gev}.root") for gev in calorimeter.BEAM_GEV]
    scan = sipmreco.calibrate.scan(beams, settings, reference="beam_gev")

    responses = []
    central = []
    for gev in calorimeter.BEAM_GEV:
        run = towers.beam_run(1.01 * gev, events=40)
        counts = sipmreco.reconstruct(run.waveform, [*settings, scan])
        responses.append(counts.energy.to_numpy().sum() / run.deposit_gev.sum())
        true = run.n_photons_true[:, _CENTRAL_TOWERS]
        counts = counts[:, _CENTRAL_TOWERS]
        central.append(counts.n_photons.to_numpy().sum(axis=0) / true.sum(axis=0))
    return CalorimeterResult(
        scan=scan,
        responses=np.array(responses),
        kept_charge=counts.n_pe.to_numpy().sum() / true.sum(),
        unflagged=np.mean(counts.flags.to_numpy() == 0),
        worst_channel=np.abs(central[-1] / central[0] - 1).max(),
    )
