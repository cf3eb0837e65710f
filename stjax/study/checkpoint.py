"""A folder that holds a study's identity, and one file for each batch that has finished.

Every file is written under another name and then renamed, so a kill leaves only whole ones.
"""

import json
import os
import warnings
import zipfile
from pathlib import Path

import numpy as np

from stjax.saving.archive import replacing
from stjax.study.replicates import Records

_MANIFEST, _FORMAT = "study.json", "stjax study 1"

Identities = dict[str, dict[str, str]]
"""For each scenario's label, the digest of each argument. Only EP counts as an `approximation`."""


class Checkpoint:
    """Opening one claims an empty folder, and refuses that of any other study."""

    def __init__(self, folder: str | os.PathLike[str], identities: Identities) -> None:
        self.folder = Path(folder).expanduser()
        manifest = self.folder / _MANIFEST
        if self.folder.exists() and not self.folder.is_dir():
            raise ValueError(f"checkpoint is the file {str(folder)!r}, but it must be a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        if not manifest.exists():
            if others := [p.name for p in self.folder.iterdir() if not p.name.startswith(".")]:
                raise self._refusal(f"holds other files, such as {min(others)}")
            with replacing(manifest) as draft:
                document = {"format": _FORMAT, "scenarios": identities}
                draft.write_text(json.dumps(document, indent=1))
        stored = self._stored(manifest)
        if stored.keys() != identities.keys():
            raise self._refusal("holds another study, with other scenarios")
        for label, digests in identities.items():
            then, where = stored[label], f" in scenario {label}" if label else ""
            changed = [name for name in digests | then if then.get(name) != digests.get(name)]
            if changed == ["approximation"]:
                used = "ep" if "approximation" in then else "laplace"
                raise self._refusal(
                    f"holds this study by another approximation{where}",
                    f"give approximation={used!r} to go on with it, or name a new folder",
                )
            if changed:
                raise self._refusal(f"holds another study, which differs in {_and(changed)}{where}")
        self._numbers = [list(stored).index(label) for label in identities]

    def _stored(self, manifest: Path) -> Identities:
        try:
            document = json.loads(manifest.read_text())
            if document["format"] == _FORMAT:
                return dict(document["scenarios"])
        except (ValueError, KeyError, TypeError):
            pass
        raise self._refusal(f"has a {_MANIFEST} that is damaged, or from another version")

    def _refusal(self, why: str, remedy: str = "name a new folder") -> ValueError:
        return ValueError(f"the checkpoint folder {str(self.folder)!r} {why}; {remedy}")

    def read(self, scenario: int) -> list[Records]:
        """The finished batches. A damaged one is left out with a warning, and so is run again."""
        batches = []
        for path in sorted(self.folder.glob(f"scenario-{self._numbers[scenario]}-*.npz")):
            try:
                with path.open("rb") as file, np.load(file, allow_pickle=False) as arrays:
                    batches.append(Records(*(arrays[name] for name in Records._fields)))
            except (zipfile.BadZipFile, EOFError, ValueError, KeyError, TypeError):
                warnings.warn(f"{path} is damaged, so its replicates are run again", stacklevel=2)
        return batches

    def write(self, scenario: int, batch: Records) -> None:
        name = f"scenario-{self._numbers[scenario]}-from-{batch.replicate[0]:07}.npz"
        with replacing(self.folder / name) as draft:
            np.savez(draft, **batch._asdict())


def _and(names: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
