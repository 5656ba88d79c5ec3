"""On-disk storage for compiled kernels, and a hash of the sources that identifies their build.

A `Store` maps keys to bytes that can be made again, so no fault of the disk raises. Each
generation, which is one build of the package in one environment, has a folder of its own.
"""

import hashlib
import os
import re
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from importlib import resources
from importlib.resources.abc import Traversable
from pathlib import Path

# The folders kept in one root. Several environments may share it, and should not keep evicting
# one another.
KEPT_GENERATIONS = 8
# The hexadecimal digits of a name: enough never to collide, and few because Windows limits paths.
_DIGITS = 20
_GENERATION = re.compile(rf"sr3nb-[0-9a-f]{{{_DIGITS}}}")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def _hashed(key: str) -> str:
    return hashlib.sha256(ascii(key).encode()).hexdigest()[:_DIGITS]


def _checksum(key: str, content: bytes) -> bytes:
    return hashlib.sha256(ascii(key).encode() + content).digest()


def _write_atomically(file: Path, content: bytes) -> bool:
    """Write so that other processes see the whole file or none of it. Return True on success."""
    draft = file.with_name(uuid.uuid4().hex[:_DIGITS])
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        draft.write_bytes(content)
        draft.replace(file)
    except OSError:
        return False
    finally:
        with suppress(OSError):
            draft.unlink()
    return True


def _evict_others(folder: Path) -> None:
    """Remove the generations beside `folder` that have gone unused the longest."""
    with suppress(OSError):
        beside = set(folder.parent.iterdir()) - {folder}
        others = [path for path in beside if _GENERATION.fullmatch(path.name)]
        others.sort(key=os.path.getmtime, reverse=True)
        for other in others[KEPT_GENERATIONS - 1 :]:
            shutil.rmtree(other, ignore_errors=True)


class Store:
    """The entries of one generation, one file each, in the first root that can be written.

    Roots before that one are still read, such as a read-only cache in a container image.
    There is no index, so processes that write at once cannot lose or mix up their entries.
    """

    def __init__(self, roots: Iterable[Path], generation: str) -> None:
        self.folder: Path | None = None
        self._readable: list[Path] = []
        for root in roots:
            folder = root / f"sr3nb-{_hashed(generation)}"
            self._readable.append(folder)
            # Writing also renews the folder's time, by which generations are evicted.
            if _write_atomically(folder / "used", b""):
                self.folder = folder
                _evict_others(folder)
                break

    def read(self, key: str) -> bytes | None:
        """Return an entry, or None if it is missing or damaged: bad machine code could crash."""
        for folder in reversed(self._readable):
            with suppress(OSError):
                stored = (folder / _hashed(key)).read_bytes()
                if stored[:_CHECKSUM_BYTES] == _checksum(key, stored[_CHECKSUM_BYTES:]):
                    return stored[_CHECKSUM_BYTES:]
        return None

    def write(self, key: str, content: bytes) -> None:
        if self.folder is not None:
            _write_atomically(self.folder / _hashed(key), _checksum(key, content) + content)


def _modules(folder: Traversable, prefix: str = "") -> Iterator[tuple[str, bytes]]:
    """Yield the relative name and the content of each module under a folder."""
    for entry in folder.iterdir():
        stem, _, suffix = entry.name.partition(".")
        if not stem.isidentifier() or stem == "__pycache__":  # editors' lock files, for one
            continue
        if suffix in ("py", "pyc"):  # some installs hold bytecode alone
            yield prefix + entry.name, entry.read_bytes()
        elif not suffix and entry.is_dir():
            yield from _modules(entry, f"{prefix}{stem}/")


def source_digest(package: str) -> str | None:
    """Return a hash of the names and contents of a package's modules; None if they are unreadable.

    The hash does not depend on where the package is installed, or on whether it is zipped.
    """
    try:
        modules = sorted(_modules(resources.files(package)))
    except Exception:  # each kind of importer has errors of its own
        return None
    digest = hashlib.sha256()
    for name, content in modules:
        digest.update(f"{name!a} {len(content)} ".encode())
        digest.update(content)
    return digest.hexdigest() if modules else None
