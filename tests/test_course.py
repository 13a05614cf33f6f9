"""The course's own machinery. `docs/lessons.py` runs the lessons themselves."""

import importlib.util
import json
import re
from pathlib import Path

import numpy as np
import pytest

FOLDER = Path(__file__).parents[1] / "notebooks"
LESSONS = sorted(FOLDER.glob("*.ipynb"))


def module(name):
    spec = importlib.util.spec_from_file_location(name, FOLDER / "course" / f"{name}.py")
    spec.loader.exec_module(loaded := importlib.util.module_from_spec(spec))
    return loaded


def answering(name, value):
    def answer(*_):
        return value

    answer.__name__ = name
    return answer


def test_each_lesson_has_solutions_and_none_has_outputs():
    assert len(LESSONS) == 12
    for path in (*LESSONS, *(FOLDER / "solutions" / lesson.name for lesson in LESSONS)):
        assert not any(
            cell.get("outputs") or cell.get("execution_count") for cell in json.loads(path.read_bytes())["cells"]
        )


def test_every_check_is_used_and_refuses_a_wrong_answer(capsys):
    checks = module("checks")
    used = {name for path in LESSONS for name in re.findall(r"course\.check\((\w+)\)", path.read_text("utf-8"))}
    assert used == set(checks.EXERCISES)
    for name, exercise in checks.EXERCISES.items():
        checks.check(answering(name, None))
        assert capsys.readouterr().out == f"{name} is not answered yet.\n"
        with pytest.raises(AssertionError, match="not right yet"):
            checks.check(answering(name, 1.03 * np.array(exercise.expected)))
        with pytest.raises(AssertionError, match="should return the shape"):
            checks.check(answering(name, np.zeros(7)))


def test_without_a_recording_a_simulation_stands_in_and_says_so(monkeypatch, capsys):
    recordings = module("recordings")

    def unavailable(name):
        raise recordings.DataUnavailableError(name)

    monkeypatch.setattr(recordings.neuropyro.datasets, "load", unavailable)
    assert recordings.receptor()[1].shape == (10_000,)
    assert recordings.tetrode_peaks(1000).shape == (1000, 4)
    assert len(recordings.odour_trials()) == 20
    assert len(recordings.neuropyro.models.cut(recordings.morphology(), 40).parents) == 40
    assert recordings.orientation_map().shape == (40, 40)
    assert recordings.reaches()[0].shape == (120, 40)
    assert recordings.choices()["task"].shape == (20_000, 9)
    assert recordings.head_direction()["response"].shape == (40_000, 19)
    assert capsys.readouterr().out.count("This is a simulation") == 8


def test_a_model_with_exact_blocks_takes_under_sixty_lines():
    assert len((FOLDER / "onset.py").read_text("utf-8").splitlines()) < 60
