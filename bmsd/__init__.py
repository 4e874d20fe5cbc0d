"""A real-time battery management daemon. docs/python.md describes the names below.

Each is imported when it is first used, so that `bmsd --help` loads neither numpy nor the compiler.
"""

import sys
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from bmsd.config.cell_file import CellFile
    from bmsd.config.root import Config, load_config
    from bmsd.core import Bms
    from bmsd.errors import InputError
    from bmsd.lab.api import EstimateResult, estimate
    from bmsd.lab.estimator import Estimator, StepResult
    from bmsd.lab.identify.api import IdentifyResult, identify
    from bmsd.lab.learn.api import LearnResult, learn
    from bmsd.records.stored import StoredState
    from bmsd.replay.api import replay
    from bmsd.results.run_result import RunResult
    from bmsd.sim.api import simulate

__version__ = "0.5.0"
__all__ = [
    "Bms",
    "CellFile",
    "Config",
    "EstimateResult",
    "Estimator",
    "IdentifyResult",
    "InputError",
    "LearnResult",
    "RunResult",
    "StepResult",
    "StoredState",
    "estimate",
    "identify",
    "learn",
    "load_config",
    "replay",
    "simulate",
]

_MODULES = {
    "Bms": "core",
    "CellFile": "config.cell_file",
    "Config": "config.root",
    "EstimateResult": "lab.api",
    "Estimator": "lab.estimator",
    "IdentifyResult": "lab.identify.api",
    "InputError": "errors",
    "LearnResult": "lab.learn.api",
    "RunResult": "results.run_result",
    "StepResult": "lab.estimator",
    "StoredState": "records.stored",
    "estimate": "lab.api",
    "identify": "lab.identify.api",
    "learn": "lab.learn.api",
    "load_config": "config.root",
    "replay": "replay.api",
    "simulate": "sim.api",
}


class _Package(ModuleType):
    def __getattr__(self, name: str) -> object:
        if name not in _MODULES:
            raise AttributeError(f"module 'bmsd' has no attribute '{name}'")
        return vars(self).setdefault(name, getattr(import_module(f"bmsd.{_MODULES[name]}"), name))

    def __setattr__(self, name: str, value: object) -> None:
        # Importing the folder replay/ would otherwise put it in the place of the function.
        if not (name in _MODULES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)

    def __reduce__(self) -> tuple[object, ...]:
        """Dask pickles a function with the modules that it names, and knows only modules of the plain type."""
        return import_module, (self.__name__,)

    def __dir__(self) -> list[str]:
        return [*__all__, "__version__"]


sys.modules[__name__].__class__ = _Package
