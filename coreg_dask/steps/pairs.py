"""A pair of scenes: their pyramids, their tie points, and a model that is fitted to this pair alone."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from coreg_dask.adjustment.adjustment import Adjustment, adjust
from coreg_dask.adjustment.motion_report import with_motion_reported
from coreg_dask.block.buildings import Buildings
from coreg_dask.block.site import Site
from coreg_dask.errors import CoregError, CoverageError, InputError, RegistrationError
from coreg_dask.geometry import TiePoints, Window
from coreg_dask.imaging.warp import Warped
from coreg_dask.job.block import CORRECTION, Block, BlockScene, parallax_between
from coreg_dask.job.results import Basis, Fingerprinted, Key, Stored
from coreg_dask.job.step import stored
from coreg_dask.parallel.scheduling import each, submit
from coreg_dask.parallel.temporaries import Temporary, TemporaryCache
from coreg_dask.parallel.workspace import SCRATCH, Workspace, scratch
from coreg_dask.settings import FOOTPRINTS, MATCHING, Settings
from coreg_dask.tiepoints.ladder import Ladder
from coreg_dask.tiepoints.methods.stereo import match_the_rest
from coreg_dask.tiepoints.observations import Observations
from coreg_dask.tiepoints.observing import NO_OVERLAP, Orthoimages, Reference, observe, prepare_reference
from coreg_dask.tiepoints.rays import InputDem
from coreg_dask.tiepoints.stereo_pass import Stereo

_SHARED_PYRAMIDS = 5  # of large scenes, besides the reference's; together they are smaller than one scene
_TURNED_MARGIN = 0.6  # of a footprint's side
_IDLE_PYRAMIDS = 7  # so that none of those is deleted between two of its pairs


@dataclass(frozen=True, eq=False)
class ScenePair:
    """The `second` scene, or one `band` of it, against the `first`. Results are labelled by the second."""

    first: BlockScene
    second: BlockScene
    reference: BlockScene
    settings: Settings
    first_pyramid: Temporary[Reference]
    second_pyramid: Temporary[Reference] | None  # else matching makes one of its own
    band: str = ""
    band_index: int = 0
    landmarks: TiePoints | None = None  # point pairs that the user picked
    avoids_roofs: bool = False

    @property
    def name(self) -> str:
        return self.second.name

    @property
    def basis(self) -> Basis:
        """The inputs and options on which the pair's tie points depend."""
        # The papers' methods keep other points for a local model, and are checked where their model leads.
        options: Sequence[str] = MATCHING if self.settings.method == "auto" else (*MATCHING, "model")
        options = (*options, *FOOTPRINTS) if self.avoids_roofs else options
        return self.first.basis + self.second.basis + Basis(options=options)

    def label(self, name: str) -> str:
        if self.first is not self.reference:
            return self.second.label(f"{name} against {self.first.name}")
        return self.second.label(f"{name} of {self.band}" if self.band else name)

    def pixels(self, *_: Any) -> list[Temporary]:
        """Return what a step needs to read both images."""
        return [self.first.pixels, self.second.pixels]

    def pyramids(self, *_: Any) -> list[Temporary]:
        """Return what a step needs to match them."""
        return [*self.pixels(), self.first_pyramid, *filter(None, [self.second_pyramid])]

    def images(self) -> tuple[Warped, Warped]:
        """Return both images as they are matched, on the grid."""
        return self.first.placed().matched[0].image, self.second.placed().matched[self.band_index].image

    def stereo(self) -> Stereo:
        """Return the epipolar geometry of two raw scenes."""
        assert self.first.placement and self.first.placement.site
        segments = self.first.placement.site.load().map
        first = self.first.geometry()
        buildings = Buildings(segments.footprints, first.image.grid) if segments else None
        second = self.second.geometry()
        return Stereo(first.view_geometry(), second.view_geometry(), InputDem.under(first.drape), buildings)


@dataclass(frozen=True, eq=False)
class MatchedPair:
    """A pair whose second scene has its correction. Its `observations` are None if an earlier job delivered that."""

    pair: ScenePair
    observations: Stored[Observations] | None


def _build_pyramid(
    workspace: Workspace,
    scene: BlockScene,
    footprints: list[Window] | None,
    settings: Settings,
    site: Stored[Site] | None,
    is_sensed_too: bool,
) -> Reference:
    (matched,) = scene.placed().matched
    segments = site.load().map if site else None
    buildings = Buildings(segments.footprints, matched.image.grid) if segments else None
    wanted = footprints or [matched.footprint]
    return prepare_reference(
        workspace, matched.image, wanted, settings, buildings, window=matched.window, is_sensed_too=is_sensed_too
    )


class Pairing:
    """A factory of a block's pairs. Their pyramids are built when first needed, and deleted when `with` ends.

    The reference's pyramid covers the `footprints`, or else its own. The buildings of the site `roofs` are masked.
    """

    def __init__(self, block: Block, footprints: list[Window] | None = None, roofs: Stored[Site] | None = None) -> None:
        assert block.reference
        self.block = block
        self.reference = block.reference
        self._footprints = footprints
        self._roofs = roofs
        self._shelf = TemporaryCache(_IDLE_PYRAMIDS)
        self._pyramids: dict[BlockScene, Temporary[Reference]] = {}
        self._shared: list[BlockScene] = []

    def __enter__(self) -> Pairing:
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError, InputError):  # the job's end deletes them too
            self._shelf.trim()

    def share_pyramids(self, scenes: Sequence[BlockScene]) -> None:
        """Give the first few large scenes one pyramid for all their pairs, whichever side of those they are on."""
        large = [scene for scene in scenes if scene.scene.image.grid.window.area > SCRATCH.get().large_pixels]
        self._shared = large[:_SHARED_PYRAMIDS]

    def pyramid(self, scene: BlockScene) -> Temporary[Reference]:
        footprints = self._footprints if scene is self.reference else None
        arguments = scene, footprints, self.block.settings, self._roofs, scene in self._shared

        def build(workspace: Workspace) -> Reference:
            return submit("pyramid", scene.name, partial(_build_pyramid, workspace, *arguments))

        return self._pyramids.setdefault(scene, Temporary(self._shelf, build, needs=scene.pixels))

    def pair(self, first: BlockScene, second: BlockScene, **details: Any) -> ScenePair:
        """Return the pair of two scenes. `details` are further fields of `ScenePair`."""
        pyramids = self.pyramid(first), self.pyramid(second) if second in self._shared else None
        settings = self.block.settings
        return ScenePair(first, second, self.reference, settings, *pyramids, avoids_roofs=bool(self._roofs), **details)


def _match(pair: ScenePair, orthoimages: Orthoimages | None) -> Observations:
    second = pair.second.placed().matched[pair.band_index]
    with scratch() as workspace:
        first = pair.first_pyramid.value
        return observe(workspace, first, second, pair.settings, pair.landmarks, orthoimages=orthoimages)


@stored("observations", lambda pair: pair.basis, reads=ScenePair.pyramids)
def match_pair(pair: ScenePair) -> Observations:
    """Match two images. Between two views, the default method keeps to the ground that lies still."""
    is_default = pair.settings.method == "auto" and not pair.band
    return _match(pair, Orthoimages(parallax_between(pair.first, pair.second)) if is_default else None)


@stored("observations of everything", lambda pair: pair.basis, reads=ScenePair.pyramids)
def _match_roofs_and_motion_too(pair: ScenePair) -> Observations:
    return _match(pair, None)


@stored("observations of wholes", lambda pair, _: pair.basis + Basis(options=["model"]), reads=ScenePair.pixels)
def _match_as_wholes(pair: ScenePair, ladder: Ladder) -> Observations:
    """Match within a wider footprint, since a turn or a scale takes the image far beyond its own."""
    second = pair.second.placed().matched[0]
    second = replace(second, footprint=second.footprint.grown(int(_TURNED_MARGIN * max(second.footprint.shape))))
    orthoimages = None if pair.settings.model == "mesh" else Orthoimages(parallax_between(pair.first, pair.second))
    roofs = pair.first.site if pair.avoids_roofs else None
    with scratch() as workspace:
        first = _build_pyramid(workspace, pair.first, [second.footprint], pair.settings, roofs, is_sensed_too=False)
        return observe(workspace, first, second, pair.settings, orthoimages=orthoimages, ladder=ladder)


def _match_in_stereo(pair: ScenePair) -> Observations:
    second = pair.second.placed().matched[0]
    pyramid = pair.second_pyramid.value.pyramid if pair.second_pyramid else None
    with scratch() as workspace:
        return observe(workspace, pair.first_pyramid.value, second, pair.settings, None, pair.stereo(), pyramid)


@stored("observations of heights", lambda pair: pair.basis, reads=ScenePair.pyramids)
def match_stereo_pair(pair: ScenePair) -> Observations:
    """Match two raw scenes and tell ground points from off-terrain ones. A large pair is subsampled."""
    return _match_in_stereo(pair)


@stored("observations of ground", lambda pair: pair.basis, reads=ScenePair.pyramids)
def _match_all_ground(pair: ScenePair) -> Observations:
    return match_the_rest(_match_in_stereo(pair), pair.images(), pair.stereo())


def _basis_of_fit(pair: ScenePair, observed: Fingerprinted, *_: Any) -> Basis:
    return Basis([pair.second], ["model"], [observed])


@stored(CORRECTION, _basis_of_fit)
def fit_pair(pair: ScenePair, observed: Stored[Observations], ground: Stored[Observations] | None = None) -> Adjustment:
    return with_motion_reported(adjust(observed.load(), pair.settings.model, ground.load() if ground else None))


@stored("link", _basis_of_fit)
def fit_network_pair(pair: ScenePair, observed: Stored[Observations]) -> Adjustment:
    return adjust(observed.load(), pair.settings.model)


def correction_key(pair: ScenePair) -> Key:
    """Return the key of the second scene's correction, whichever model it is and whatever else it is adjusted with."""
    return fit_pair.key(pair, match_pair.key(pair))


def split_delivered(
    block: Block, pairs: Sequence[ScenePair], *, may_keep: bool = True
) -> tuple[list[MatchedPair], list[ScenePair]]:
    """Return those pairs with the reference whose correction was delivered and stays, and then the others."""
    kept = []
    new = []
    for pair in pairs:
        key = correction_key(pair)
        if may_keep and block.ledger.was_delivered(key) and (correction := fit_pair.find(key)):
            pair.second.corrections[pair.band] = correction
            kept.append(MatchedPair(pair, None))
        else:
            new.append(pair)
    return kept, new


def _correct_alone(pair: ScenePair, by_cameras: bool) -> tuple[Stored[Observations], Stored[Adjustment]]:
    ground = None
    if by_cameras and pair.first.scene.rpc and pair.second.scene.rpc:  # any model is then judged on the ground
        with suppress(RegistrationError, CoverageError):
            ground = _match_all_ground(pair)
        if pair.settings.method == "auto" and pair.settings.model != "mesh":
            ground = ground or _match_all_ground(pair)  # a polynomial is fitted to it too, so this raises the refusal
            return ground, fit_pair.stored_as(correction_key(pair), pair, ground, ground)
    is_free_field = pair.settings.method == "auto" and pair.settings.model == "mesh"
    observed = _match_roofs_and_motion_too(pair) if is_free_field else match_pair(pair)
    return observed, fit_pair.stored_as(correction_key(pair), pair, observed, ground)


def _correct_by_ladder(pair: ScenePair) -> tuple[Stored[Observations], Stored[Adjustment]]:
    observed = _match_as_wholes(pair, Ladder(str(pair.second.failure)))
    return observed, fit_pair.stored_as(correction_key(pair), pair, observed, None)


def retry_as_wholes(pairing: Pairing) -> list[MatchedPair]:
    """Try each refused image once more against the reference, as a whole. That takes seconds, so it comes last."""
    scenes = [scene for scene in pairing.block.scenes if isinstance(scene.failure, RegistrationError)]
    scenes = [scene for scene in scenes if scene.placement and scene.reason != NO_OVERLAP]
    pairs = [pairing.pair(pairing.reference, scene) for scene in scenes if not scene.is_whole]
    matched = []
    for pair, found in zip(pairs, each(_correct_by_ladder, pairs), strict=True):
        if isinstance(found, CoregError):
            pair.second.failure = found
        else:
            observed, pair.second.corrections[""] = found
            pair.second.failure = None
            matched.append(MatchedPair(pair, observed))
    return matched


def correct_pairs_independently(
    block: Block, pairs: Sequence[ScenePair], *, by_cameras: bool = False
) -> list[MatchedPair]:
    """Correct the second scene of each pair with the reference by that pair's own model."""
    matched, new = split_delivered(block, pairs)
    for pair, found in zip(new, each(_correct_alone, new, by_cameras), strict=True):
        if not isinstance(found, CoregError):
            observed, pair.second.corrections[pair.band] = found
            matched.append(MatchedPair(pair, observed))
        elif not pair.second.failure:
            is_bands_own = pair.band and isinstance(found, RegistrationError)
            pair.second.failure = RegistrationError(f"in {pair.band}, {found}") if is_bands_own else found
    for pair in (pair for pair in pairs if pair.band in pair.second.corrections):  # back into the order of the bands
        pair.second.corrections[pair.band] = pair.second.corrections.pop(pair.band)
    return matched
