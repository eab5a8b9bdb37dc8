"""Fetches the bundles that a robot may need, and keeps them and its last briefing on disk."""

import hashlib
import json
import logging
import re
import shutil
import threading
from collections.abc import Callable
from pathlib import Path

from google.protobuf import json_format

from fawac.bundle.folder import GRAPH_FILE, MANIFEST_FILE, read_bundle
from fawac.bundle.runtime import OneRow, Runtime
from fawac.errors import BundleError, ConfigError
from fawac.files import write_atomically
from fawac.v1.on_robot_pb2 import Briefing, Offer
from fawac_client.onboard.stock import Held, Stock

FORMAT_VERSION = 1
INDEX_FILE, CHECKSUM = "briefing.json", re.compile("[0-9a-f]{64}")
FIRST_PAUSE_SECONDS, LONGEST_PAUSE_SECONDS = 0.5, 60.0

log = logging.getLogger(__name__)


class Shelf:
    """A bundle's folder is named for its manifest's checksum."""

    def __init__(
        self, folder: Path, named: str, fetch: Callable[[Offer], tuple[bytes, bytes]]
    ) -> None:
        self._folder, self._named, self._fetch = folder, named, fetch
        self.stock = self._restore()
        self.failure: Exception | None = None  # Of the last try to fetch what is missing.
        self._changing, self._is_closed = threading.Lock(), False
        self._wanted, self._resting = threading.Event(), threading.Event()
        self._resting.set()
        threading.Thread(target=self._run, name="fawac-shelf", daemon=True).start()

    def brief(self, briefing: Briefing) -> None:
        """Its routing holds at once, whatever has yet to be fetched."""
        with self._changing:
            if briefing != self.stock.briefing:
                self._put(Stock(briefing, self.stock.held, self._named))
            if self.stock.missing:
                self._resting.clear()
                self._wanted.set()

    def wait(self, seconds: float) -> None:
        """Until all that is wanted is here, or has failed to come."""
        self._resting.wait(seconds)

    def close(self) -> None:
        with self._changing:
            self._is_closed = True
        self._wanted.set()

    def _run(self) -> None:
        pause: float | None = None
        while True:
            self._wanted.wait(pause)
            self._wanted.clear()
            if self._is_closed:
                return
            failures = list(filter(None, map(self._obtain, self.stock.missing)))
            with self._changing:
                self.failure = next(iter(failures), None)
                if not self._wanted.is_set():
                    self._resting.set()
            longer = min(2 * pause, LONGEST_PAUSE_SECONDS) if pause else FIRST_PAUSE_SECONDS
            pause = longer if failures else None

    def _obtain(self, offer: Offer) -> Exception | None:
        try:
            manifest, graph = self._fetch(offer)
            if hashlib.sha256(manifest).hexdigest() != offer.manifest_sha256:
                raise BundleError("Its manifest does not match its checksum.")
            with self._changing:  # Or tidying could take the folder away.
                if self._is_closed:
                    return None
                write_atomically(self._folder / offer.manifest_sha256 / GRAPH_FILE, graph)
                write_atomically(self._folder / offer.manifest_sha256 / MANIFEST_FILE, manifest)
                held = self.stock.held | {offer.policy: self._load(offer)}
                self._put(Stock(self.stock.briefing, held, self._named))
        except Exception as error:  # Whatever it is, the robot goes on with what it has.
            if not self._is_closed and str(error) != str(self.failure):
                log.warning("Cannot fetch %r %r. %s", offer.policy, offer.version, error)
            return error
        return None

    def _load(self, offer: Offer) -> Held:
        folder = self._folder / offer.manifest_sha256
        bundle = read_bundle(folder)
        manifest = (folder / MANIFEST_FILE).read_bytes()
        if hashlib.sha256(manifest).hexdigest() != offer.manifest_sha256:
            raise BundleError(f"{folder / MANIFEST_FILE} does not match its checksum.")
        return Held(offer, bundle.manifest, OneRow(Runtime(bundle)))

    def _put(self, stock: Stock) -> None:
        self.stock, offers = stock, [each.offer for each in stock.held.values()]
        index = {
            "format_version": FORMAT_VERSION,
            "briefing": json_format.MessageToDict(stock.briefing),
            "held": list(map(json_format.MessageToDict, offers)),
        }
        try:
            write_atomically(self._folder / INDEX_FILE, json.dumps(index, indent=1))
            for path in self._folder.iterdir():
                is_held = any(path.name == offer.manifest_sha256 for offer in offers)
                if CHECKSUM.fullmatch(path.name) and not is_held:
                    shutil.rmtree(path)
        except OSError as error:
            log.error("A restart with no server would go by an older briefing: %s", error)

    def _restore(self) -> Stock:
        path, briefing, held = self._folder / INDEX_FILE, Briefing(), {}
        try:
            index = json.loads(path.read_bytes())
            if index["format_version"] > FORMAT_VERSION:
                raise ConfigError(f"{path} was written by a newer fawac. Upgrade fawac.")
            offers = [json_format.ParseDict(each, Offer(), True) for each in index["held"]]
            briefing = json_format.ParseDict(index["briefing"], Briefing(), True)
        except FileNotFoundError:
            offers = []
        except (OSError, ValueError, LookupError, TypeError, json_format.ParseError) as error:
            log.warning("%s is damaged (%s). The server must brief this robot again.", path, error)
            offers = []
        for offer in offers:
            try:
                held[offer.policy] = self._load(offer)
            except BundleError as error:
                log.warning("%r will be fetched again. %s", offer.policy, error)
        return Stock(briefing, held, self._named)
