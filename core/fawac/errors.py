"""Errors whose message names the cause and the fix, fit to show without a traceback."""

__all__ = [
    "BundleError",
    "ConfigError",
    "ConflictError",
    "DataError",
    "FawacError",
    "ForbiddenError",
    "InferenceError",
    "InvalidRequestError",
    "NotFoundError",
    "OverloadedError",
    "SimulatorError",
    "StorageError",
    "TrainingError",
]


class FawacError(Exception):
    """Something the user can put right."""


class ConfigError(FawacError):
    """A flag or a configuration file is wrong."""


class DataError(FawacError):
    """A dataset cannot be read or makes no sense."""


class BundleError(FawacError):
    """A bundle is missing, corrupt, or from a newer release."""


class TrainingError(FawacError):
    """Training gave something that must not be exported."""


class SimulatorError(FawacError):
    """An environment cannot be made or does not fit the policy."""


class InvalidRequestError(FawacError):
    """A caller sent something that can never succeed."""


class NotFoundError(FawacError):
    """A caller named a policy or an experiment that does not exist."""


class ForbiddenError(FawacError):
    """The server's settings do not allow a call."""


class ConflictError(FawacError):
    """A call does not fit the server's present state."""


class OverloadedError(FawacError):
    """A stated limit was reached; the same call may succeed later."""


class StorageError(FawacError):
    """The database cannot be reached; the same call may succeed later."""


class InferenceError(FawacError):
    """A policy gave no finite answer."""
