"""The toolkit's one family of exceptions."""

import traceback

Place = tuple[str, int]  # a file and a line


class CaretwinError(Exception):
    """Anything that the toolkit refuses. The message names the place and the cause."""


class ModelError(CaretwinError, ValueError):
    """A hospital, a file or an option that cannot be used as given."""


class UnstableError(ModelError):
    """A station gets more work than it can do, so there is no steady state to report."""


class InfeasibleError(CaretwinError):
    """No capacity within the stations' limits meets the norms."""


class WorkerError(CaretwinError):
    """A worker or a scheduler failed. It says nothing about the hospital."""


class WorkerTraceback(Exception):
    """Where an error came from on a worker. It is that error's cause, and is never raised."""

    def __init__(self, text: str, places: list[Place]) -> None:
        super().__init__(text, places)
        self.text = text
        self.places = places

    def __str__(self) -> str:
        return f"\n{self.text}"


def places_of(error: BaseException) -> list[Place]:
    """The lines that an error came through, the innermost last, also if it came from a worker."""
    frames = traceback.walk_tb(error.__traceback__)
    places = [(frame.f_code.co_filename, line) for frame, line in frames]
    if isinstance(error.__cause__, WorkerTraceback):
        places += error.__cause__.places
    return places
