"""People are kept apart by real Unix accounts, also once one is deleted and the container is made anew."""

import json
import os
import runpy
import sqlite3
from contextlib import closing, contextmanager

import pytest
from deployment.hub import hub_command, running
from deployment.processes import ROOT

ACCOUNTS = runpy.run_path(str(ROOT / "deploy/jupyterhub/unix_accounts.py"))
PASSWORD = "a password of the tests"

LOOK_AROUND = """
import glob, json, os
with open("notes.txt", "a") as notes:
    notes.write("visit\\n")
notes = {path: open(path).read() for path in glob.glob("/home/*/notes.txt")}
hub_files = [path for path in glob.glob("/srv/jupyterhub/*") if os.access(path, os.R_OK)]
print(json.dumps({"uid": os.getuid(), "notes": notes, "hub files": hub_files, "notebooks": os.listdir("notebooks")}))
"""
UID_OF_A_WORKER = """
import os, dask_gateway
with dask_gateway.GatewayCluster() as cluster, cluster.get_client() as client:
    cluster.scale(1)
    print(client.submit(os.getuid).result())
"""


def visit(hub, name):
    return json.loads(hub.execute(name, PASSWORD, LOOK_AROUND))


def join(hub, name):
    hub.sign_up(name, PASSWORD)
    hub.admit(name)
    return visit(hub, name)


def test_a_deleted_users_number_name_and_files_go_to_nobody(container, tmp_path):
    volumes = {"/home": tmp_path / "homes", "/srv/jupyterhub": tmp_path / "hub"}
    for folder in volumes.values():
        folder.mkdir(0o755)

    @contextmanager
    def new_hub(log):
        with container("jupyterhub", hub_command(), volumes) as command, running(command, tmp_path / log) as hub:
            yield hub

    def database_id(name):
        with closing(sqlite3.connect(tmp_path / "hub/jupyterhub.sqlite")) as database:
            return database.execute("SELECT id FROM users WHERE name = ?", (name,)).fetchone()[0]

    with new_hub("first.log") as hub:
        stays, leaves = join(hub, "stays"), join(hub, "leaves")
        assert leaves["notes"] == {"/home/leaves/notes.txt": "visit\n"}
        assert leaves["hub files"] == []
        assert "4_cluster.ipynb" in leaves["notebooks"]
        assert int(hub.execute("stays", PASSWORD, UID_OF_A_WORKER)) == stays["uid"]
        freed_id = database_id("leaves")
        hub.as_admin("DELETE", "users/leaves/server")
        hub.server.wait_for(lambda: hub.as_admin("DELETE", "users/leaves").status_code == 204, "the deletion")
        assert "already in use" in hub.sign_up("Leaves", PASSWORD)

    with new_hub("second.log") as hub:
        comes, returns = join(hub, "comes"), visit(hub, "stays")
        assert database_id("comes") == freed_id
        assert len({0, stays["uid"], leaves["uid"], comes["uid"]}) == 4
        assert comes["notes"] == {"/home/comes/notes.txt": "visit\n"}
        assert (returns["uid"], returns["notes"]) == (stays["uid"], {"/home/stays/notes.txt": "visit\nvisit\n"})

        assert "already in use" in hub.sign_up("leaves", PASSWORD)
        hub.admit("leaves")
        assert not hub.login("leaves", PASSWORD)
        assert hub.as_admin("POST", "users/leaves").status_code == 201
        refusal = hub.as_admin("POST", "users/leaves/server")
        assert (refusal.status_code, "belongs to another account" in refusal.text) == (403, True)
    assert (tmp_path / "homes/leaves/notes.txt").read_text() == "visit\n"


def test_homes_that_are_older_than_the_record_keep_their_rightful_owners(tmp_path):
    """`comes` was given the id of `leaves`, and `again` signed up anew after being deleted."""
    owners = {"coreg": 1000, "stays": 2002, "leaves": 2003, "comes": 2003, "again": 2009}
    for name, uid in owners.items():
        (tmp_path / "homes" / name).mkdir(parents=True)
        os.chown(tmp_path / "homes" / name, uid, uid)
    for _ in ("the upgrade", "a later start"):
        accounts = ACCOUNTS["UnixAccounts"](tmp_path / "record.json", tmp_path / "homes")
        accounts.adopt_homes({"stays": 2, "comes": 3, "again": 4})
        found = {name: (tmp_path / "homes" / name).stat().st_uid for name in owners}
        assert found == owners | {"leaves": 0, "again": 0}
        assert [name for name in owners if accounts.is_closed(name)] == ["leaves", "again"]
        assert [accounts.uid_of(name) for name in ("stays", "comes")] == [2002, 2003]
        assert accounts.uid_of("new") > 2009


def test_a_home_of_another_owner_is_not_taken_over(tmp_path):
    (tmp_path / "homes/ada").mkdir(parents=True)
    accounts = ACCOUNTS["UnixAccounts"](tmp_path / "record.json", tmp_path / "homes")
    with pytest.raises(ACCOUNTS["AccountError"], match="homes/ada belongs to another account"):
        accounts.ensure("ada")
