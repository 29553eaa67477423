"""The modules that pickles of earlier releases name, and where their classes are now."""

import sys
import types

_MOVED = {
    "_estimators.auto": ["Auto"],
    "_estimators.glr": ["GLR"],
    "_estimators.pathwise": ["Pathwise", "SPA", "Dynkin"],
    "_estimators.phantom": ["Phantom"],
    "_estimators.score": ["Score"],
    "_estimators.single_run": ["SingleRun"],
    "_processes.continuous": ["JumpProcess", "EventSystem"],
}


def register(package: types.ModuleType) -> None:
    for path, names in _MOVED.items():
        module = types.ModuleType(f"{package.__name__}.{path}")
        vars(module).update({name: getattr(package, name) for name in names})
        sys.modules[module.__name__] = module
