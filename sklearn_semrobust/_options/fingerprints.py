"""A hash of an object that changes with the user's code in it.

joblib and cloudpickle both know an importable function or class by its name alone, and what
cloudpickle makes of the others differs between processes. So joblib's hasher is told here what
such code consists of. Installed libraries are known by their versions.
"""

import dis
import pickle
import re
import site
import sys
import sysconfig
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any

from joblib.hashing import NumpyHasher

# Names by which code reaches what no hash of it can show: files, the environment, other code.
OUTSIDE = re.compile(
    r"open|input|eval|exec|globals|__import__|import_module|modules|environ|getenv"
    r"|load|loadtxt|genfromtxt|fromfile|read(_\w+)?"
)
# Python keeps these for itself, and some appear only once a class or a module has been used.
BOOKKEEPING = re.compile(
    r"_abc_impl|__(dict|weakref|slotnames|firstlineno|doc|annotations|builtins|spec|loader|file"
    r"|cached|path|warningregistry|annotate_func|annotations_cache)__"
)


def fingerprint(value: object) -> str | None:
    """None if `value` holds something whose changes would go unseen."""
    try:
        return str(_Hasher().hash(value))
    except Exception:  # an object that cannot be pickled may raise anything
        return None


class _Hasher(NumpyHasher):
    def __init__(self) -> None:
        super().__init__()
        # Code may refer to itself. Each entry keeps its object alive, and so its id its own.
        self.seen: dict[int, tuple[int, object]] = {}

    def save(self, obj: Any) -> None:
        try:
            self._save(obj)
        except TypeError as error:
            # joblib takes it for keys that cannot be sorted, and goes on with a part left out.
            raise pickle.PicklingError(error) from error

    def _save(self, obj: Any) -> None:
        if isinstance(obj, FunctionType | type | ModuleType):
            if id(obj) in self.seen:
                return super().save(("seen", self.seen[id(obj)][0]))
            self.seen[id(obj)] = len(self.seen), obj
            return super().save(_definition(obj))
        if type(obj) is dict:  # joblib sorts it, but code may depend on its order
            super().save(list(obj))
        return super().save(_picklable(obj))

    def save_global(self, obj: Any, name: str | None = None) -> None:
        """For other things that pickle by name, such as compiled or cached functions."""
        name = name or obj.__qualname__
        module = pickle.whichmodule(obj, name)  # type: ignore[attr-defined]
        if (release := _release(module)) is None:
            raise pickle.PicklingError(f"Only the name of {name} is known.")
        self.save((module, name, release))


def _picklable(obj: Any) -> Any:
    if isinstance(obj, CodeType):
        counts = obj.co_argcount, obj.co_posonlyargcount, obj.co_kwonlyargcount, obj.co_flags
        names = obj.co_names, obj.co_varnames, obj.co_freevars, obj.co_cellvars
        return obj.co_code, obj.co_exceptiontable, obj.co_consts, counts, names
    if isinstance(obj, MethodType):
        return MethodType, obj.__func__, obj.__self__
    if isinstance(obj, staticmethod | classmethod):
        return type(obj), obj.__func__
    if isinstance(obj, property):
        return type(obj), obj.fget, obj.fset, obj.fdel
    if isinstance(obj, cached_property):
        return type(obj), obj.func
    if isinstance(obj, MappingProxyType):
        return dict(obj)
    # The order of a frozen set's texts differs between processes.
    return (frozenset, set(obj)) if type(obj) is frozenset else obj


def _definition(obj: FunctionType | type | ModuleType) -> tuple[object, ...]:
    if isinstance(obj, ModuleType):
        return obj.__name__, _release(obj.__name__) or _members(obj)
    # A stored result finds its classes by name, so it matters whether that still leads here.
    name, found = (obj.__module__, obj.__qualname__), _is_found_by_name(obj)
    if isinstance(obj, type):
        release = _release(obj.__module__)
        if release and "<locals>" not in obj.__qualname__ and (found or _is_compiled(obj)):
            return name, release
        return name, found, type(obj), obj.__bases__, _members(obj)
    # A decorator's wrapper takes the name and the module of what it wraps, but not the globals.
    release = _release(obj.__globals__.get("__name__"))
    if release and found and _release(obj.__module__):
        return name, release
    closure = [cell.cell_contents for cell in obj.__closure__ or ()]
    own = obj.__code__, obj.__defaults__, obj.__kwdefaults__, closure, vars(obj)
    return name, found, own, release or list(_read_by(obj.__code__, obj.__globals__))


def _is_found_by_name(obj: FunctionType | type) -> bool:
    found: object = sys.modules.get(obj.__module__)
    for part in obj.__qualname__.split("."):
        found = getattr(found, part, None)
    return found is obj


def _is_compiled(kind: type) -> bool:
    return "__module__" not in vars(kind)


def _members(owner: type | ModuleType) -> list[tuple[str, object]]:
    return [item for item in vars(owner).items() if not BOOKKEEPING.fullmatch(item[0])]


def _read_by(code: CodeType, namespace: dict[str, Any]) -> Iterator[object]:
    """The globals that it and its inner functions name, and the libraries that they import."""
    if any(map(OUTSIDE.fullmatch, code.co_names)):
        raise pickle.PicklingError(f"{code.co_name} may read from outside.")
    steps = [step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG"]
    for place, step in enumerate(steps):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME") and step.argval in namespace:
            yield step.argval, namespace[step.argval]
        elif step.opname == "IMPORT_NAME":
            is_relative = steps[place - 2].argval
            if is_relative or (release := _release(step.argval)) is None:
                raise pickle.PicklingError(f"{code.co_name} imports code that may change.")
            yield release
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _read_by(constant, namespace)


def _release(module: str | None) -> str | None:
    """The version of the installed library that has this module. None for the user's own."""
    name = (module or "").partition(".")[0]
    if name == "__main__" or (package := sys.modules.get(name)) is None:
        return None
    file = getattr(package, "__file__", None)
    if name in sys.stdlib_module_names and (file is None or _is_installed(file)):
        return sys.version
    is_library = name == __name__.partition(".")[0] or (file and _is_installed(file))
    version = getattr(package, "__version__", None)
    return str(version) if is_library and version else None


@cache
def _is_installed(file: str) -> bool:
    folders = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    return any(Path(file).resolve().is_relative_to(Path(it).resolve()) for it in folders)
