"""Where a model's files are: in a folder, or at one commit of a repository on huggingface.co."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from lpl_lightning.errors import LPLError, first_line

_WEIGHTS = "model.safetensors"


@dataclass(frozen=True)
class Repository:
    """A folder or a name on the hub, and for the latter a branch, tag or commit."""

    location: str
    revision: str | None = None

    @classmethod
    def named(cls, name: str, commit: str | None = None) -> Self:
        """Read ``FOLDER``, ``owner/model`` or ``owner/model@revision``. A known ``commit`` replaces the revision."""
        folder = os.path.expanduser(name)
        if os.path.isdir(folder):
            return cls(folder)
        location, _, revision = name.partition("@")
        return cls(location, commit or revision or None)

    @property
    def is_folder(self) -> bool:
        return os.path.isdir(self.location)

    def file(self, name: str) -> Path | None:
        """Return the file, which is downloaded if need be, or None if the model has no such file."""
        if self.is_folder:
            path = Path(self.location, name)
            return path if path.is_file() else None
        from huggingface_hub import hf_hub_download, try_to_load_from_cache
        from huggingface_hub.errors import RemoteEntryNotFoundError

        cached = try_to_load_from_cache(self.location, name, revision=self.revision)
        if not isinstance(cached, str | None):  # the cache knows that there is none, which also holds offline
            return None
        try:
            return Path(hf_hub_download(self.location, name, revision=self.revision))
        except RemoteEntryNotFoundError:
            return None

    def bytes_to_download(self) -> int:
        """Return the size of the weights, or 0 if they are on this machine or the hub does not say."""
        from huggingface_hub import get_hf_file_metadata, hf_hub_url, try_to_load_from_cache

        try:
            if self.is_folder or try_to_load_from_cache(self.location, _WEIGHTS, revision=self.revision) is not None:
                return 0
            return get_hf_file_metadata(hf_hub_url(self.location, _WEIGHTS, revision=self.revision)).size or 0
        except Exception:  # the hub's client has many errors of its own, and loading the model will report them
            return 0

    def pinned(self) -> Self:
        """Return it at the commit that its revision means now, so that all its files belong together."""
        if self.is_folder:
            return self
        from huggingface_hub import resolve_revision
        from huggingface_hub.errors import RevisionResolutionError

        try:
            return type(self)(self.location, resolve_revision(self.location, revision=self.revision).resolved)
        except RevisionResolutionError:  # a mirror may serve the files without telling the commit
            return self


def could_not_get(name: str, error: BaseException, folder_flag: str) -> LPLError:
    """Return the error for a model whose description could not be fetched."""
    cure = how_to_get_access(error) or f"Check the name and the connection, or give a downloaded copy: {folder_flag}."
    return LPLError(f"Could not get the model {name} ({first_line(error)}).\n{cure}")


def how_to_get_access(error: BaseException | None) -> str | None:
    """Return the cure if the hub refused because the model is gated or private."""
    from huggingface_hub.errors import GatedRepoError, RepositoryNotFoundError

    if error is None:
        return None
    if isinstance(error, GatedRepoError):
        return "The model is gated: accept its terms on its page at huggingface.co, then log in with `hf auth login`."
    if isinstance(error, RepositoryNotFoundError):
        return "Check the name. If the model is private or gated, log in with `hf auth login`."
    return how_to_get_access(error.__cause__)
