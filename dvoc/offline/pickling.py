"""Objects for another process or machine, with the user's own code that they refer to."""

import io
import marshal
import pickle
import sys
from functools import cached_property, lru_cache
from pathlib import Path
from threading import Lock
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from dvoc.control.own_modules import OwnModules, importer_of

_lock = Lock()
"""cloudpickle's list of modules is global, and loading a class again rewrites it in place."""


class Pickled:
    """Any pickler can carry it. Between threads it hands over the object itself."""

    def __init__(self, content: object) -> None:
        self._content = content
        with _lock:
            self._data = _dumps(content)

    def __getstate__(self) -> dict[str, bytes]:
        return {"_data": self._data}

    def load(self, *, is_shared: bool = False) -> Any:
        """If it is shared, the copies that a process gets in a row are loaded only once."""
        if hasattr(self, "_content"):
            return self._content
        with _lock:
            return (_loads_once if is_shared else pickle.loads)(self._data)


_loads_once = lru_cache(maxsize=1)(pickle.loads)


class _Pickler(cloudpickle.Pickler):  # type: ignore[misc]
    def reducer_override(self, thing: Any) -> Any:
        # In Python 3.11 it holds a lock.
        if type(thing) is cached_property:
            return cached_property, (thing.func,), {"attrname": thing.attrname}
        # cloudpickle would drop the file's name, by which a model's mistakes are told.
        if type(thing) is CodeType:
            return marshal.loads, (marshal.dumps(thing),)
        # Its name may stand for another module, here or there.
        if _is_a_laws(thing):
            names = {name: x for name, x in vars(thing).items() if name != "__builtins__"}
            return _module, (names["__name__"],), names
        reduced = super().reducer_override(thing)
        is_copied = type(thing) is FunctionType and reduced is not NotImplemented
        if is_copied and (importer := importer_of(thing.__builtins__)):
            return _laws_function, (importer, *reduced[1]), *reduced[2:]
        return reduced


def _is_a_laws(thing: object) -> bool:
    return type(thing) is ModuleType and isinstance(vars(thing).get("__loader__"), OwnModules)


def _module(name: str) -> ModuleType:
    return ModuleType(name)


def _laws_function(importer: OwnModules, code: CodeType, scope: Any, *rest: Any) -> FunctionType:
    """An `import` within it finds the law's own modules."""
    scope["__builtins__"] = importer.builtins
    return FunctionType(code, scope, *rest)


def _dumps(content: object) -> bytes:
    already = cloudpickle.list_registry_pickle_by_value()
    own = {
        module
        for name, module in sys.modules.copy().items()
        if name not in already and (_is_loose(name, module) or _is_a_laws(module))
    }
    for module in own:
        cloudpickle.register_pickle_by_value(module)
    try:
        _Pickler(file := io.BytesIO()).dump(content)
        return file.getvalue()
    finally:
        for module in own:
            cloudpickle.unregister_pickle_by_value(module)


def _is_loose(name: str, module: object) -> bool:
    """A Python file that is neither installed nor in a package, so another machine lacks it."""
    if "." in name or name in sys.stdlib_module_names or type(module) is not ModuleType:
        return False
    names = vars(module)
    file = Path(names.get("__file__") or "")
    is_installed = {"site-packages", "dist-packages"} & set(file.parts)
    is_single = names.get("__name__") == name and "__path__" not in names
    return is_single and file.suffix == ".py" and not is_installed
