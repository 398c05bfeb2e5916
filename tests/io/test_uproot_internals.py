import sys
import threading
import zlib
from pathlib import Path

import deflate
import pytest
import uproot

import sipmreco
from sipmreco._io import uproot_internals


def test_another_uproot_is_named_and_no_file_is_called_damaged(monkeypatch):
    with pytest.raises(sipmreco.SettingsError, match="this uproot is not supported"):
        uproot_internals.reserve_text(object(), 10)
    with pytest.raises(sipmreco.SettingsError, match="this uproot is not supported"):
        uproot_internals.PagedColumn(object(), 0)
    monkeypatch.setitem(sys.modules, "uproot.source.coalesce", None)
    with pytest.raises(sipmreco.SettingsError, match="this uproot is not supported"):
        uproot_internals._source_of(None)


def test_the_users_own_reading_keeps_its_library():
    with uproot_internals.fast_inflation:
        assert uproot.compression._decompress_ZLIB.library == "deflate"
    assert uproot.compression._decompress_ZLIB.library == "zlib"


def test_other_threads_run_while_a_basket_is_inflated():
    """`deflate` lets go of the interpreter's lock only from 0.9 on."""
    assert "deflate>=0.9" in (Path(__file__).parents[2] / "pyproject.toml").read_text()
    size = 2**24
    packed = zlib.compress(bytes(size), 1)
    go, has_run = threading.Event(), threading.Event()
    other = threading.Thread(target=lambda: go.wait() and has_run.set())
    interval_s = sys.getswitchinterval()
    sys.setswitchinterval(100)  # so that this thread is never made to give way
    try:
        other.start()
        go.set()
        assert any(deflate.zlib_decompress(packed, size) and has_run.is_set() for _ in range(200))
    finally:
        sys.setswitchinterval(interval_s)
        other.join()
