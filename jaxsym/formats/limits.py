"""What every reader refuses."""

from jaxsym import _checks

SIZE_LIMIT = 2**31


class FormatError(ValueError):
    """A file is truncated, corrupt, foreign or from a newer jaxsym."""


def check_size(claimed: int, limit: int) -> None:
    if claimed > limit:
        raise _checks.TooLargeError(
            f"its header claims tables of {_checks.in_bytes(min(claimed, 10**300))}, above the size limit of "
            f"{_checks.in_bytes(limit)}. If you trust the file, raise the limit: load(path, max_bytes=...)."
        )
