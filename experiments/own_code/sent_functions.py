"""Pickles a function by value, as one that was defined in a notebook or a script needs."""

import hashlib
import io
import re
import sys
from collections.abc import Iterable, Sequence
from types import CodeType, ModuleType

import cloudpickle

from agents.benchmark_tracks.own_function import PACKAGES, Learner
from bm_env.errors import InputError, shown
from experiments.own_code.loaded_files import is_installed

_PARTS_OF_CODE = (
    *("co_name", "co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_cellvars"),
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_flags", "co_exceptiontable"),
)


def is_in_memory(module: str) -> bool:
    """Whether the module exists only in this process, so that no other could import it."""
    return module == "__main__" or (module in sys.modules and not sys.modules[module].__spec__)


def functions_by_name(given: Iterable[str | Learner]) -> dict[str, Learner | None]:
    """The given functions by name. An entry that was given as a name maps to None."""
    named: dict[str, Learner | None] = {}
    for each in given:
        if not (isinstance(each, str) or callable(each)):
            raise InputError(f"{shown(each)} is neither a name nor a function. Give one of those.")
        name, function = (each, None) if isinstance(each, str) else (_name_of(each), each)
        if named.setdefault(name, function) is not function:
            raise InputError(f"Two functions are both called {name}. Rename one.")
    if not named:
        raise InputError("The list is empty. Give a name or a function.")
    return named


def _name_of(function: Learner) -> str:
    """The function's "module:function". If no module holds it, it is named as a script's.

    Such a function is sent by value.
    """
    module = getattr(function, "__module__", "")
    name = getattr(function, "__name__", "")
    if getattr(sys.modules.get(module), name, None) is function:
        return f"{module}:{name}"
    inner = getattr(function, "func", function)  # of a partial
    return f"__main__:{getattr(inner, '__name__', type(inner).__name__)}"


def pack(function: Learner, module: str) -> tuple[bytes, str]:
    """The pickled function with all that it refers to, and a hash of that."""
    cloudpickle.register_pickle_by_value(sys.modules[module])
    try:
        stream = io.BytesIO()
        _Fingerprint(stream).dump(function)
        return cloudpickle.dumps(function), hashlib.sha256(stream.getvalue()).hexdigest()[:16]
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[module])


def module_settings(roots: Sequence[str]) -> dict[str, str]:
    """The plain values in the user's imported modules, by "module.name".

    A module is sent by name, so another process does not see what a script has assigned in it.
    """
    found = {}
    for module_name, module in sys.modules.copy().items():
        names = vars(module).copy() if type(module) is ModuleType else {}
        file = str(names.get("__file__"))
        if module_name.partition(".")[0] in (*PACKAGES, "__main__"):
            continue
        if file.startswith(tuple(roots)) and not is_installed(file):
            for name, value in names.items():
                if not name.startswith("_") and _is_plain(value):
                    found[f"{module_name}.{name}"] = repr(value)
    return found


def _is_plain(value: object, depth: int = 3) -> bool:
    if isinstance(value, dict | list | tuple):
        parts = [*value, *value.values()] if isinstance(value, dict) else value
        return depth > 0 and len(parts) <= 100 and all(_is_plain(x, depth - 1) for x in parts)
    return isinstance(value, int | float | str | None)


class _Fingerprint(cloudpickle.Pickler):
    """A pickler whose output is the same in two sessions that run the same code.

    It leaves out a cell's file name and line numbers, the order of a set, a tensor's address, and
    cloudpickle's random class ids.
    """

    def persistent_id(self, value: object) -> object:
        if isinstance(value, CodeType):
            return [getattr(value, part) for part in _PARTS_OF_CODE]
        if type(value) is str:  # or equal strings would differ by whether they are one object
            return int.from_bytes(b"\1" + value.encode(errors="surrogatepass"))
        if isinstance(value, set | frozenset) and all(type(each) is str for each in value):
            return [isinstance(value, set), *sorted(value)]
        torch = sys.modules.get("torch")
        if torch and isinstance(value, torch.Tensor) and value.layout == torch.strided:
            content = value.detach().cpu().flatten().contiguous().view(torch.uint8).numpy()
            return [str(value.dtype), *value.shape, value.requires_grad, content.tobytes()]
        return None

    def reducer_override(self, value: object) -> object:
        reduced = super().reducer_override(value)
        if not isinstance(value, type) or reduced is NotImplemented or len(reduced) < 3:
            return reduced
        make, arguments, (attributes, slots), *rest = reduced
        attributes = {name: x for name, x in attributes.items() if name != "__firstlineno__"}
        kept = [x for x in arguments if not (type(x) is str and re.fullmatch("[0-9a-f]{32}", x))]
        return make, tuple(kept), (attributes, slots), *rest
