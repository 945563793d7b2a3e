"""Progress bars."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from otexact.engine.budget import Bar

_NO_BAR = nullcontext()


def progress_bar(
    is_shown: bool, unit: str, total: int | None = None
) -> AbstractContextManager[Bar | None]:
    return _tqdm_bar(unit, total) if is_shown else _NO_BAR


@contextmanager
def _tqdm_bar(unit: str, total: int | None) -> Iterator[Bar]:
    try:
        from tqdm.auto import tqdm
    except ImportError:
        raise ImportError("progress=True needs tqdm: install otexact's 'progress' extra") from None
    with tqdm(total=total, unit=f" {unit}", desc="otexact") as bar:
        yield bar
