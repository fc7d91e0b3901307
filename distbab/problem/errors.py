"""The errors and warnings that a user can cause."""


class InputError(ValueError):
    """A file, an array or a setting cannot be used. The message names the place and the cause."""


class InputWarning(UserWarning):
    """The input is usable, but probably not what was meant, or a side job could not be done."""
