"""The same tests for both stores, and then what is particular to each."""

import asyncio
import contextlib
import json
import os
import sqlite3

import psycopg
import pytest

from edgealloc.engine.recovery.loading import recover
from edgealloc.settings.schema import Settings
from edgealloc.store.base import DeposedError, StoreUnavailableError
from edgealloc.store.opening import copy_state, open_store
from edgealloc.store.postgres import PostgresStore
from edgealloc.store.sqlite import SqliteStore
from edgealloc.system.errors import EdgeallocError
from edgealloc_sim.lab.ports import free_port
from edgealloc_sim.lab.postgres import PostgresProcess
from edgealloc_sim.lab.process import until
from edgealloc_sim.lab.proxy import Proxy
from tests.support import Desk, command, join, one_line, server, slow


@pytest.fixture(params=["sqlite", "postgres"])
def state(request, tmp_path):
    return str(tmp_path / "state") if request.param == "sqlite" else request.getfixturevalue("postgres").url


@pytest.fixture
def opened(stack):
    def open_one(state, acquire=True, **settings):
        store = stack.enter_context(contextlib.closing(open_store(Settings(state=str(state), **settings))))
        assert not acquire or store.acquire()
        return store

    return open_one


def sql(state, statement):
    with contextlib.closing(
        psycopg.connect(state) if "://" in state else sqlite3.connect(f"{state}/state.sqlite3")
    ) as db:
        db.execute(statement)
        db.commit()


def contents(store, kind="user"):
    return {key: json.loads(value) for key, value in store.load(kind)}


def test_commits_are_there_after_reopening_and_text_stays_text(state, opened):
    odd = {"'); DROP TABLE records; --": ["\0", '"\\'], "%s%(x)s": {"a": 0.1 + 0.2}, "é😀": [2**63 - 1], "007": [None]}
    store = opened(state)
    store.commit({"user": {**odd, "gone": [1], "changed": [1]}, "server": {"gone": [2]}})
    store.commit({"user": {"gone": None, "never": None, "changed": [2]}})
    store.close()
    store = opened(state)
    assert contents(store) == odd | {"changed": [2]}
    assert contents(store, "server") == {"gone": [2]}


def test_more_records_than_one_page_are_loaded(state, opened):
    store = opened(state)
    store.commit({"user": {str(n): [n] for n in range(45_000)}})
    assert len(contents(store)) == 45_000


def test_there_is_one_writer(state, opened):
    first, second = opened(state), opened(state, acquire=False)
    if first.lease_s is None:
        with pytest.raises(EdgeallocError, match="another daemon has locked"):
            second.acquire()
    else:
        assert not second.acquire()
    first.close()
    assert second.acquire()


def test_a_newer_format_is_refused(state, opened):
    opened(state).close()
    sql(state, "UPDATE edgealloc_leases SET format = 2" if "://" in state else "PRAGMA user_version = 2")
    with pytest.raises(EdgeallocError, match="format 2, newer"):
        opened(state)


def test_a_damaged_record_is_named(state, opened):
    store = opened(state)
    store.commit({"user": {"u7": ["u", "cut short"]}})
    with pytest.raises(EdgeallocError, match=r"damaged .*'u7'"):
        recover(store, Settings(), None)


@pytest.mark.parametrize(
    "damage", [lambda d: b"", lambda d: b"junk" * 2000, lambda d: d[:5000], lambda d: d[:8192] + bytes(len(d) - 8192)]
)
def test_a_damaged_file_is_refused_and_left_alone(tmp_path, opened, damage):
    store, file = opened(tmp_path), tmp_path / "state.sqlite3"
    store.commit({"user": {str(n): [n] for n in range(2000)}})
    store.close()
    file.write_bytes(broken := damage(file.read_bytes()))
    with pytest.raises(EdgeallocError, match="damaged"):
        opened(tmp_path)
    assert file.read_bytes() == broken


def test_a_full_disk_commits_nothing_and_the_same_batch_goes_in_later(tmp_path, opened):
    store, batch = opened(tmp_path), {"meta": {"m": [1]}, "user": {str(n): [n] for n in range(5000)}}
    store._db.execute("PRAGMA max_page_count = 5")
    with pytest.raises(StoreUnavailableError, match="disk is full"):
        store.commit(batch)
    assert contents(store, "meta") == {}
    store._db.execute("PRAGMA max_page_count = 5000")
    store.commit(batch)
    assert len(contents(store)) == 5000


def test_prefixes_are_apart(postgres, opened):
    north, south = opened(postgres.url, prefix="e/north"), opened(postgres.url, prefix="e/south")
    north.commit({"user": {"u": [1]}})
    south.commit({"user": {"u": None}})
    assert (contents(north), contents(south)) == ({"u": [1]}, {})


async def test_a_replaced_leader_can_commit_nothing(postgres, opened):
    old, new = opened(postgres.url, lease_s=1), opened(postgres.url, acquire=False)
    old.commit({"user": {"kept": [1]}})
    await until(new.acquire, "the lease to run out")
    for attempt in (lambda: old.renew(1), lambda: old.commit({"user": {"kept": None, "stale": [1]}})):
        with pytest.raises(DeposedError):
            attempt()
    old.close()
    assert contents(new) == {"kept": [1]}
    assert not opened(postgres.url, acquire=False).acquire()


async def test_a_silent_database_is_given_up_on(postgres, opened):

    async with Proxy(postgres.port) as proxy:
        store = opened(postgres.url.replace(str(postgres.port), str(proxy.port)), acquire=False, lease_s=2)
        assert await asyncio.to_thread(store.acquire)
        proxy.silence()
        with pytest.raises(StoreUnavailableError):
            await asyncio.to_thread(store.renew, 1)
        await asyncio.to_thread(store.renew, 1)


def test_a_wrong_login_is_final_and_shows_no_password(postgres, opened):
    with pytest.raises(EdgeallocError, match="check the address") as caught:
        opened(postgres.url.replace("edgealloc@", "nobody:hunter2@"))
    assert "hunter2" not in str(caught.value)


def test_a_sqlite_state_is_copied_whole_and_only_into_an_empty_prefix(postgres, tmp_path, opened):
    source, settings = SqliteStore(tmp_path), Settings(state=postgres.url)
    source.acquire()
    desk = Desk(recover(source, settings, [server("s")]), source)
    desk.events([join("a", "s", boot="b", seq=1), join("b")])
    source.close()
    assert copy_state(tmp_path, settings) == 6
    with pytest.raises(EdgeallocError, match="already"):
        copy_state(tmp_path, settings)
    journal = recover(opened(postgres.url), settings, None).journal
    assert {user: json.loads(journal.payload(user)) for user in "ab"} == desk.held


def test_a_database_in_another_encoding_holds_any_id(postgres, opened):
    with psycopg.connect(postgres.url, autocommit=True) as db:
        db.execute("CREATE DATABASE latin ENCODING 'LATIN1' TEMPLATE template0")
    url = postgres.url.removesuffix("postgres") + "latin"
    first = opened(url)
    sql(url, "INSERT INTO edgealloc_records VALUES ('edgealloc', 'user', 'é', '[0]')")  # as the first release wrote it
    assert contents(first) == {"é": [0]}
    first.commit({"user": {"用户": ["😀"], "é": [1], "ü": [2]}})
    first.commit({"user": {"ü": None}})
    first.close()
    assert contents(opened(url)) == {"用户": ["😀"], "é": [1]}


async def test_statements_behind_a_lock_are_cancelled_and_do_not_cost_the_lease(postgres, stack):
    store = stack.enter_context(contextlib.closing(open_store(Settings(state=postgres.url), patience_s=0.05)))
    await until(lambda: succeeds(store.acquire), "the schema")
    with psycopg.connect(postgres.url) as locker:
        locker.execute("LOCK edgealloc_records")
        for _ in range(3):
            with pytest.raises(StoreUnavailableError, match="holding a lock"):
                store.commit({"user": {"u": [1]}})
        assert locker.execute("SELECT count(*) FROM pg_locks WHERE NOT granted").fetchone() == (0,)
        committing = asyncio.create_task(
            until(lambda: asyncio.to_thread(succeeds, store.commit, {"user": {"u": [1]}}), "it")
        )
        await until(lambda: locker.execute("SELECT 1 FROM pg_locks WHERE NOT granted").fetchone(), "the commit to wait")
        store.renew(1)
    await committing
    assert contents(store) == {"u": [1]}


def succeeds(call, *arguments):
    with contextlib.suppress(StoreUnavailableError):
        call(*arguments)
        return True
    return False


async def test_a_host_that_cannot_be_written_to_is_passed_over(postgres, stack, opened):
    replica = stack.enter_context(PostgresProcess())
    replica.command += ["-c", "default_transaction_read_only=on"]
    await replica.start()
    opened(postgres.url.replace("@", f"@127.0.0.1:{replica.port},")).commit({"user": {"u": [1]}})
    assert contents(opened(postgres.url, acquire=False)) == {"u": [1]}


@slow
@pytest.mark.parametrize(
    "url",
    [
        "postgresql://me:hunter@2@127.0.0.1:{port}/db",
        "postgresql://me:hunter/2@127.0.0.1:{port}/db",
        "postgresql://me:hunter%zz@127.0.0.1:{port}/db",
        "postgresql://me:hunter?2@127.0.0.1:{port}/db",
        "postgresql://me@127.0.0.1:{port}/db?password=hunter2",
        "postgresql://me@127.0.0.1:{port}/db&password=hunter2",
        "host=127.0.0.1 port={port} password=hunter2",
    ],
)
def test_a_password_in_the_address_reaches_no_message(url, tmp_path):
    result = command("edgealloc", "backup", "out", "--state", url.format(port=free_port()), cwd=tmp_path)
    assert "hunter" not in one_line(result)


def test_a_refused_commit_leaves_nothing_of_users_in_the_databases_log(postgres):
    old, new = (PostgresStore(postgres.url, "p", 1) for _ in range(2))
    with contextlib.closing(old), contextlib.closing(new):
        assert old.acquire()
        old.renew(0)
        assert (new.acquire(displace=False), new.holder_lapsed, new.acquire()) == (False, True, True)
        with pytest.raises(DeposedError):
            old.commit({"user": {"alice": [48.85]}})
    assert "division by zero" in postgres.output
    assert not any(secret in postgres.output for secret in ("alice", "48.85"))


def test_the_check_and_the_daemon_agree_on_a_role_without_delete(postgres):
    with contextlib.closing(PostgresStore(postgres.url, "p", 1)) as owner:
        owner.acquire()
    with psycopg.connect(postgres.url, autocommit=True) as db:
        db.execute("CREATE ROLE few LOGIN; GRANT SELECT, INSERT, UPDATE ON ALL TABLES IN SCHEMA public TO few")
    with contextlib.closing(PostgresStore(postgres.url.replace("edgealloc@", "few@"), "p", 1)) as store:
        assert "DELETE on edgealloc_records" in store.inspect()[0]
        with pytest.raises(EdgeallocError, match="DELETE on edgealloc_records"):
            store.acquire()


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_root_replaces_a_state_and_its_owner_is_kept(tmp_path):
    os.chown(tmp_path, 65534, 65534)
    for suffix in ("from nothing", "over a state"):
        with contextlib.closing(SqliteStore(tmp_path)) as store:
            store.replace([("meta", "rev", "{}")], suffix)
        assert {file.stat().st_uid for file in tmp_path.iterdir()} == {65534}


@pytest.mark.parametrize("sqlstate", ["55000", "42501"])
def test_a_database_that_hides_its_timeline_is_used_and_named(postgres, opened, capsys, sqlstate):
    with psycopg.connect(postgres.url, autocommit=True) as db:  # as Amazon Aurora does
        db.execute(
            "CREATE FUNCTION public.pg_current_wal_lsn() RETURNS pg_lsn LANGUAGE plpgsql "
            f"AS $$ BEGIN RAISE 'wal_level must be set to logical' USING ERRCODE = '{sqlstate}'; END $$"
        )
        db.execute("ALTER ROLE CURRENT_USER SET search_path = public, pg_catalog")
    store = opened(postgres.url)
    store.commit({"user": {"u": [1]}})
    assert [*store.load("user")] == [("u", "[1]")]
    assert "".join(capsys.readouterr()).count("cannot detect") == 1
