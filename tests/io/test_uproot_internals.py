import sys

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
