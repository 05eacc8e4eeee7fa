"""A file is joined from pieces of many, which go as soon as they are copied."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest

from coreg_dask.io.storage import locations
from coreg_dask.io.storage.store import Piece
from coreg_dask.writers.cog import assembly

PART_BYTES = 1000


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(assembly, "_SEGMENT_BYTES", PART_BYTES)
    return locations.resolve(tmp_path)


def random_parts(folder, count, rng):
    parts = {f"{folder}/part{number}": rng.bytes(PART_BYTES) for number in range(count)}
    for path, data in parts.items():
        Path(path).write_bytes(data)
    return parts


@pytest.mark.parametrize("seed", range(10))
def test_pieces_in_any_order_arrive_whole_even_if_every_task_runs_twice(folder, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    parts = random_parts(folder, rng.integers(1, 60), rng)
    pieces = [Piece(path, *sorted(rng.integers(0, PART_BYTES, 2).tolist())) for path in parts for _ in range(3)]
    pieces = [pieces[index] for index in rng.permutation(len(pieces))]
    mapped = assembly.map_tiles

    def twice(*arguments):
        mapped(*arguments)
        return mapped(*arguments)

    monkeypatch.setattr(assembly, "map_tiles", twice)
    assembly.join_pieces(pieces, f"{folder}/whole", f"{folder}/draft")
    assert Path(folder, "whole").read_bytes() == b"".join(parts[path][start:stop] for path, start, stop in pieces)


def test_a_large_file_is_never_on_the_disk_twice(folder, monkeypatch):
    parts = random_parts(folder, 64, np.random.default_rng(0))
    write, used = assembly.Assembly.write, []

    def watched(self, segment):
        receipt = write(self, segment)
        used.append(sum(path.stat().st_size for path in Path(folder).iterdir()))
        return receipt

    monkeypatch.setattr(assembly.Assembly, "write", watched)
    assembly.join_pieces([Piece(path, 0, PART_BYTES) for path in parts], f"{folder}/whole", f"{folder}/draft")
    assert len(used) == 64 and max(used) <= 1.2 * 64 * PART_BYTES


def test_parts_that_also_hold_overviews_go_from_the_start(folder, monkeypatch):
    parts = random_parts(folder, 64, np.random.default_rng(0))
    levels = pairwise((0, 15, 60, 250, PART_BYTES))  # the smallest comes first
    pieces = [Piece(path, start, stop) for start, stop in levels for path in parts]
    write, left = assembly.Assembly.write, []

    def watched(self, segment):
        left.append(sum(Path(path).exists() for path in parts))
        return write(self, segment)

    monkeypatch.setattr(assembly.Assembly, "write", watched)
    assembly.join_pieces(pieces, f"{folder}/whole", f"{folder}/draft")
    assert left[len(left) // 3] <= 56  # in the file's own order, none would be gone by then
    assert Path(folder, "whole").read_bytes() == b"".join(parts[path][start:stop] for path, start, stop in pieces)
