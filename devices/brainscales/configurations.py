"""Where a board's analog configuration comes from: the nightly calibration, or a run of calix.

A configuration is the bytes of a `*_cocolist.pbin` file, which lists the chip's registers.
"""

from __future__ import annotations

import hashlib
import importlib
import json
import os
import sys
import tempfile
import urllib.request
from pathlib import Path
from typing import Any

from calib.base.errors import DeviceError, InputError
from devices.brainscales.calix_targets import Targets
from devices.contract import MAX_CONFIGURATION_BYTES

_DOWNLOAD_SECONDS = 60


def nightly(helper: Any) -> bytes:
    """Return the chip's nightly calibration. On EBRAINS, that is the one made for the kernel."""
    folder = "latest"
    if "ebrains" in os.environ.get("LAB_IMAGE_NAME", "").lower():
        is_experimental = "experimental" in os.environ.get("LAB_KERNEL_NAME", "")
        folder = "ebrains-experimental" if is_experimental else "ebrains-stable"
    elif (path := helper.nightly_calib_path()).exists():
        return path.read_bytes()
    url = helper.nightly_calib_url().replace("/latest/", f"/{folder}/")
    try:
        with urllib.request.urlopen(url, timeout=_DOWNLOAD_SECONDS) as reply:
            return reply.read(MAX_CONFIGURATION_BYTES + 1)
    except OSError as error:
        raise DeviceError(
            f"cannot fetch the nightly calibration from {url}: {error}. "
            "Name a copy of it with calibration=FILE."
        ) from error


def calibrated(chip_id: str, targets: Targets, folder: Path) -> bytes:
    """Return what calix made of a chip for some targets. It runs only if `folder` lacks that."""
    digest = hashlib.sha256(json.dumps([chip_id, targets]).encode()).hexdigest()
    path = folder / f"{digest[:16]}_cocolist.pbin"
    if path.exists():
        return path.read_bytes()
    # The place is tried first, so that a long run is not lost for the lack of one.
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(
            f"cannot keep calix's results in {folder}: {error.strerror}. "
            "Name another folder with calix_folder=FOLDER."
        ) from error
    _say(f"calix is calibrating {chip_id} for a new setting. That takes minutes, or tens of them.")
    data = _run_calix(targets)
    unfinished = path.with_suffix(f".{os.getpid()}.part")
    try:
        unfinished.write_bytes(data)
        unfinished.replace(path)
        _say(f"calix has finished. Its result is kept in {path}.")
    except OSError as error:
        _say(f"calix has finished, but {path} cannot be written: {error.strerror}.")
    return data


def _say(text: str) -> None:
    """Behind `--via`, a warning would be shown only once the call has ended."""
    print(text, file=sys.stderr, flush=True)


def _run_calix(targets: Targets) -> bytes:
    """This takes a connection of its own. calix's own cache holds pickles, and is left out."""
    chip, calix, spiking, base = map(
        importlib.import_module, ("dlens_vx_v3", "calix", "calix.spiking", "calix.common.base")
    )
    target = spiking.SpikingCalibTarget()
    wanted, synapses = (
        target.neuron_target,
        list(chip.halco.iter_all(chip.halco.SynapticInputOnNeuron)),
    )
    wanted.cuba_synin.i_synin_gm = targets.i_synin_gm
    wanted.synapse_dac_bias = targets.synapse_dac_bias
    neurons = chip.halco.iter_all(chip.halco.AtomicNeuronOnDLS)
    for neuron, threshold, taus in zip(neurons, targets.threshold, targets.tau_syn):
        wanted.threshold[neuron] = chip.hal.CADCSampleQuad.Value(threshold)
        for synapse, tau in zip(synapses, taus):
            wanted.tau_syn[neuron][synapse] = tau
    with chip.hxcomm.ManagedConnection() as connection:
        stateful = base.StatefulConnection(connection)
        result = calix.calibrate(target, cache_paths=[], connection=stateful)
    builder = base.WriteRecordingPlaybackProgramBuilder()
    result.apply(builder)
    return bytes(chip.sta.to_portablebinary(builder.done()[1]))
