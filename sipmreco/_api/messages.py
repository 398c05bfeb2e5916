"""The public functions word their errors and warnings for Python."""

import functools
import logging
from collections.abc import Callable, Iterable
from typing import ParamSpec, TypeVar

from sipmreco._errors import SipmrecoError
from sipmreco._messages import for_python, word_record

_Arguments = ParamSpec("_Arguments")
_Returned = TypeVar("_Returned")


def speaks_python(function: Callable[_Arguments, _Returned]) -> Callable[_Arguments, _Returned]:
    """Word the errors that `function` raises, and what is logged while it runs, for Python."""

    @functools.wraps(function)
    def worded(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Returned:
        # One filter for each call, so that a call that ends does not remove another thread's.
        def word(record: logging.LogRecord) -> bool:
            word_record(record, for_python)
            return True

        log = logging.getLogger("sipmreco")
        log.addFilter(word)
        try:
            return function(*arguments, **keywords)
        except SipmrecoError as error:
            error.args = (for_python(error),)
            raise
        finally:
            log.removeFilter(word)

    return worded


def warn(messages: Iterable[str]) -> None:
    """Log each as a warning."""
    for message in messages:
        logging.getLogger("sipmreco").warning("%s", message)
