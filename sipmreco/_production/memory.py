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
        advice = [Message("ask for more, as with ", Argument("memory"), " for batch jobs")]
        if chunk is None:
            advice.insert(0, Message("set a small ", Argument("chunk"), ", such as 100"))
        elif chunk > 1:
            advice.insert(0, Message("lower ", Argument("chunk"), f" from {chunk}"))
        if n_threads > 1:
            advice.insert(0, Message("lower ", Argument("jobs"), f" from {n_threads}"))
        choices = [part for choice in advice for part in (choice, ", or ")]
        raise OutOfMemoryError(
            Message(f"out of memory{cause}; ", *choices, "write the input with smaller baskets")
        ) from None
