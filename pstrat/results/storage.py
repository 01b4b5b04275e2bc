"""Results in a file."""

from __future__ import annotations

import contextlib
import os
import pickle
import shutil
import uuid
from pathlib import Path
from typing import IO, Any

from pstrat.errors import PStratError

File = str | os.PathLike[str] | IO[bytes]
# Every supported Python reads this protocol, whichever wrote it.
_PROTOCOL = 4


def write(results: Any, file: File) -> None:
    """A path holds either its earlier content or the whole of the new, whatever goes wrong."""
    content = pickle.dumps(results, _PROTOCOL)
    if not isinstance(file, str | os.PathLike):
        _binary(file, "write").write(content)
        return
    path = Path(os.path.realpath(file))
    if not path.parent.is_dir() or (
        path.exists() and not (path.is_file() and os.access(path, os.W_OK))
    ):
        Path(file).write_bytes(content)  # a device, or else the system's own error for this name
        return
    temporary = path.with_name(f".pstrat-{uuid.uuid4().hex}.tmp")
    try:
        with open(temporary, "xb") as stream:
            stream.write(content)
            stream.flush()
            os.fsync(stream.fileno())
        with contextlib.suppress(FileNotFoundError):
            shutil.copymode(path, temporary)
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def read(file: File) -> Any:
    with contextlib.ExitStack() as files:
        is_path = isinstance(file, str | os.PathLike)
        stream = files.enter_context(open(file, "rb")) if is_path else _binary(file, "read")  # type: ignore[arg-type]
        try:
            return pickle.load(stream)
        except (pickle.UnpicklingError, EOFError) as error:
            raise PStratError(
                f"Cannot load {file!r}: it is incomplete, or not a file that save() wrote."
            ) from error
        except ModuleNotFoundError as error:
            library = str(error.name).partition(".")[0]
            remedy = (
                "Upgrade pstrat."
                if library == "pstrat"
                else (
                    f"Install {library}, or open it where it was made and save it again with this "
                    f"release."
                )
            )
            raise PStratError(
                f"Cannot load {file!r}: it needs the module {error.name}. {remedy}"
            ) from error


def _binary(file: Any, method: str) -> Any:
    if not hasattr(file, method) or hasattr(file, "encoding"):
        raise PStratError(
            f'{file!r} is neither a path nor a binary file. Give a path, such as "results.pickle".'
        )
    return file
