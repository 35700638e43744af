import hashlib


def digest(*parts: object) -> str:
    """A short name for plain values, the same in every process and release."""
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:24]
