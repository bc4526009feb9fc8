"""The errors and the warning that users meet. Each message names the cause and the cure."""

DISTRIBUTION = "deep-gmrf"  # `dgmrf` on PyPI is another project
UPGRADE = f"upgrade {DISTRIBUTION} to read it."


class DgmrfError(Exception):
    """Base of every error that dgmrf raises on purpose."""


class InputError(DgmrfError, ValueError):
    """The data, a file or an option cannot be used as given."""


class FitError(DgmrfError, RuntimeError):
    """A fit or a solve failed, so there is no result to trust."""


class DgmrfWarning(UserWarning):
    """The result is usable, but something about it deserves a look."""


def missing_extra(what: str, extra: str) -> InputError:
    return InputError(f'{what} needs the `{extra}` extra: pip install "{DISTRIBUTION}[{extra}]"')
