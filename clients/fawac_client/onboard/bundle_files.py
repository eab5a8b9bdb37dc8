"""A robot's bundles and its last briefing on disk, for a start with no server."""

import contextlib
import hashlib
import json
import logging
import re
import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from google.protobuf import json_format

from fawac.bundle.folder import GRAPH_FILE, MANIFEST_FILE, read_bundle, verified_bundle
from fawac.bundle.runtime import Runtime, SingleRowRuntime
from fawac.errors import BundleError
from fawac.files import write_atomically
from fawac.v1.on_robot_pb2 import Briefing, Offer
from fawac_client.onboard.snapshot import CachedPolicy

FORMAT_VERSION = 1
INDEX_FILE = "briefing.json"
INDEX_KEYS = {"format_version", "briefing", "held"}
CHECKSUM = re.compile("[0-9a-f]{64}")

log = logging.getLogger(__name__)


def _checksum_of(index: Mapping[str, Any]) -> str:
    return hashlib.sha256(json.dumps(index, sort_keys=True).encode()).hexdigest()


def _require_offered(offer: Offer, manifest: bytes) -> None:
    if hashlib.sha256(manifest).hexdigest() != offer.manifest_sha256:
        raise BundleError("Its manifest does not match its checksum.")


class BundleFiles:
    """Each bundle's folder is named for its manifest's checksum.

    A disk that fails stops nothing: `disk_error` says why, and `save` can be called again.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._saved: list[Offer] = []
        self._unsaved: dict[str, dict[str, bytes]] = {}  # Fetched files, by checksum and name.
        self.disk_error: str | None = None

    def read(self) -> tuple[Briefing, dict[str, CachedPolicy]]:
        """Return the last briefing and the bundles by name, without whatever is damaged."""
        path = self._folder / INDEX_FILE
        try:
            briefing, self._saved = self._read_index(path)
        except FileNotFoundError:
            return Briefing(), {}
        except Exception as error:  # Damage can make the parsers raise almost anything.
            log.warning("%s is damaged (%s). The server must brief this robot again.", path, error)
            return Briefing(), {}

        held = {}
        for offer in self._saved:
            try:
                bundle = read_bundle(self._folder / offer.manifest_sha256)
                _require_offered(offer, (bundle.folder / MANIFEST_FILE).read_bytes())
                held[offer.policy] = CachedPolicy(
                    offer, bundle.manifest, SingleRowRuntime(Runtime(bundle))
                )
            except (BundleError, OSError) as error:
                log.warning("%r will be fetched again. %s", offer.policy, error)
        return briefing, held

    @staticmethod
    def _read_index(path: Path) -> tuple[Briefing, list[Offer]]:
        index = json.loads(path.read_bytes())
        # The first release to write this file gave it no checksum.
        checksum = index.pop("sha256") if "sha256" in index else _checksum_of(index)
        if index["format_version"] != FORMAT_VERSION:
            raise ValueError("or it was written by a newer fawac")
        if index.keys() != INDEX_KEYS or checksum != _checksum_of(index):
            raise ValueError("it does not match its checksum")
        briefing = json_format.ParseDict(index["briefing"], Briefing(), True)
        if not (0 <= briefing.alert_rate < 1 and all(x > 0 for x in briefing.shares.values())):
            raise ValueError("a rate or a share is out of range")
        return briefing, [json_format.ParseDict(each, Offer(), True) for each in index["held"]]

    def load(self, offer: Offer, manifest: bytes, graph: bytes) -> CachedPolicy:
        """Verify and warm a fetched bundle in memory. `save` writes it.

        Raises:
            BundleError: It is not what was offered, or does not run.
        """
        _require_offered(offer, manifest)
        files = {GRAPH_FILE: graph, MANIFEST_FILE: manifest}
        bundle = verified_bundle(self._folder / offer.manifest_sha256, files.__getitem__)
        held = CachedPolicy(offer, bundle.manifest, SingleRowRuntime(Runtime(bundle)))
        held.run([0.0] * bundle.manifest.observation_dim)  # A binding's first run is slow.
        self._unsaved[offer.manifest_sha256] = files
        return held

    def save(self, briefing: Briefing, offers: list[Offer]) -> None:
        """Write the briefing and these bundles, and delete the others."""
        wanted = {offer.manifest_sha256 for offer in offers}
        self._unsaved = {key: files for key, files in self._unsaved.items() if key in wanted}
        try:
            self._write(briefing, offers)
        except OSError as error:
            if self.disk_error is None:
                log.error(
                    "Policies and routing are kept in memory only, so a restart with no server "
                    "would go back to older ones. Cannot write in %s: %s.",
                    self._folder,
                    error.strerror,
                )
            self.disk_error = f"Cannot write in {self._folder}: {error.strerror}."
            # Even a full disk can delete, and a restart must not bring a stopped arm back.
            offers = [each for each in self._saved if each.policy not in briefing.stopped_arms]
        else:
            self.disk_error = None
        self._saved = offers
        self._delete_others(wanted | {offer.manifest_sha256 for offer in offers})

    def _write(self, briefing: Briefing, offers: list[Offer]) -> None:
        for checksum in list(self._unsaved):
            shutil.rmtree(self._folder / checksum, ignore_errors=True)
            for name, content in self._unsaved[checksum].items():
                write_atomically(self._folder / checksum / name, content)
            del self._unsaved[checksum]
        index = {
            "format_version": FORMAT_VERSION,
            "briefing": json_format.MessageToDict(briefing),
            "held": list(map(json_format.MessageToDict, offers)),
        }
        text = json.dumps(index | {"sha256": _checksum_of(index)}, indent=1)
        write_atomically(self._folder / INDEX_FILE, text)

    def _delete_others(self, kept: set[str]) -> None:
        with contextlib.suppress(OSError):
            for path in self._folder.iterdir():
                if CHECKSUM.fullmatch(path.name) and path.name not in kept:
                    shutil.rmtree(path, ignore_errors=True)
