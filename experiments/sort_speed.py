"""The time of `sort` beside MountainSort5's, and its time and memory on up to an hour of a tetrode."""

import hashlib
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import neuropyro

from .measure import isolated, show, timed


def side_by_side(name: str, seed: int, **size: float) -> dict[str, Any]:
    from .sort_cases import CASES  # not in the processes whose memory is measured
    from .sort_peers import peer_seconds

    recording = CASES[name](seed, **size).recording
    first, second = (timed(lambda: neuropyro.sort(recording, progress=False)) for _ in range(2))
    peer = peer_seconds("mountainsort5", recording)
    ratios = {"ratio": second.seconds / peer["peer"], "ratio_spared": second.seconds / peer["peer_spared"]}
    return {"case": name, "seed": seed, "seconds": second.seconds, "compile_s": first.compile_seconds} | peer | ratios


def write_tetrode(path: Path, duration: float) -> None:
    """8 neurons at 15 Hz each, as int16 at 30 kHz."""
    from spikeinterface.core import generate_ground_truth_recording

    recording, _ = generate_ground_truth_recording([duration], 30_000.0, num_channels=4, num_units=8, seed=100)
    with path.open("wb") as file:
        for start in range(0, length := recording.get_num_samples(), 300_000):
            voltage = recording.get_traces(start_frame=start, end_frame=min(start + 300_000, length))
            np.round(4 * voltage).astype("<i2").tofile(file)


def from_file(path: Path, duration: float, chunk: float) -> dict[str, Any]:
    voltage = np.memmap(path, "<i2", "r").reshape(-1, 4)[: round(duration * 30_000)]
    sorting, seconds, compiling = timed(lambda: neuropyro.sort(voltage, rate=30_000, chunk=chunk, progress=False))
    digest = hashlib.sha256(sorting.times.tobytes() + sorting.probabilities.tobytes()).hexdigest()[:8]
    row = {"duration": duration, "chunk": chunk, "units": sorting.n_units, "events": len(sorting.labels)}
    return row | {"digest": digest, "seconds": seconds - compiling}


def run(quick: bool) -> None:
    cases = [("tetrode", 100), ("tetrode", 101), ("1 channel", 100), ("16 channels", 100)]
    rows = [side_by_side("tetrode", 0, duration=20.0)] if quick else [side_by_side(*case) for case in cases]
    show("Once compiled, with filtering and whitening", rows)
    runs = [(20, 1), (20, 10)] if quick else [(120, 0.7), (120, 60), (900, 10), (3600, 10)]
    with tempfile.TemporaryDirectory() as folder:
        write_tetrode(path := Path(folder) / "tetrode.dat", max(runs)[0])
        show("From a file. Equal digests are equal results.", [isolated(from_file, path, *run) for run in runs])
