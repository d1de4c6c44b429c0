"""A function that was typed in a notebook or a script, and so has to travel by value."""

import hashlib
import io
import re
import sys
from types import CodeType

import cloudpickle

from agents.own_agent import Learner

_PARTS_OF_CODE = (
    *("co_name", "co_code", "co_consts", "co_names", "co_varnames", "co_freevars", "co_cellvars"),
    *("co_argcount", "co_posonlyargcount", "co_kwonlyargcount", "co_flags", "co_exceptiontable"),
)


def is_in_memory(module: str) -> bool:
    """Whether another process could not import it."""
    return module == "__main__" or (module in sys.modules and not sys.modules[module].__spec__)


def pack(function: Learner, module: str) -> tuple[bytes, str]:
    """The pickled function with all that it refers to, and a hash of that."""
    cloudpickle.register_pickle_by_value(sys.modules[module])
    try:
        stream = io.BytesIO()
        _Fingerprint(stream).dump(function)
        return cloudpickle.dumps(function), hashlib.sha256(stream.getvalue()).hexdigest()[:16]
    finally:
        cloudpickle.unregister_pickle_by_value(sys.modules[module])


class _Fingerprint(cloudpickle.Pickler):
    """Leaves out what differs between two sessions that run the same code: a cell's file name and
    line numbers, the order of a set, and the random id that cloudpickle gives a class."""

    def persistent_id(self, value: object) -> object:
        if isinstance(value, CodeType):
            return [getattr(value, part) for part in _PARTS_OF_CODE]
        if type(value) is str:  # or equal strings would differ by whether they are one object
            return int.from_bytes(b"\1" + value.encode(errors="surrogatepass"))
        if isinstance(value, set | frozenset) and all(type(each) is str for each in value):
            return [isinstance(value, set), *sorted(value)]
        return None

    def reducer_override(self, value: object) -> object:
        reduced = super().reducer_override(value)
        if not isinstance(value, type) or reduced is NotImplemented:
            return reduced
        make, arguments, *rest = reduced
        kept = [x for x in arguments if not (type(x) is str and re.fullmatch("[0-9a-f]{32}", x))]
        return make, tuple(kept), *rest
