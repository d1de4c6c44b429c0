import importlib
import sys

import numba
import pytest

LOOP = """
from bm_env.compiling import compiled

@compiled
def inverse(x):
    return 1 / x
"""


@pytest.mark.parametrize(("pattern", "damage"), [("*.nbi", b"junk"), ("*.nbc", b"\x80\x05")])
def test_a_damaged_cache_is_rebuilt(pattern, damage, tmp_path, monkeypatch):
    (tmp_path / "loop.py").write_text(LOOP)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))

    def load():
        sys.modules.pop("loop", None)
        return importlib.import_module("loop").inverse

    assert load()(2) == 0.5
    (file,) = tmp_path.rglob(pattern)
    file.write_bytes(damage)
    assert load()(4) == 0.25 and file.read_bytes() != damage
    with pytest.raises(ZeroDivisionError):
        load()(0)


def test_an_edit_to_a_called_function_in_another_file_is_compiled(tmp_path, monkeypatch):
    loop = "from bm_env.compiling import compiled\nfrom callee import one\n"
    (tmp_path / "caller.py").write_text(loop + "def f():\n    return one()\nf = compiled(f, one)")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    for value in (1, 22):
        (tmp_path / "callee.py").write_text(f"def one():\n    return {value}")
        for name in ("caller", "callee"):
            sys.modules.pop(name, None)
        assert importlib.import_module("caller").f() == value
