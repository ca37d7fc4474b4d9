"""Every refusal is an `EOPlusError`, and also the built-in exception that fits it."""

from collections.abc import Iterator
from contextlib import contextmanager


class EOPlusError(Exception):
    """Base class of every error that this library raises on purpose."""


class InputError(EOPlusError, ValueError):
    """An argument or the data has a value that cannot be used."""


class NotFiniteError(InputError):
    """The data, or something computed from it, holds a NaN or an infinity."""


class InputTypeError(EOPlusError, TypeError):
    """An argument or the data has a type that cannot be used."""


class CallError(InputError, RuntimeError):
    """The user's model or function failed on the data."""


class MissingIndexError(InputError, IndexError):
    """The user's function asked for an entry that the batch does not have."""


class MissingKeyError(InputError, KeyError):
    """The user's function asked for a key that the batch does not have."""

    __str__ = Exception.__str__


class LimitError(EOPlusError, ValueError):
    """The request would allocate more than a stated limit."""


class ModelMismatchError(EOPlusError, ValueError, RuntimeError):
    """The model is not the one, or not in the state, that the result was computed for."""


class SolverError(EOPlusError, RuntimeError):
    """A solve or a refit did not reach the accuracy asked of it."""


class UnsupportedError(EOPlusError, NotImplementedError):
    """The model, loss or option is valid, but cannot be handled correctly."""


class RankError(EOPlusError, RuntimeError):
    """Another process of the group failed."""


class FileFormatError(EOPlusError, ValueError):
    """A file is damaged, of another kind, or from a newer release."""


class FileAccessError(EOPlusError, OSError):
    """A file could not be read or written."""


class MissingFileError(FileAccessError, FileNotFoundError):
    """A file or its folder does not exist."""


class MissingExtraError(EOPlusError, ImportError):
    """A feature needs an optional dependency."""


class EOPlusWarning(UserWarning):
    """The result is usable, but may not be what was meant."""


@contextmanager
def needs_extra(extra: str, feature: str) -> Iterator[None]:
    """Turn a failed import inside the block into advice on which extra to install."""
    try:
        yield
    except ImportError as error:
        raise MissingExtraError(
            f"{feature} needs the `{extra}` extra, torch-eoplus[{extra}] ({error}). "
            f'In a clone of the project, run: pip install ".[{extra}]"'
        ) from error
