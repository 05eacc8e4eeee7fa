"""A claim from another machine counts for as long as it changes, whatever any clock says."""

import json
import os
import threading
import time
from itertools import count

import pytest

from coreg_dask import InputError
from coreg_dask.io.storage import store
from coreg_dask.job import lock

SKEWS = [-86_400, 0, 86_400]


@pytest.fixture(autouse=True)
def quick_beats(monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)


def claim(folder, skew):
    """As release 0.1.0 writes it, with the time of its own clock."""
    holder = {"machine": "elsewhere", "pid": 1, "started": 0, "beat": (now := time.time() + skew)}
    store.write_bytes(str(folder / "other.json"), json.dumps(holder).encode())
    os.utime(folder / "other.json", (now, now))


@pytest.mark.parametrize("skew", SKEWS)
def test_a_claim_that_is_renewed_holds(tmp_path, skew):
    done = threading.Event()

    def renew():
        while not done.wait(0.02):
            claim(tmp_path, skew)

    claim(tmp_path, skew)
    (renewer := threading.Thread(target=renew)).start()
    try:
        with pytest.raises(InputError, match="on elsewhere"), lock.locked(str(tmp_path), "out"):
            pass
    finally:
        done.set()
        renewer.join()
    assert os.listdir(tmp_path) == ["other.json"]


@pytest.mark.parametrize("skew", SKEWS)
def test_a_claim_that_stands_still_lapses(tmp_path, monkeypatch, skew):
    monkeypatch.setattr(lock, "LAPSE_SECONDS", 0.1)
    claim(tmp_path, skew)
    with lock.locked(str(tmp_path), "out") as own:
        assert lock.claims_in(str(tmp_path)) == [own]


def test_a_holder_is_seen_to_live_from_elsewhere(tmp_path, monkeypatch):
    names = count()
    monkeypatch.setattr(lock, "_machine", lambda: f"machine-{next(names)}")
    with lock.locked(str(tmp_path), "out") as own:
        assert lock.live_holder(own)["pid"] == os.getpid()
    assert lock.live_holder(own) is None
