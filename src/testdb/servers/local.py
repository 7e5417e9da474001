"""A private cluster for one checkout, run from binaries on this machine."""

import os
import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

from testdb import state
from testdb.errors import ServerError
from testdb.progress import log, step
from testdb.servers import binaries
from testdb.servers.account import Account
from testdb.servers.base import SUPERUSER, Endpoint, protect_snapshots, tuning
from testdb.servers.binaries import Binaries
from testdb.servers.cluster import HOST, Cluster, Record
from testdb.servers.conda.installing import refuse_windows
from testdb.servers.connecting import protect_clients
from testdb.servers.spec import ServerSpec
from testdb.servers.supply import Needs, Supply
from testdb.settings import Settings
from testdb.state import Checkout, own_folder
from testdb.urls import Address

_MEMORY = Path("/dev/shm")
_ROOM_NEEDED = 512 * 2**20


@dataclass
class LocalServer:
    settings: Settings
    checkout: Checkout
    version: int | None = None
    on_cold_start: Callable[[], None] = lambda: None
    spec: ServerSpec = field(default_factory=ServerSpec)
    preferred: Needs | None = None  # for a new cluster, if that can be had
    shared_supply: Supply | None = None
    kind: str = "local"

    @cached_property
    def _supply(self) -> Supply:
        return self.shared_supply or Supply(self.settings, self.checkout)

    @property
    def _required(self) -> Needs:
        return Needs(self.version, self.settings.extensions)

    def find(self) -> Endpoint | None:
        cluster, record = self._existing()
        port = cluster.port() if cluster and record else None
        if not record or not port:
            return None
        address = Address(HOST, port, SUPERUSER, record.password, "postgres")
        return Endpoint(self.kind, address, private=True, tools=Path(record.binaries))

    def has_data(self) -> bool:
        return self._existing()[1] is not None

    def keeps_data(self) -> bool:
        record = self._existing()[1]
        return record is not None and record.storage == "disk"

    def start(self) -> Endpoint:
        refuse_windows()
        with self.checkout.lock():
            cluster, record = self._existing()
            chosen = None if self._serves(cluster, record) else self._choose(record)
            if chosen and not self._serves(cluster, record):  # as it may, after a failed download
                with step("starting PostgreSQL") as starting:
                    cluster, record = self._bring_up(cluster, record, chosen)
                    where = "in memory" if cluster.folder.is_relative_to(_MEMORY) else "on disk"
                    starting.outcome = f"started PostgreSQL {record.major} {where}"
            endpoint = self.find()
            assert cluster
            if not endpoint:
                raise ServerError("PostgreSQL stopped as soon as it started", f"See {cluster.log}.")
            noted = {"folder": str(cluster.folder), "port": endpoint.address.port}
            self.checkout.note_server(self.kind, {**noted, "pid": cluster.pid()})
            return endpoint

    def stop(self, discard: bool) -> bool:
        noted = self.checkout.server(self.kind)
        stopped = False
        for cluster in self._places():
            record = cluster.record()
            keep = bool(record and record.storage == "disk" and not discard)
            stopped |= cluster.stop(gently=keep, noted=noted.get("pid"))
            if not keep:
                cluster.remove()
        if noted:
            self.checkout.note_server(self.kind, {"port": noted.get("port")})
        return stopped

    def programs(self) -> Binaries | Needs:
        """Those that it runs from, or would. Or else what it would fetch."""
        return self._plan(self._existing()[1])

    def _serves(self, cluster: Cluster | None, record: Record | None) -> bool:
        """Whether it runs, and is what the settings ask for."""
        if not (cluster and record and cluster.port()):
            return False
        current = Binaries(Path(record.binaries))
        chosen = self.settings.pg_bin and next(
            binaries.installed(self.settings, self.checkout.root)
        )
        return (
            self.version in (None, record.major)
            and record.storage == self.settings.storage
            and record.configuration == self._configuration(current)
            and (not chosen or chosen == current)
            and all(map(current.has, [*self.settings.extensions, *self._supply.learned]))
        )

    def _configuration(self, programs: Binaries) -> dict[str, str]:
        return tuning(self.settings, programs.accepted(self.spec.options))

    def _bring_up(
        self, cluster: Cluster | None, record: Record | None, chosen: Binaries
    ) -> tuple[Cluster, Record]:
        account = Account.choose()
        wanted = Record(chosen.major, self.settings.storage, str(chosen.folder))
        if running := self.find():
            protect_clients(running, "version or settings")
        if record and (record.major, record.storage) != (wanted.major, wanted.storage):
            why = "its version or storage changed"
            protect_snapshots(self.checkout, f"replacing the server ({why})")
            log.info("replacing the server, since %s", why)
            record = None
        if cluster and record:
            cluster.stop(gently=True)
            programs = account.runnable(chosen)
        else:
            self.on_cold_start()
            self.stop(discard=True)
            self.checkout.update(snapshots=[])
            cluster, record, programs = self._new_place(account), wanted, account.runnable(chosen)
            cluster.initialise(programs, account, record)
        record = replace(
            record, binaries=wanted.binaries, configuration=self._configuration(chosen)
        )
        cluster.save(record)
        # Below the range that the system hands to outgoing connections.
        port = self.checkout.server(self.kind).get("port")
        port = port if isinstance(port, int) else 20000 + int(self.checkout.key, 16) % 10000
        cluster.start(programs, account, record.configuration, port)
        return cluster, record

    def _choose(self, record: Record | None) -> Binaries:
        chosen = self._plan(record)
        if isinstance(chosen, Needs):
            try:
                chosen = self._supply.fetch(chosen)
            except ServerError as error:
                if not self._supply.if_at_hand(self._required):
                    raise
                log.warning("%s", " ".join([f"{error.summary}.", *error.details]))
                return self._choose(record)  # which fetches no more
        self._supply.learn([name for name in self._supply.learned if chosen.has(name)])
        return chosen

    def _plan(self, record: Record | None) -> Binaries | Needs:
        """Keep to the binaries that made the data while they will do."""
        known = self._required.also(*self._supply.learned)
        last = Binaries(Path(record.binaries)) if record and not self.settings.pg_bin else None
        if last and not last.objection(known.version, known.extensions):
            return last
        preferred = self.preferred or known
        version = self.version or preferred.version
        wishes = [Needs(version, known.also(*preferred.extensions).extensions), known]
        if record and not version and self.checkout.read().get("snapshots"):
            wishes.insert(0, replace(known, version=record.major))  # which keeps them
        for needs in dict.fromkeys([*wishes, self._required]):
            if found := self._supply.if_at_hand(needs):
                return found
            if self._supply.can_fetch(needs):
                return needs
        return self._supply.at_hand(self._required)  # which says why not

    def _existing(self) -> tuple[Cluster | None, Record | None]:
        found = ((cluster, cluster.record()) for cluster in self._places())
        return next(((c, record) for c, record in found if record), (None, None))

    def _places(self) -> list[Cluster]:
        """Everywhere this checkout's cluster could be."""
        if sys.platform == "win32":
            return []
        shared = [p / f"testdb-{os.geteuid()}" for p in (_MEMORY, Path("/var/tmp"))]
        shelves = [s for s in shared if not s.exists() or s.lstat().st_uid == os.geteuid()]
        return [Cluster(s / self.checkout.key) for s in (*shelves, state.home() / "clusters")]

    def _new_place(self, account: Account) -> Cluster:
        shelf = None
        if self.settings.storage == "memory" and _MEMORY.is_dir():
            if shutil.disk_usage(_MEMORY).free >= _ROOM_NEEDED:
                shelf = own_folder(_MEMORY)
            else:
                log.info("%s has under %d MB free, so using the disk", _MEMORY, _ROOM_NEEDED >> 20)
        if not shelf and account.borrowed:  # it may not enter root's state folder
            shelf = own_folder(Path("/var/tmp"))
        return Cluster((shelf or state.home() / "clusters") / self.checkout.key)
