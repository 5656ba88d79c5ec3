"""A digest of a package's source, wherever and however it is installed."""

import hashlib
from collections.abc import Iterator
from importlib import resources
from importlib.resources.abc import Traversable


def _modules(folder: Traversable, prefix: str = "") -> Iterator[tuple[str, bytes]]:
    for entry in folder.iterdir():
        stem, _, suffix = entry.name.partition(".")
        if not stem.isidentifier() or stem == "__pycache__":  # editors' lock files, for one
            continue
        if suffix in ("py", "pyc"):  # some installs hold bytecode alone
            yield prefix + entry.name, entry.read_bytes()
        elif not suffix and entry.is_dir():
            yield from _modules(entry, f"{prefix}{stem}/")


def source_digest(package: str) -> str | None:
    """It depends on the names and contents of all modules. None if they cannot be read."""
    try:
        modules = sorted(_modules(resources.files(package)))
    except Exception:  # each kind of importer has errors of its own
        return None
    digest = hashlib.sha256()
    for name, content in modules:
        digest.update(f"{name!a} {len(content)} ".encode())
        digest.update(content)
    return digest.hexdigest() if modules else None
