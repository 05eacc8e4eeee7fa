"""An endless town, computed from hashes of its lots so that any part can be drawn or mapped alone.

Positions are (u, v) metres along its street grid.
"""

import math

import numpy as np

from coreg_dask.geometry import Array, compiled

LOT = 26.0
FLOOR_METRES = 3.0
EMPTY = 0
BUILDING = 1
MARK = 2


@compiled
def chance(first: int, second: int, salt: int) -> float:
    """Return a repeatable number in [0, 1)."""
    mixed = (first * 73856093 + second * 19349663 + salt * 83492791) & 0xFFFFFFFF
    mixed = ((mixed ^ (mixed >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
    mixed = ((mixed ^ (mixed >> 16)) * 0x45D9F3B) & 0xFFFFFFFF
    return (mixed ^ (mixed >> 16)) / 2**32


@compiled
def noise(u: float, v: float, salt: int) -> float:
    """Return smooth noise in [-0.5, 0.5], with features one unit wide."""
    i = math.floor(u)
    j = math.floor(v)
    a = u - i
    b = v - j
    a = a * a * (3 - 2 * a)
    b = b * b * (3 - 2 * b)
    low = chance(i, j, salt) * (1 - a) + chance(i + 1, j, salt) * a
    high = chance(i, j + 1, salt) * (1 - a) + chance(i + 1, j + 1, salt) * a
    return low * (1 - b) + high * b - 0.5


@compiled
def road_half_width(line: int, axis: int, seed: int) -> float:
    """Return half the width of the road on a line between lots, or 0. Roads vary, so no shift repeats the grid."""
    has_road = line % 4 == int(3 * chance(line // 4, axis, seed + 1))
    return 2.5 + 2 * chance(line, axis, seed + 2) if has_road else 0.0


@compiled
def lot(i: int, j: int, seed: int, built_share: float) -> tuple[int, float, float, float, float, float, float, int]:
    """Return what stands on a lot, its centre, half sides, the cosine and sine of its turn, and its floors."""
    u = (i + 0.44 + 0.12 * chance(i, j, seed + 3)) * LOT
    v = (j + 0.44 + 0.12 * chance(i, j, seed + 4)) * LOT
    in_town = 0.5 + 1.2 * noise(i / 19, j / 19, seed + 5) < built_share or built_share >= 1
    if not in_town or chance(i, j, seed + 6) > 0.85:
        return (MARK if chance(i, j, seed + 7) < 0.04 else EMPTY), u, v, 0.0, 0.0, 1.0, 0.0, 0
    turn = 0.5 * (chance(i, j, seed + 8) - 0.5)
    first = 3 + 3 * chance(i, j, seed + 9)
    second = 3 + 3 * chance(i, j, seed + 10)
    return BUILDING, u, v, first, second, math.cos(turn), math.sin(turn), 1 + int(3 * chance(i, j, seed + 11))


@compiled
def lots(first: Array, second: Array, seed: int, built_share: float) -> Array:
    """Return `lot` of each pair of indexes, as rows."""
    table = np.empty((first.size, 8))
    for n in range(first.size):
        kind, u, v, long, short, cos, sin, floors = lot(first[n], second[n], seed, built_share)
        table[n] = float(kind), u, v, long, short, cos, sin, float(floors)
    return table


@compiled
def _cover(outside: float, blur: float) -> float:
    """Return how much of a pixel lies inside an edge that is `outside` metres away."""
    share = min(max(0.5 - outside / blur, 0.0), 1.0)
    return share * share * (3 - 2 * share)


@compiled
def _box(u: float, v: float, long: float, short: float, cos: float, sin: float, blur: float) -> float:
    return _cover(abs(u * cos + v * sin) - long, blur) * _cover(abs(v * cos - u * sin) - short, blur)


@compiled
def paint(nodes: Array, spacing: int, top: int, left: int, view: Array, seed: int, date: int, out: Array) -> None:
    """Set `out` to the brightness of the pixels whose ground is interpolated from `nodes`.

    `view` is the relief displacement and the shadow per metre of height, each (u, v), then the blur and built share.
    """
    shift_u, shift_v, sun_u, sun_v, blur, built_share = view
    season = seed + 100 * (date + 1)
    current = (1 << 40, 0)
    kind, centre_u, centre_v, long, short, cos, sin, floors = lot(0, 0, seed, built_share)
    crop = roof = west = east = south = north = 0.0
    for row in range(out.shape[0]):
        r = (row + top) // spacing
        down = (row + top) % spacing / spacing
        for col in range(out.shape[1]):
            c = (col + left) // spacing
            across = (col + left) % spacing / spacing
            w00 = (1 - down) * (1 - across)
            w01 = (1 - down) * across
            w10 = down * (1 - across)
            w11 = down * across
            u = (
                nodes[0, r, c] * w00
                + nodes[0, r, c + 1] * w01
                + nodes[0, r + 1, c] * w10
                + nodes[0, r + 1, c + 1] * w11
            )
            v = (
                nodes[1, r, c] * w00
                + nodes[1, r, c + 1] * w01
                + nodes[1, r + 1, c] * w10
                + nodes[1, r + 1, c + 1] * w11
            )
            i = math.floor(u / LOT)
            j = math.floor(v / LOT)
            if (i, j) != current:
                current = i, j
                kind, centre_u, centre_v, long, short, cos, sin, floors = lot(i, j, seed, built_share)
                if kind == BUILDING and chance(i, j, season) < 0.05:  # the map is never quite current
                    kind = EMPTY
                crop = 60 * (chance(i // 2, j // 3, season + 1) - 0.5)
                roof = 60 + 150 * chance(i, j, seed + 12)
                west = road_half_width(i, 0, seed)
                east = road_half_width(i + 1, 0, seed)
                south = road_half_width(j, 1, seed)
                north = road_half_width(j + 1, 1, seed)
            du = u - i * LOT
            dv = v - j * LOT
            value = 105 + crop * _cover(1.5 - min(du, LOT - du, dv, LOT - dv), blur) * (kind != BUILDING)
            value += 22 * noise(u / 2.9, v / 2.9, seed + 13) + 25 * noise(u / 11, v / 11, seed + 14)
            value += 16 * noise(u / 4.7 + 0.3, v / 4.7 + 0.6, season + 2)
            for half_width, distance in ((west, du), (east, LOT - du), (south, dv), (north, LOT - dv)):
                if half_width:
                    value += (55 - value) * _cover(distance - half_width, blur)
            du = u - centre_u
            dv = v - centre_v
            height = FLOOR_METRES * floors
            if kind == BUILDING:
                value *= 1 - 0.5 * _box(du - sun_u * height, dv - sun_v * height, long, short, cos, sin, blur)
                for z, tone in ((0.0, 70.0), (height / 2, 70.0), (height, roof)):
                    value += (tone - value) * _box(du - shift_u * z, dv - shift_v * z, long, short, cos, sin, blur)
            elif kind == MARK and du * du + dv * dv < 64:
                target = 30 + 220 * math.exp(-(du * du + dv * dv) / 3.5)
                value += (target - value) * _cover(math.sqrt(du * du + dv * dv) - 7, blur)
            out[row, col] = 200 + 40 * value


@compiled
def speckle(top: int, left: int, salt: int, strength: float, out: Array) -> None:
    """Add sensor noise that depends only on the pixel's place."""
    for row in range(out.shape[0]):
        for col in range(out.shape[1]):
            out[row, col] += strength * (chance(row + top, col + left, salt) - 0.5)


@compiled
def add_clouds(top: float, left: float, size: float, cover: float, seed: int, out: Array) -> None:
    """Add billows about `size` pixels wide, thick in the middle and thin at the rim."""
    for row in range(out.shape[0]):
        for col in range(out.shape[1]):
            density = 0.0
            for octave in range(6):
                scale = 2.0**octave / size
                density += noise((row + top) * scale + octave / 7, (col + left) * scale, seed + octave) * 0.62**octave
            density += 0.8 * (cover - 0.5)
            out[row, col] += min(max(density * 7, 0.0), 1.0) * (11_500 + 6000 * density - out[row, col])
