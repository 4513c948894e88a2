"""Writing that leaves either the old files or the new ones, never a part of one."""

import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from gbsvalidate.support.errors import InputError


@contextmanager
def replacing(*targets: Path) -> Iterator[list[Path]]:
    """Yield a draft path beside each target, and move the drafts in once all are written."""
    drafts = [path.parent / f".{path.name}.{secrets.token_hex(4)}.part" for path in targets]
    try:
        for target in targets:
            target.parent.mkdir(parents=True, exist_ok=True)
            if target.is_dir():
                raise InputError(f"{target}: is a folder. Move it, or choose another output.")
        yield drafts
        for draft, target in zip(drafts, targets, strict=True):
            draft.replace(target)
    except OSError as error:
        raise InputError(
            f"{targets[0].parent}: cannot write {targets[0].name} there "
            f"({error.strerror or error}). Free some space, or choose another output folder."
        ) from error
    finally:
        for draft in drafts:
            with suppress(OSError):
                draft.unlink()


def write_files(contents: dict[Path, str | bytes]) -> None:
    """Write several files, all or none. Text is written as UTF-8."""
    with replacing(*contents) as drafts:
        for draft, content in zip(drafts, contents.values(), strict=True):
            draft.write_bytes(
                content.encode(errors="replace") if isinstance(content, str) else content
            )


def folder_name(name: str) -> str:
    """`name` as one harmless path component."""
    return re.sub(r"[^\w.-]+", "-", name)[:60].strip(".-") or "run"
