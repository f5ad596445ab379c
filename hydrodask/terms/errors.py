"""The exception of the term algebra."""


class TermError(ValueError):
    """A term or library that cannot be. The message names the cause and the remedy."""
