"""What to tell a user whose run is out of memory."""

from collections.abc import Iterator
from contextlib import contextmanager

from sipmreco._errors import OutOfMemoryError
from sipmreco._messages import Argument, Message


@contextmanager
def explaining_lack_of_memory(n_threads: int, chunk: int | None) -> Iterator[None]:
    """Turn a `MemoryError` into a message that says what to lower.

    Each thread holds one chunk, and one basket of each branch that it reads.
    """
    try:
        yield
    except OutOfMemoryError:
        raise
    except MemoryError as error:
        cause = f" ({error})" if str(error) else ""
        advice = _advice(n_threads, chunk)
        raise OutOfMemoryError(Message(f"out of memory{cause}; ", advice)) from None


def _advice(n_threads: int, chunk: int | None) -> Message:
    """The ways to get by, the easiest first."""
    parts: list[str | Argument] = []
    if n_threads > 1:
        parts += ["lower ", Argument("jobs"), f" from {n_threads}, or "]
    if chunk is None:
        parts += ["set a small ", Argument("chunk"), ", such as 100, or "]
    elif chunk > 1:
        parts += ["lower ", Argument("chunk"), f" from {chunk}, or "]
    parts += ["ask for more, as with ", Argument("memory"), " for batch jobs, or "]
    return Message(*parts, "write the input with smaller baskets")
