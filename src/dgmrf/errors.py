"""The errors and the warning that users meet. Each message names the cause and the cure."""


class DgmrfError(Exception):
    """Base of every error that dgmrf raises on purpose."""


class InputError(DgmrfError, ValueError):
    """The data, a file or an option cannot be used as given."""


class FitError(DgmrfError, RuntimeError):
    """A fit or a solve failed, so there is no result to trust."""


class DgmrfWarning(UserWarning):
    """The result is usable, but something about it deserves a look."""
