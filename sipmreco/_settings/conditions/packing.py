"""Large parts of the recorded settings, which TOML would make slow to read and heavy in memory."""

import base64
import json
import zlib
from typing import Any

from sipmreco._errors import SettingsError

_READABLE_BYTES = 2**14


def packed(data: Any) -> Any:
    """Small data as it is, and large data as text: JSON, compressed with zlib, in base64."""
    text = json.dumps(data, separators=(",", ":"))
    if len(text) <= _READABLE_BYTES:
        return json.loads(text)
    return base64.b64encode(zlib.compress(text.encode())).decode()


def unpacked(data: Any) -> Any:
    """The inverse of `packed`."""
    if not isinstance(data, str):
        return data
    try:
        return json.loads(zlib.decompress(base64.b64decode(data)))
    except (ValueError, zlib.error):
        raise SettingsError("[conditions]: its packed text is damaged") from None
