"""One large file put together by many tasks, and invisible until it is whole."""

import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from coreg_dask.errors import InputError, StoreError
from coreg_dask.io.storage import locations, s3, store
from coreg_dask.io.storage.store import Piece
from coreg_dask.parallel.passes import map_tiles

_SEGMENT_BYTES = 32 * 2**20  # S3 wants at least 5 MB in every part but the last
_MOST_SEGMENTS = 9000  # S3 takes 10,000 parts
_MOST_ROUNDS = 8  # a cluster waits for the end of each; more would free little more
_LEAST_IN_A_ROUND = 4  # segments; a file of so few is too small to matter


@dataclass(frozen=True)
class Segment:
    number: int
    offset: int
    pieces: tuple[Piece, ...]


def plan_segments(pieces: Sequence[Piece]) -> list[Segment]:
    least = max(_SEGMENT_BYTES, sum(stop - start for _, start, stop in pieces) // _MOST_SEGMENTS)
    segments: list[Segment] = []
    first = offset = size = 0
    for index, (_, start, stop) in enumerate(pieces, 1):
        size += stop - start
        if size >= least or index == len(pieces):
            segments.append(Segment(len(segments) + 1, offset, tuple(pieces[first:index])))
            first = index
            offset += size
            size = 0
    return segments


@dataclass(frozen=True)
class Assembly:
    """A file being assembled. `draft` is a local file that is renamed at the end, or an S3 multipart upload's id."""

    path: str
    draft: str
    mark: str = ""  # which the uploaded object carries

    def _s3(self, operation: str, **arguments: Any) -> Any:
        return s3.call(self.path, operation, UploadId=self.draft, **arguments)

    def write(self, segment: Segment) -> dict[str, Any]:
        """Write one segment. Segments do not overlap, so they need no lock, and writing one again does no harm."""
        with store.writing(self.path):
            if locations.is_url(self.path):
                body = b"".join(store.read_bytes(*piece) for piece in segment.pieces)
                tag = self._s3("upload_part", PartNumber=segment.number, Body=body)["ETag"]
                return {"PartNumber": segment.number, "ETag": tag}
            with open(self.draft, "r+b") as file:
                file.seek(segment.offset)
                for piece in segment.pieces:
                    file.write(store.read_bytes(*piece))
            return {}

    def _complete(self, receipts: list[dict[str, Any]]) -> None:
        try:
            self._s3("complete_multipart_upload", MultipartUpload={"Parts": receipts})
        except (OSError, StoreError):
            # If only the answer was lost, the store refuses the second attempt, as the upload is no more.
            if not store.exists(self.path) or s3.call(self.path, "head_object")["Metadata"].get("upload") != self.mark:
                raise

    def finish(self, receipts: list[dict[str, Any]]) -> None:
        with store.writing(self.path):
            if locations.is_url(self.path):
                self._complete(receipts)
            else:
                store.replace(self.draft, self.path)


def _abort(path: str, upload: str | None = None) -> None:
    """Drop an upload, or all that killed jobs left for `path`: their parts are invisible, but billed."""
    with suppress(OSError, InputError):  # only tidying, which a policy may forbid
        for unfinished in [upload] if upload else s3.unfinished_uploads(path):
            s3.call(path, "abort_multipart_upload", UploadId=unfinished)


@contextmanager
def assembling(path: str, local_draft: str) -> Iterator[Assembly]:
    if not locations.is_url(path):
        store.write_bytes(local_draft, b"")
        yield Assembly(path, local_draft)
        return
    _abort(path)
    mark = uuid.uuid4().hex
    with store.writing(path):
        upload = s3.call(path, "create_multipart_upload", Metadata={"upload": mark})["UploadId"]
    try:
        yield Assembly(path, upload, mark)
    except BaseException:
        _abort(path, upload)
        raise


def _file_by_file(segments: Sequence[Segment]) -> list[Segment]:
    """Order the segments so that each part file is soon done with, although it has pieces of every overview."""
    last_use = {piece.path: segment.number for segment in segments for piece in segment.pieces}
    return sorted(segments, key=lambda segment: min(last_use[piece.path] for piece in segment.pieces))


def join_pieces(pieces: Sequence[Piece], path: str, local_draft: str) -> None:
    """Write `path` from the pieces, whose files may be deleted for it.

    On a disk, each file goes once it is copied, so that the draft takes its room there and in the system's cache.
    That happens between rounds, since a cluster may run a task again until its round has ended.
    """
    segments = plan_segments(pieces)
    at_once = len(segments)
    if not locations.is_url(path):
        at_once = max(-(-len(segments) // _MOST_ROUNDS), _LEAST_IN_A_ROUND)
        segments = _file_by_file(segments)
    last_round = {piece.path: index // at_once for index, segment in enumerate(segments) for piece in segment.pieces}
    receipts = []
    with assembling(path, local_draft) as assembly:
        for turn, first in enumerate(range(0, len(segments), at_once)):
            for copied in [file for file, last in last_round.items() if last == turn - 1]:
                store.remove(copied)
            receipts += map_tiles("assemble", Assembly.write, assembly, segments[first : first + at_once])
        assembly.finish(receipts)
