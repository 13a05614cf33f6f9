"""The Bayesian model zoo for neural data.

>>> import numpy as np
>>> import neuropyro
>>> from neuropyro.models import MixtureSorter
>>> model = MixtureSorter(2, family="normal", covariance="identity", outliers=False)
>>> truth = {"center": [[-3.0], [3.0]], "proportion": [0.5, 0.5]}
>>> events = neuropyro.simulate(model, {"features": np.full((400, 1), np.nan)}, params=truth)
>>> fit = neuropyro.fit(model, {"features": events["features"]}, progress=False)
>>> fit.params["center"].round().ravel()
array([-3.,  3.])
"""

import importlib
import importlib.metadata
import importlib.util
import typing

__version__ = importlib.metadata.version("neuropyro")

if typing.TYPE_CHECKING:
    from .api import *  # noqa: F403
else:

    def __getattr__(name: str) -> typing.Any:
        """JAX takes a second to import, which `neuropyro --help` should not wait for."""
        if name == "__all__" or (name.isidentifier() and not name.startswith("_")):
            if importlib.util.find_spec(f"{__name__}.{name}"):
                return importlib.import_module(f"{__name__}.{name}")
            api = importlib.import_module(f"{__name__}.api")
            if name in ("__all__", *api.__all__):
                return globals().setdefault(name, getattr(api, name))
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
