"""The toolkit's one family of exceptions."""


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
