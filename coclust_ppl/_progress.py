"""The progress bar."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm


@contextmanager
def progress_bar(
    title: str, total: int | None, show: bool
) -> Iterator[Callable[[int, float], None]]:
    """Yield the driver's ``report`` callback. Plain text works in notebooks without widgets."""
    with tqdm(total=total, desc=title, unit=" steps", disable=not show) as bar:

        def report(step: int, objective: float) -> None:
            bar.set_postfix_str(f"objective {objective:,.1f}", refresh=False)
            bar.update(step - bar.n)

        yield report
