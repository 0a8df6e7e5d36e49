"""A progress bar that compiled code can move through callbacks."""

from typing import Any


class Bar:
    """Opens when it is first moved, and again after it is closed: compiled code runs many times."""

    def __init__(self, total: int | None, unit: str) -> None:
        try:
            from tqdm.auto import tqdm
        except ImportError as error:
            raise ImportError(
                "`progress` needs tqdm, which is not installed. Install jaxdiag[progress]."
            ) from error
        self._open = lambda: tqdm(total=total, unit=f" {unit}")
        self._bar: Any = None

    def move(self, position: Any, **figures: Any) -> None:
        if self._bar is None:
            self._bar = self._open()
        self._bar.set_postfix({k: f"{float(v):.3g}" for k, v in figures.items()}, refresh=False)
        self._bar.update(max(int(position) - self._bar.n, 0))

    def close(self, position: Any) -> None:
        if self._bar is not None:
            self._bar.update(max(int(position) - self._bar.n, 0))
            self._bar.close()
            self._bar = None
