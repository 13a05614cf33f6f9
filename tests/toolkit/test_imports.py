"""What a new process loads."""

import json
import subprocess
import sys

import pytest

import neuropyro
from neuropyro import models

FAMILIES = {"chains", "decoding", "glm", "maps", "maxent", "polya", "regression", "sorting", "synapses"}

# Only the library is forgotten between statements, since JAX takes seconds to import.
SCRIPT = """
import json, sys
found = {}
for statement in sys.argv[1:]:
    exec(statement)
    found[statement] = list(sys.modules)
    for name in [name for name in sys.modules if name.partition(".")[0] == "neuropyro"]:
        del sys.modules[name]
print(json.dumps(found))
"""
VERBS = "from neuropyro import fit, sample, simulate"
MODELS = {"PoissonGLM": "glm", "MixtureSorter": "sorting", "DirichletChain": "chains", "SparseRegression": "regression"}
SPEC = json.dumps({"model": "PoissonGLM", "fields": {"dt": 0.1}})
SAVED = f"from neuropyro.results.model_json import model_from_json; assert model_from_json({SPEC!r})"


@pytest.fixture(scope="module")
def loaded():
    statements = [VERBS, *(f"from neuropyro.models import {name}" for name in MODELS), SAVED]
    found = subprocess.run([sys.executable, "-c", SCRIPT, *statements], check=True, capture_output=True, text=True)
    return json.loads(found.stdout)


def inside(package, modules):
    return {name.removeprefix(f"{package}.").partition(".")[0] for name in modules if name.startswith(f"{package}.")}


def test_a_verb_loads_no_model_and_no_other_part(loaded):
    modules = loaded[VERBS]
    assert inside("neuropyro.models", modules) == {"core"}
    assert inside("neuropyro", modules) == {"api", "data", "inference", "models", "results", "system", "workflow"}
    assert not {"arviz", "h5py", "matplotlib", "optax", "pooch", "scipy.signal", "scipy.stats"} & set(modules)


@pytest.mark.parametrize(("name", "family"), MODELS.items())
def test_a_model_loads_no_other_family(loaded, name, family):
    assert inside("neuropyro.models", loaded[f"from neuropyro.models import {name}"]) & FAMILIES == {family}


def test_a_saved_model_imports_its_own_class(loaded):
    assert inside("neuropyro.models", loaded[SAVED]) & FAMILIES == {"glm"}


@pytest.mark.parametrize(
    "package", [models, models.distributions, neuropyro.inference, neuropyro.io, neuropyro.sorting]
)
def test_every_exported_name_is_there(package):
    assert all(getattr(package, name) is not None for name in package.__all__)
    assert set(package.__all__) < set(dir(package))
    with pytest.raises(AttributeError, match="no attribute 'missing'"):
        package.missing  # noqa: B018
