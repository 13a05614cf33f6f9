"""The event rate and memory of a stream, fed a second of a 200 Hz tetrode at a time."""

import time
from typing import Any

import numpy as np
import psutil

import neuropyro
from neuropyro.models import BurstSorter, MixtureSorter

from .bursting_cells import simulate
from .measure import isolated, show, timed

RATE = 200


def measure(bursts: bool, n_events: int) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    if bursts:
        times, features, *_ = (column[:20_000] for column in simulate(0, 1000.0))
        model, first = BurstSorter(3), {"times": times[:2000], "features": features[:2000]}
    else:
        times = np.cumsum(rng.exponential(1 / RATE, 20_000))
        features = 5 * rng.normal(size=(8, 12))[rng.integers(8, size=20_000)] + rng.normal(size=(20_000, 12))
        model, first = MixtureSorter(8), {"features": features[:2000]}
    stream, process = neuropyro.Stream(neuropyro.fit(model, first, progress=False), memory=60.0), psutil.Process()

    def feed(batch: int) -> None:
        lap, at = divmod(batch * RATE, len(times))
        stream.update(features[at : at + RATE], times[at : at + RATE] + lap * (times[-1] + 1))

    compiling, began, batches, memory = (
        timed(lambda: feed(0)).compile_seconds,
        time.perf_counter(),
        n_events // RATE,
        {},
    )
    for batch in range(1, batches + 1):
        feed(batch)
        if batch in (batches // 10, batches):
            memory["mb_at_end" if batch == batches else "mb_at_a_tenth"] = process.memory_info().rss / 1e6
    speed = n_events / (time.perf_counter() - began)
    row = {"model": type(model).__name__, "events": n_events, "events_a_second": speed, "times_200_hz": speed / RATE}
    return row | memory | {"compile_s": compiling}


def run(quick: bool) -> None:
    sizes = (20_000, 20_000) if quick else (10_000_000, 1_000_000)
    show("Streaming", [isolated(measure, bursts, size) for bursts, size in enumerate(sizes)])
