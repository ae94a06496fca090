import contextlib

import pytest

from edgealloc.engine.recovery.loading import recover
from edgealloc.settings.schema import Settings
from edgealloc.store.sqlite import SqliteStore
from tests.core.invariants import validate
from tests.support import FILE, Desk


@pytest.fixture
def start(tmp_path):
    with contextlib.closing(SqliteStore(tmp_path)) as store:

        def restart(servers=FILE, **settings):
            store.close()
            store.acquire()
            desk = Desk(recover(store, Settings(**settings), servers), store)
            validate(desk.engine.allocator)
            return desk

        yield restart
