"""Messages for Python programs. They are written for the command line, and reworded here."""

import functools
import logging
import re
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from sipmreco._errors import SipmrecoError

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")

_REWORDINGS = (
    (r"put --(config|set) before each (settings file|setting)", "pass it in the argument settings"),
    (r"give each setting a --set of its own", "give each setting a key of its own"),
    (r"--set ([a-z_.]+)=([a-z]+)", r'settings={"\1": "\2"}'),
    (r"--set ([a-z_.]+)=([\w.]*\w)", r'settings={"\1": \2}'),
    (r"--(sipm|readout) (TYPE|ideal)", r'settings={"\1.type": "\2"}'),
    (r"--(sipm|readout)", r"the setting \1.type"),
    (r"--(tree|branch)", r"the setting input.\1"),
    (r"--systematics", "reco.systematics"),
    (r"--(overwrite|resume|relative)", r"\1=True"),
    (r"--(gain|scale|channel|reference|bias|overvoltage|delay|pulses)", r"the argument \1"),
    (r"--(light|constrain|fix|jobs|chunk|runs)", r"the argument \1"),
    (r"`sipmreco calibrate (spe|pulse|scan|pde)`", r"`sipmreco.calibrate.\1`"),
    (r"`calibrate (spe|pulse|scan|pde)`", r"`calibrate.\1`"),
)


def for_python(message: str) -> str:
    """With arguments in place of flags. Only whole words change, so file names stay as they are."""
    for pattern, words in _REWORDINGS:
        message = re.sub(rf"(?<![^\s(]){pattern}(?![\w/-]|\.\w)", words, message)
    return message


def speaks_python(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Reword the errors that `function` raises, and what is logged while it runs."""

    @functools.wraps(function)
    def reworded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        def reword(record: logging.LogRecord) -> bool:
            record.msg, record.args = for_python(record.getMessage()), None
            return True

        log = logging.getLogger("sipmreco")
        log.addFilter(reword)
        try:
            return function(*arguments, **keywords)
        except SipmrecoError as error:
            error.args = (for_python(str(error)),)
            raise
        finally:
            log.removeFilter(reword)

    return reworded
