"""The user's modules that a law imports: each law has its own, as they were when it was loaded.

Python keeps one module for each name, and for good. So a law's `import` statements come here, and
its modules stand in `sys.modules` while one of them runs. Afterwards a module stays there only if
a plain `import` would find the same file.
"""

import ast
import builtins
import os
import sys
import sysconfig
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from importlib.abc import Loader
from importlib.machinery import ModuleSpec
from importlib.util import resolve_name, spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from dvoc.common.notes import note
from dvoc.common.text import read_text

MAX_MODULE_BYTES = 32 * 2**20
_NEVER_THE_USERS = {
    *("dvoc", "dvoc_testbed", "__main__", "__future__"),
    *sys.builtin_module_names,
}

_laws_folders: set[str] = set()


class Source(NamedTuple):
    path: Path
    """A file, or the folder of a package that has no `__init__.py`."""
    text: str | None

    @property
    def folder(self) -> Path | None:
        """That of a package's modules."""
        if self.text is None:
            return self.path
        return self.path.parent if self.path.name == "__init__.py" else None


class OwnModules(Loader):
    """Those beside a file come first, and then any on `sys.path` that are not installed."""

    def __init__(self, file: Path, sources: dict[str, Source | None] | None = None) -> None:
        self._file, self._sources = file.resolve(), sources or {}
        self._modules: dict[str, dict[str, ModuleType]] = {}
        """By top-level name, with a package's submodules."""
        self._importing: set[str] = set()
        self._imported: dict[object, ModuleType] = {}
        self.builtins = vars(builtins) | {"__import__": self._import}

    def __reduce__(self) -> Any:
        return OwnModules, (self._file, self._sources)

    def run(self, text: str, module: ModuleType) -> None:
        vars(module)["__builtins__"] = self.builtins
        code = compile(text, str(module.__file__), "exec", dont_inherit=True)
        with ExitStack() as stack:
            for name in _named_in_calls(text):
                stack.enter_context(self._standing_in(name.partition(".")[0]))
            exec(code, vars(module))

    def files(self, text: str, package: str = "") -> dict[str, str]:
        """The text of all that this one may import, by their paths within a folder beside it."""
        # What was installed or missing may be found now that the law has extended `sys.path`.
        self._sources = {name: source for name, source in self._sources.items() if source}
        files = {}
        for name, source in self._reached([*_imports(text, package), *self._sources]).items():
            if source.text is not None:
                stem = name.replace(".", "/")
                files[f"{stem}/__init__.py" if source.folder else f"{stem}.py"] = source.text
        return dict(sorted(files.items()))

    def find_spec(self, name: str, *_: object) -> ModuleSpec | None:
        if name.partition(".")[0] not in self._importing or not (source := self._source(name)):
            return None
        folders = [str(source.folder)] if source.folder else None
        return spec_from_file_location(
            name, source.path, loader=self, submodule_search_locations=folders
        )

    def exec_module(self, module: ModuleType) -> None:
        """From the text that was read, since Python's own cache can miss an edit."""
        if (source := self._source(module.__name__)) and source.text:
            self.run(source.text, module)

    def _import(
        self,
        name: str,
        globals: Any = None,
        locals: Any = None,
        fromlist: Sequence[str] | None = (),
        level: int = 0,
    ) -> ModuleType:
        within = (globals or {}).get("__package__") or "" if level else ""
        if (key := (within, level, name, *(fromlist or ()))) not in self._imported:
            with self._standing_in((within or name).partition(".")[0]):
                self._imported[key] = builtins.__import__(name, globals, locals, fromlist, level)
        return self._imported[key]

    @contextmanager
    def _standing_in(self, top: str) -> Iterator[None]:
        if top in self._importing or not (source := self._source(top)):
            yield
            return
        others = _taken_from_python(top)
        if others:
            stays = _path_of(others.get(top)) == source.path
        else:
            stays = top not in sys.stdlib_module_names and _found(top, sys.path) == source.path
        if top not in self._modules:
            self._modules[top] = others if others and stays and self._can_share(others) else {}
        sys.modules.update(self._modules[top])
        sys.meta_path.insert(0, self)
        self._importing.add(top)
        try:
            yield
        finally:
            self._importing.remove(top)
            sys.meta_path.remove(self)
            self._modules[top] = _taken_from_python(top)
            sys.modules.update(self._modules[top] if stays else others)

    def _can_share(self, modules: dict[str, ModuleType]) -> bool:
        """Those that the user's program or another law has imported, unless a file has changed."""
        for name, module in modules.items():
            sources, loader = self._reached([name]), getattr(module, "__loader__", None)
            if isinstance(loader, OwnModules):
                if loader._file == self._file or loader._reached([name]) != sources:
                    return False
            elif any(_is_newer_than_this_process(source) for source in sources.values()):
                note(
                    f'module "{name}" may have changed since this program imported it, '
                    f"so {self._file.name} imports it afresh"
                )
                return False
        return True

    def _reached(self, names: Sequence[str]) -> dict[str, Source]:
        reached: dict[str, Source] = {}
        waiting = list(names)
        while waiting:
            if (name := waiting.pop()) not in reached and (source := self._source(name)):
                reached[name], parent = source, name.rpartition(".")[0]
                waiting += [parent, *_imports(source.text or "", name if source.folder else parent)]
        return reached

    def _source(self, name: str) -> Source | None:
        """None unless it is the user's."""
        if name not in self._sources:
            self._sources[name] = None
            if path := self._path(name):
                text = read_text(path, MAX_MODULE_BYTES) if path.is_file() else None
                self._sources[name] = Source(path, text)
        return self._sources[name]

    def _path(self, name: str) -> Path | None:
        parent, _, last = name.rpartition(".")
        if parent:
            package = self._source(parent)
            return _found(last, [package.folder]) if package and package.folder else None
        if not name or name in _NEVER_THE_USERS:
            return None
        usual = [folder for folder in sys.path if folder not in _laws_folders]
        path = _found(name, [self._file.parent, *usual]) or _found(name, sys.path)
        if path == self._file:  # A law in control.py may import the package of that name.
            path = _found(name, [x for x in sys.path if Path(x).resolve() != path.parent]) or path
        if not path or _is_installed(path):
            return None
        if name in sys.stdlib_module_names and (path.is_dir() or path == self._file):
            return None
        # A package with machine code of its own cannot be imported twice.
        is_built = path.name == "__init__.py" and any(path.parent.rglob("*.so"))
        return None if is_built else path


def add_to_path(folder: Path) -> None:
    """So that the user's program can import a law's modules too."""
    if (name := str(folder)) not in sys.path:
        sys.path.append(name)
        _laws_folders.add(name)


def importer_of(its_builtins: dict[str, Any]) -> OwnModules | None:
    """For a function or a frame of a law's file, or of a module that was imported for one."""
    importer = getattr(its_builtins.get("__import__"), "__self__", None)
    return importer if isinstance(importer, OwnModules) else None


def _found(name: str, folders: Sequence[str | Path]) -> Path | None:
    """In Python's order: a package, a file, and last a plain folder."""
    places = [Path(folder).resolve() / name for folder in folders]
    files = [x for place in places for x in (place / "__init__.py", place.with_name(f"{name}.py"))]
    # Unlike Path's, these take a folder that cannot be read for one that is empty.
    return next(filter(os.path.isfile, files), None) or next(filter(os.path.isdir, places), None)


def _is_installed(path: Path) -> bool:
    in_library = path.is_relative_to(Path(sysconfig.get_path("stdlib")).resolve())
    return in_library or not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


def _path_of(module: ModuleType | None) -> Path | None:
    places = getattr(module, "__file__", None), *getattr(module, "__path__", ())
    return next((Path(place).resolve() for place in places if place), None)


def _taken_from_python(top: str) -> dict[str, ModuleType]:
    names = [name for name in list(sys.modules) if name.partition(".")[0] == top]
    return {name: sys.modules.pop(name) for name in names}


def _is_newer_than_this_process(source: Source) -> bool:
    with suppress(OSError):
        return source.text is not None and source.path.stat().st_ctime > _process_started_at()
    return True


def _process_started_at() -> float:
    import psutil

    started_at: float = psutil.Process().create_time()
    if sys.platform == "linux":
        # It counts whole ticks from the boot, whose own time psutil knows only to the second.
        booted_at = time.time() - time.clock_gettime(time.CLOCK_BOOTTIME)
        started_at += booted_at - psutil.boot_time() + 1 / os.sysconf("SC_CLK_TCK")
    return started_at


@lru_cache(maxsize=256)
def _statements(text: str) -> list[ast.AST]:
    """Its imports and calls. A text that does not parse is told of when it runs."""
    with suppress(SyntaxError, ValueError, RecursionError):
        kinds = ast.Import | ast.ImportFrom | ast.Call
        return [node for node in ast.walk(ast.parse(text)) if isinstance(node, kinds)]
    return []


def _imports(text: str, package: str) -> Iterator[str]:
    """Also those within functions, and all names that may be a package's modules."""
    yield from _named_in_calls(text)
    for node in _statements(text):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            with suppress(ImportError):
                yield (name := resolve_name("." * node.level + (node.module or ""), package))
                yield from (f"{name}.{alias.name}" for alias in node.names)


def _named_in_calls(text: str) -> Iterator[str]:
    for node in _statements(text):
        match node:
            case ast.Call(
                ast.Name("import_module") | ast.Attribute(attr="import_module"),
                [ast.Constant(str(name)), *_],
            ):
                yield name
