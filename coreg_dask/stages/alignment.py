"""Co-register one image to another: prepare, mask, match, fit, and check the answer independently."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from coreg_dask.errors import RegistrationError
from coreg_dask.fitting.models import fit_model
from coreg_dask.geometry.grid import PIXEL_AND_NEIGHBOURS
from coreg_dask.geometry.tiepoints import Fit, TiePoints
from coreg_dask.geometry.uncertainty import LOW_SUPPORT, Uncertainty
from coreg_dask.geometry.window import Window
from coreg_dask.imaging.warp import Warped
from coreg_dask.io.outcome import Outcome
from coreg_dask.settings import Model, Settings
from coreg_dask.stages.clouds import remove_clouds
from coreg_dask.stages.coarse_search import no_agreement
from coreg_dask.stages.field_checks import assurance_of
from coreg_dask.stages.levels import Level, level_for, search_reach
from coreg_dask.stages.methods.table import METHODS
from coreg_dask.stages.pair import OVERVIEW_FACTOR, Assurance, Layer, Matches, Pair
from coreg_dask.stages.placement import Placed
from coreg_dask.stages.previews import pair_previews
from coreg_dask.stages.refinement import refine
from coreg_dask.stages.statistics import sample_scene, signal_weights_of
from coreg_dask.stages.workspace import Workspace

_ANCHOR = 128  # regions start on multiples of this, so that every lattice falls on the reference's
_CHECK_AREA = 400**2
_HIGH_ERROR_PX = 1.0
_MANY_BEYOND_SEARCH = 0.05  # half of what a CE90 leaves out


def _finest_level(image: Warped, region: Window) -> int:
    corner, down, across = image.planned_positions(region.centre[:, None] + PIXEL_AND_NEIGHBOURS)[:, 0].T
    enlargement = 1 / max(np.hypot(*(down - corner)), np.hypot(*(across - corner)))
    return 2 ** max(int(np.log2(enlargement * 1.2)), 0)


def _independent_check(pair: Pair, fit: Fit) -> Assurance:
    """Match afresh around the fitted field. It is as unsure as that match, and as far as the two differ."""
    factor = max(min(level_for(pair.shape, _CHECK_AREA), OVERVIEW_FACTOR), pair.finest)
    state = refine(pair, Level(factor, 16, 3), fit.field, final=True)
    if not state.is_convincing:
        raise no_agreement(pair)
    clear, centres = state.points[state.clear], state.level.centres(pair.shape)
    fresh, apart = assurance_of(pair, state), np.hypot(*(state.field(centres) - fit.field(centres)))
    uncertainty = replace(fresh.uncertainty, values=np.hypot(fresh.uncertainty.values, apart).astype(np.float32))
    left = float(np.median(np.hypot(*(clear.sensed - fit.field(clear.reference)))))
    return replace(fresh, uncertainty=uncertainty, left=left)


def _fitted(pair: Pair, matches: Matches, model: Model) -> tuple[Fit, Assurance]:
    if model == "mesh" and matches.mesh_fit and matches.assurance:
        return matches.mesh_fit, matches.assurance
    fit = fit_model(matches.points, matches.weights, model, pair.shape)
    return fit, _independent_check(pair, fit)


def _warnings(rmse: float | None, check: Assurance) -> list[str]:
    warnings = []
    if rmse is None:
        warnings.append("There were too few tie points to hold any out, so the error is unknown.")
    elif rmse > _HIGH_ERROR_PX:
        warnings.append(f"Held-out tie points miss by {rmse:.1f} px; the ground may differ too much for a finer fit.")
    if check.support < LOW_SUPPORT:
        warnings.append(
            f"Only {check.support:.0%} of the overlap has tie points; elsewhere the correction is interpolated."
        )
    if check.rim_share > _MANY_BEYOND_SEARCH:
        warnings.append(
            f"{check.rim_share:.0%} of the clear matches lie beyond the search, as on tall buildings or relief that "
            "the heights lack. The held-out error cannot count them; uncertainty.tif shows where they are."
        )
    if check.left > max(2 * (rmse or 0), _HIGH_ERROR_PX):
        warnings.append(
            f"A fresh match still finds offsets of about {check.left:.1f} px; try --method auto --model mesh."
        )
    return warnings


def _over_the_overlap(uncertainty: Uncertainty, pair: Pair) -> dict[str, float]:
    inside = pair.overlap((np.indices(uncertainty.values.shape) + 0.5) * uncertainty.side)
    median, p90 = np.quantile(uncertainty.values.ravel()[inside] if inside.any() else uncertainty.values, [0.5, 0.9])
    return {"median": float(median), "p90": float(p90)}


def _moved(points: TiePoints, region: Window, sign: int = 1) -> TiePoints:
    origin = sign * region.origin[:, None]
    return replace(points, reference=points.reference + origin, sensed=points.sensed + origin)


@dataclass
class Aligner:
    """Aligns any number of images to one reference, whose pyramid is made once."""

    workspace: Workspace
    reference: Warped
    settings: Settings
    masks: tuple[Warped, ...] = ()
    _layers: dict[Window, Layer] = field(default_factory=dict)

    def _layer(self, image: Warped, extent: Window) -> Layer:
        weights, merge = signal_weights_of(self.workspace, image.source), METHODS[self.settings.method].band_weights
        if weights and merge:
            weights = merge(self.workspace, image, extent, weights)
        return Layer.prepare(self.workspace, image, extent, weights)

    def _pair(self, sensed: Placed) -> tuple[Pair, Window]:
        whole = self.reference.grid.window
        if not (sensed.footprint & whole).area:
            raise RegistrationError("it does not overlap the reference; check the georeferencing of both")
        reach = search_reach((sensed.footprint & whole).shape)
        region = (sensed.footprint.grown(min(reach, 256)) & whole).coarser(_ANCHOR).finer(_ANCHOR) & whole
        if region not in self._layers:
            self._layers[region] = self._layer(self.reference.cropped(region), Window(0, 0, *region.shape))
        extent = (sensed.footprint & region.grown(reach)).moved(-region.top, -region.left)
        layers = self._layers[region], self._layer(sensed.image.cropped(region), extent)
        for layer, name in zip(layers, ("the reference", "it"), strict=True):
            if not np.isfinite(layer.samples).any():
                raise RegistrationError(f"{name} has only nodata where the two overlap; check their nodata values")
        return Pair(self.workspace, *layers, finest=_finest_level(sensed.image, region)), region

    def _masked(self, pair: Pair, region: Window) -> tuple[Pair, list[str]]:
        """With a warning for each mask that does nothing."""
        notes = []
        for path, whole in zip(self.settings.mask, self.masks, strict=True):
            mask = whole.cropped(region)
            blocks = mask.coarser(OVERVIEW_FACTOR)
            hidden = sample_scene(self.workspace, [blocks], blocks.grid.window) > 0
            if hidden.all():
                raise RegistrationError(f"{path} masks all of it; make it zero wherever matching may look")
            if not hidden.any():
                notes.append(f"{path} masks next to nothing of the overlap; check its CRS and its nodata value.")
            pair = pair.masking(mask)
        return pair, notes

    def align(self, sensed: Placed, landmarks: TiePoints | None = None) -> Outcome:
        """Holds `field`, `points`, `held_out`, any `mesh`, and pictures that show the window `region`."""
        recipe = METHODS[self.settings.method]
        model = self.settings.model or recipe.model
        plain, region = self._pair(sensed)
        pair = replace(plain, landmarks=_moved(landmarks, region, -1) if landmarks else None)
        pair, notes = self._masked(pair, region)
        clouds = remove_clouds(pair, self.settings.clouds)
        matches = recipe.match(clouds.pair, self.settings)
        fit, check = _fitted(clouds.pair, matches, model)
        points = TiePoints.join([fit.points, clouds.points]) if clouds.points else fit.points
        shifts = fit.points[fit.points.kept].displacement
        figures = {
            "method": self.settings.method,
            "model": model,
            "tie_points": points.counts(),
            "displacement_px": dict(zip(("dy", "dx"), np.median(shifts, axis=1).tolist(), strict=True)),
            "held_out": {"count": fit.held_out.count, "rmse_px": fit.held_out.rmse, "ce90_px": fit.held_out.ce90},
            "support": check.support,
            "uncertainty_px": _over_the_overlap(check.uncertainty, pair),
            "beyond_search": check.rim_share,
            "clouds": clouds.figures,
            "matcher": matches.figures,
        }
        outcome = Outcome(
            figures,
            [*notes, *clouds.warnings, *_warnings(fit.held_out.rmse, check)],
            clouds.pictures | pair_previews(plain, fit),
        )
        origin = region.origin[:, None]
        outcome.put("region", region)
        outcome.put("field", replace(fit.field, origin=(region.top, region.left)))
        outcome.put("uncertainty", replace(check.uncertainty, origin=(region.top, region.left)))
        outcome.put("points", _moved(points, region))
        outcome.put("held_out", replace(fit.held_out, positions=fit.held_out.positions + origin))
        if fit.mesh:
            outcome.put(
                "mesh", replace(fit.mesh, reference=fit.mesh.reference + origin, sensed=fit.mesh.sensed + origin)
            )
        return outcome
