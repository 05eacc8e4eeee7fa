"""The height of a roof, by a plane sweep: how well several views agree in its footprint, and show its outline.

The views are images of one level plane. A roof above that lies moved in each by its relief displacement.

Scores are z-scores under the null distribution. Evidence is half the sum of the squares of the positive ones: a
logarithm of odds, to which a view that lacks the building adds nothing and from which it takes nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields
from itertools import combinations_with_replacement

import numpy as np

from coreg_dask.geometry import Array, Single, compiled_in_place
from coreg_dask.matching.directions import UNIT_LENGTH
from coreg_dask.surface.probes import Probes

_MOST_VIEWS = 5  # that a job compares at once
_WHOLE_VECTORS = 64  # values; a loop over a multiple of so many has no slow scalar tail
_NO_MOVE = 2**62
LOWEST_METRES = 2.0  # of a building; below that, the views agree on the ground
_DEEPEST_METRES = 3.0  # how far the ground may lie below the terrain, between buildings
_STEP_PX = 0.7  # of the widest pair's parallax; a peak is about two pixels wide
_LEAST_PARALLAX = 0.05  # pixels a metre; it only bounds the step
# Sigmas of the null distribution for one probe, measured in a city on empty footprints. Nearby probes are correlated.
_CHANCE_AGREEMENT = 1.5
_CHANCE_OUTLINE = 1.05
# Streets and shadows are long, so more probes than these do not narrow the null distribution.
_MOST_INDEPENDENT = 450
_MOST_ON_RIM = 120
_RIVAL_STEPS = 3  # beyond the peak's own flanks
_LEAST_EVIDENCE = 6.0
_EVIDENCE_A_TERM = 0.5  # the null distribution gives a quarter for each term
_LEAST_LEAD = 2.0
_MOST_PENALTY = 6.0  # against a height far from the map's. Clear evidence is several times that, so it is only a hint.
_LEAST_SD_PX = 0.2  # what the attitude corrections leave between two scenes
_LACKING_SHARE = 0.4  # of the best view's matching score; views that show a building are seldom below half of it
_CHANCE_Z = 3.0
_CLEAR_Z = 4.0
# The usual roof's outline where the views agree: 0.7 on an exact map, and 0.25 on one that is two pixels off.
_ROUGH_OUTLINE = 0.35
_EXACT_OUTLINE = 0.6


@dataclass(frozen=True, eq=False)
class Views:
    """The scenes' gradient directions on one plane. Each covers the probes at all heights, with a pixel to spare."""

    directions: Sequence[Array]  # of each view, as `directions` gives them
    origin: Array  # on the grid
    relief_shifts: Array  # (view, 2) pixels a metre
    plane: float  # its height
    has_pixels: Sequence[Array | None]  # of each view; None if it has no nodata

    def covers(self, pixels: Array, heights: Array) -> Array:
        """Return (view, n) flags: which of the grid's (2, n) pixels lie in each scene at these heights."""
        covered = np.ones((len(self.relief_shifts), len(heights)), bool)
        for own, relief_shift, out in zip(self.has_pixels, self.relief_shifts, covered, strict=True):
            if own is not None:
                places = pixels - self.origin[:, None] + np.outer(relief_shift, heights - self.plane)
                out[:] = own[*np.rint(places).astype(int)]
        return covered


@dataclass(frozen=True, eq=False)
class RoofScores:
    """The matching scores of footprints at some heights. The first axis counts those, and the others the views.

    A pair's `agreement` is the mean product of their gradients. A view's `outline` is by how much its gradients on the
    rim run across that rather than along. Both are near zero by chance, and near one at best.
    """

    agreement: Array
    shared: Array  # how many probes both of a pair see
    outline: Array
    on_rim: Array  # how many probes of the rim a view sees


@compiled_in_place
def _gather(pixels: Array, offsets: Array, move: int, out: Array) -> None:
    """Copy the pixels at `offsets + move` to `out`. Each pixel's two channels are taken as one 32-bit value."""
    for i in range(offsets.size):
        out[i] = pixels[np.uintp(offsets[i] + move)]


@compiled_in_place
def _blend(corners: Array, weights: Array, seen: Array, count: int, out: Array) -> None:
    a = corners[0]
    b = corners[1]
    c = corners[2]
    d = corners[3]
    of_a = weights[0]
    of_b = weights[1]
    of_c = weights[2]
    of_d = weights[3]
    for i in range(count):
        blend = of_a * np.float32(a[i]) + of_b * np.float32(b[i]) + of_c * np.float32(c[i]) + of_d * np.float32(d[i])
        out[i] = blend * seen[i]


@compiled_in_place
def _in_pairs(values: Array, gain: Single, out: Array) -> None:
    """Write each value times `gain` to both channels of `out`, and zero the rest."""
    out[2 * values.size :] = 0
    for i in range(values.size):
        out[2 * i] = out[2 * i + 1] = gain * np.float32(values[i])


@compiled_in_place
def _outline(found: Array, downs: Array, acrosses: Array) -> Single:
    total = np.float32(0)
    for i in range(downs.size):
        y = found[2 * i]
        x = found[2 * i + 1]
        total += (y * downs[i] + x * acrosses[i]) ** 2 - (x * downs[i] - y * acrosses[i]) ** 2
    return total


@compiled_in_place
def _compare(
    directions: tuple[Array, ...],
    width: int,
    moves: Array,
    offsets: Array,
    normals: Array,
    seen: Array,
    spans: Array,
    work: tuple[Array, ...],
    products: Array,
    outlines: Array,
) -> None:
    """Sum each pair's gradient `products` and each view's `outlines`, in a row for each footprint and height.

    `moves` is (row, view, 2). `spans` has each row's first probe, its first inside the rim, and its end.
    From one height to the next, a probe mostly stays between the same four pixels, so these are kept. Each has its
    place by whether its row and its column are odd, and so two of them stay when the probe moves on by one.
    """
    views = moves.shape[1]
    found, gains, kept, corners, kept_moves, weights = work
    for row in range(len(moves)):
        first = spans[0, row]
        inside = spans[1, row]
        end = spans[2, row]
        count = -(-2 * (end - first) // _WHOLE_VECTORS) * _WHOLE_VECTORS
        if row == 0 or first != spans[0, row - 1] or end != spans[2, row - 1]:
            kept_moves[:] = _NO_MOVE
            for view in range(views):
                _in_pairs(seen[view, first:end], np.float32(1 / UNIT_LENGTH), gains[view])
        for view in range(views):
            down = moves[row, view, 0]
            across = moves[row, view, 1]
            for y in range(math.floor(down), math.floor(down) + 2):
                for x in range(math.floor(across), math.floor(across) + 2):
                    place = 2 * (y & 1) + (x & 1)
                    weights[place] = (1 - abs(down - y)) * (1 - abs(across - x))
                    if kept_moves[view, place] != y * width + x:
                        kept_moves[view, place] = y * width + x
                        _gather(directions[view], offsets[first:end], y * width + x, kept[view, place])
            own = found[view]
            _blend(corners[view], weights, gains[view], count, own)
            outlines[row, view] = _outline(own, normals[0, first:inside], normals[1, first:inside])
            for earlier in range(view):
                total = np.float32(0)
                other = found[earlier]
                for i in range(count):
                    total += own[i] * other[i]
                products[row, view, earlier] = products[row, earlier, view] = total


def _work_arrays(views: int, most_probes: int) -> tuple[Array, ...]:
    room = most_probes + _WHOLE_VECTORS
    found, gains = np.empty((2, views, 2 * room), np.float32)
    kept = np.zeros((views, 4, room), np.int32)
    return found, gains, kept, kept.view(np.int16), np.empty((views, 4), np.int64), np.empty(4, np.float32)


def roof_scores(views: Views, probes: Probes, seen: Array, owners: Array, heights: Array) -> RoofScores:
    """Score the footprints `owners`, each at its one of `heights`. Only the (view, probe) that are `seen` count."""
    count = len(views.relief_shifts)
    width = views.directions[0].shape[1]
    on_rim = probes.on_rim
    starts = probes.starts
    spans = np.ascontiguousarray(np.stack([starts[:-1], starts[:-1] + probes.counts(on_rim), starts[1:]])[:, owners])
    moves = (heights - views.plane)[:, None, None] * views.relief_shifts - views.origin
    products = np.zeros((len(owners), count, count), np.float32)
    outlines = np.zeros((len(owners), count), np.float32)
    offsets = probes.pixels[0] * width + probes.pixels[1]
    normals = np.ascontiguousarray(probes.normals)
    work = _work_arrays(count, int(probes.sizes.max(initial=0)))
    # A tuple of each length would be compiled anew.
    flat = tuple(views.directions[view % count].view(np.int32).reshape(-1) for view in range(max(count, _MOST_VIEWS)))
    _compare(flat, width, moves, offsets, normals, np.ascontiguousarray(seen), spans, work, products, outlines)

    shared = np.zeros((len(starts) - 1, count, count), np.float32)
    for one, other in combinations_with_replacement(range(count), 2):
        shared[:, one, other] = shared[:, other, one] = probes.counts(seen[one] & seen[other])
    shared = shared[owners]
    rims = np.array([probes.counts(own & on_rim) for own in seen], np.float32).T[owners]
    return RoofScores(products / np.maximum(shared, 1), shared, outlines / np.maximum(rims, 1), rims)


def map_sd(metres: Array) -> Array:
    """Return the sigma of a height from the map. Storeys are 2.7 to 4 m high, and a roof has more on it."""
    return np.hypot(0.2 * metres, 1.5)


def _z_scores(found: RoofScores) -> tuple[Array, Array]:
    """Return the z-scores of each pair's agreement, and of each view's outline."""
    pairs = found.agreement * np.sqrt(np.minimum(found.shared, _MOST_INDEPENDENT)) / _CHANCE_AGREEMENT
    return pairs, found.outline * np.sqrt(np.minimum(found.on_rim, _MOST_ON_RIM)) / _CHANCE_OUTLINE


@dataclass(frozen=True, eq=False)
class Search:
    """Each footprint's search range. `expected`, NaN if the map does not say, and `tallest` are above the `ground`."""

    ground: Array
    expected: Array
    tallest: Array
    has_base: Array  # (view, view): which pairs look from directions that differ enough to tell heights


@dataclass(frozen=True, eq=False)
class Peaks:
    """The likeliest height of each footprint's roof above the ground."""

    height: Array
    sd: Array
    agreement: Array  # of the best pair there
    is_clear: Array
    is_bare: Array  # there is no clear roof, and the views clearly agree on the ground

    def __getitem__(self, chosen: Array) -> Peaks:
        return Peaks(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def updated(self, chosen: Array, newer: Peaks) -> Peaks:
        """Return a copy in which the `chosen` peaks are replaced by `newer`, which has only those."""
        columns = {field.name: getattr(self, field.name).copy() for field in fields(self)}
        for name, column in columns.items():
            column[chosen] = getattr(newer, name)
        return Peaks(**columns)


@dataclass(frozen=True, eq=False)
class Profiles:
    """Evidence against height: a row for each footprint and height, `step` apart, one footprint after another."""

    starts: Array  # of each footprint's rows
    owners: Array
    heights: Array  # above the ground
    step: float
    roof_scores: RoofScores
    agreeing: Array  # the evidence of the pairs that can tell heights
    outlined: Array  # that of the outlines
    penalty: Array
    needed: float  # log-odds beyond the null distribution
    least_sd: float

    @classmethod
    def of(cls, views: Views, probes: Probes, seen: Array, search: Search, chosen: Array) -> Profiles:
        """Sweep the footprints with the `chosen` indexes, of which there must be some, through their heights."""
        parallax = max(float(np.hypot(*(views.relief_shifts[:, None] - views.relief_shifts).T).max()), _LEAST_PARALLAX)
        step = _STEP_PX / max(parallax, float(np.hypot(*views.relief_shifts.T).max()))
        counts = np.ceil((search.tallest[chosen] + _DEEPEST_METRES) / step).astype(int) + 1
        starts = np.cumsum(counts) - counts
        owners = np.repeat(np.arange(len(counts)), counts)
        heights = step * (np.arange(len(owners)) - starts[owners]) - _DEEPEST_METRES
        heights = np.minimum(heights, search.tallest[chosen][owners])
        expected = search.expected[chosen][owners]
        found = roof_scores(views, probes, seen, chosen[owners], search.ground[chosen][owners] + heights)
        pairs, outlines = (np.square(np.maximum(z, 0)) / 2 for z in _z_scores(found))
        return cls(
            starts=starts,
            owners=owners,
            heights=heights,
            step=step,
            roof_scores=found,
            agreeing=pairs[:, np.triu(search.has_base)].sum(axis=1),
            outlined=outlines.sum(axis=1),
            penalty=np.nan_to_num(np.minimum(np.square((heights - expected) / map_sd(expected)) / 4, _MOST_PENALTY)),
            needed=_LEAST_EVIDENCE + _EVIDENCE_A_TERM * (search.has_base.sum() / 2 + len(views.relief_shifts)),
            least_sd=_LEAST_SD_PX / parallax,
        )

    def _greatest(self, values: Array) -> Array:
        return np.maximum.reduceat(values, self.starts)

    def _best_rows(self, values: Array) -> Array:
        best = np.flatnonzero(values == self._greatest(values)[self.owners])
        return best[np.searchsorted(best, self.starts)]

    def _odds(self, evidence: Array) -> Array:
        """Return the log-odds of a roof at every row."""
        return np.where(self.heights >= LOWEST_METRES, evidence - self.penalty, -np.inf)

    def outline_weight(self) -> float:
        """Return the weight of the map's outlines, 0 to 1. Misplaced ones meet some other edge at a wrong height."""
        best = self._best_rows(odds := self._odds(self.agreeing))
        if not len(clear := best[odds[best] >= self.needed]):
            return 1.0
        usual = float(np.median(self.roof_scores.outline[clear]))
        return float(np.clip((usual - _ROUGH_OUTLINE) / (_EXACT_OUTLINE - _ROUGH_OUTLINE), 0, 1))

    def _around(self, evidence: Array, best: Array) -> tuple[Array, Array, Array]:
        """Return the evidence in standard deviations at the row below each `best` one, at that row, and above it."""
        last = np.append(self.starts[1:], len(self.owners)) - 1
        below, peak, above = (np.sqrt(2 * evidence[np.clip(best + side, self.starts, last)]) for side in (-1, 0, 1))
        return below, peak, above

    def _vertex(self, evidence: Array, best: Array) -> Array:
        """Return the height of each peak, by a parabola through three rows, and its standard deviation."""
        below, peak, above = self._around(evidence, best)
        bend = np.maximum(2 * peak - below - above, 1e-6)
        height = self.heights[best] + self.step * np.clip((above - below) / (2 * bend), -1, 1)
        return np.stack([height, np.hypot(self.step / np.sqrt(bend * np.maximum(peak, 1)), self.least_sd)])

    def peaks(self, outline_weight: float) -> Peaks:
        """Return each footprint's peak. Outlines help to choose it; views that agree fix it, as the map may be off."""
        evidence = self.agreeing + outline_weight * self.outlined
        best = self._best_rows(odds := self._odds(evidence))
        is_near = np.abs(np.arange(len(odds)) - best[self.owners]) <= _RIVAL_STEPS
        rival = self._greatest(np.where(is_near, 0, odds))
        on_ground = self._greatest(np.where(self.heights < LOWEST_METRES, self.agreeing, 0))
        summit, agreed = (self._best_rows(np.where(is_near, own, -np.inf)) for own in (evidence, self.agreeing))
        do_agree = _is_peak(*self._around(self.agreeing, agreed)) & (self.agreeing[agreed] >= _CLEAR_Z**2 / 2)
        height, sd = np.where(do_agree, self._vertex(self.agreeing, agreed), self._vertex(evidence, summit))
        stands_out = (odds[best] >= self.needed) & (odds[best] - rival >= _LEAST_LEAD)
        is_clear = stands_out & _is_peak(*self._around(evidence, summit)) & (height >= LOWEST_METRES)
        return Peaks(
            height=height,
            sd=sd,
            agreement=self.roof_scores.agreement[best].max(axis=(1, 2)),
            is_clear=is_clear,
            is_bare=~is_clear & (on_ground >= self.needed) & (on_ground - odds[best] >= _LEAST_LEAD),
        )


def _is_peak(below: Array, at: Array, above: Array) -> Array:
    return np.asarray((at > below) & (at > above))


def has_clear_outline(found: RoofScores) -> Array:
    """Return (footprint, view) flags: whether the view clearly shows the footprint's outline."""
    return np.asarray(_z_scores(found)[1] >= _CLEAR_Z)


def lacking(found: RoofScores, outline_weight: float) -> Array:
    """Return (footprint, view) flags: which views show nothing at a height where another clearly shows a roof."""
    pairs, outlines = _z_scores(found)
    own_z = (pairs.max(axis=2) + outline_weight * outlines) / np.hypot(1, outline_weight)
    with_partner = np.take_along_axis(found.agreement, pairs.argmax(axis=2)[..., None], 2)[..., 0]
    levels = with_partner + outline_weight * found.outline
    leader = own_z.argmax(axis=1)[:, None]
    seen = np.diagonal(found.shared, axis1=1, axis2=2)
    level, z, most_seen = (np.take_along_axis(values, leader, 1) for values in (levels, own_z, seen))
    due = z * np.sqrt(np.minimum(seen / np.maximum(most_seen, 1), 1))  # on the part of the roof that the view sees
    is_far_below = (levels < _LACKING_SHARE * level) & (due - own_z >= _CHANCE_Z)
    return np.asarray(is_far_below & (own_z < _CHANCE_Z) & (z >= _CLEAR_Z))
