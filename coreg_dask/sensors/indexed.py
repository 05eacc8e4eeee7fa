"""Deliveries in which an index file lists the tiles of each product: a PAN image, an MS image, or one of each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta

from coreg_dask.errors import InputError
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.rasters.tile_files import Corner, joined
from coreg_dask.io.storage import locations
from coreg_dask.sensors.cameras import in_turn, rpc_beside, rpc_tag_of, with_camera
from coreg_dask.sensors.crops import FoundRpc
from coreg_dask.sensors.delivery import DeliveryMetadata
from coreg_dask.sensors.origins import Origin, StatedOrigin
from coreg_dask.sensors.rpc_files import find_rpc_in
from coreg_dask.sensors.scene import IMAGE_SUFFIXES, Part, Scene

PAN = "pan"
_ONE_PASS = timedelta(seconds=5)  # PAN and MS are taken within a second, and the views of a stereo pair tens apart
_MAX_NAMED = 3


@dataclass(frozen=True)
class TileSet:
    """Bands that share their files. `corners` has the first row and column of each file, by its name in the index."""

    band_names: tuple[str, ...]
    corners: Mapping[str, Corner]


@dataclass(frozen=True)
class IndexedProduct:
    """One product of a delivery. `files` are those beside its `index`."""

    index: str
    files: Sequence[str]
    stated: DeliveryMetadata
    tile_sets: tuple[TileSet, ...]
    rpc: str | None

    @property
    def band_names(self) -> tuple[str, ...]:
        return tuple(name for tiles in self.tile_sets for name in tiles.band_names)

    def present(self, tiles: TileSet) -> dict[str, Corner]:
        """Return each existing tile's corner by path. A converted copy counts if the listed file is missing."""
        images = [path for path in self.files if locations.suffix(path) in IMAGE_SUFFIXES]
        by_name = {key(path).lower(): path for key in (locations.stem, locations.name) for path in images}
        found = {
            by_name.get(locations.name(name).lower()) or by_name.get(locations.stem(name).lower()): corner
            for name, corner in tiles.corners.items()
        }
        return {path: corner for path, corner in found.items() if path}

    @property
    def images(self) -> list[str]:
        return [path for tiles in self.tile_sets for path in self.present(tiles)]

    def only(self, image: str) -> IndexedProduct | None:
        """Return the product reduced to one tile; None if the image is not among its tiles."""
        for tiles in self.tile_sets:
            if (corner := self.present(tiles).get(image)) is not None:
                return replace(self, tile_sets=(TileSet(tiles.band_names, {image: corner}),))
        return None


@dataclass(frozen=True)
class _Opened:
    part: Part
    rpc_source: str | None
    notes: tuple[str, ...]


def _rpcs(product: IndexedProduct, images: Sequence[str], given: FoundRpc | None) -> list[FoundRpc]:
    """Return a product's RPCs, best first. A lone file may have its own: the tile's, or a refined one."""
    only = images[0] if len(images) == 1 else None
    files = list(product.files)
    return in_turn(
        given,
        lambda: rpc_beside(only, files) if only else None,
        lambda: find_rpc_in(product.rpc) if product.rpc else None,
        lambda: rpc_tag_of(only) if only else None,
    )


def _open_tiles(product: IndexedProduct, tiles: TileSet, given: FoundRpc | None) -> _Opened:
    present = product.present(tiles)
    count = len(tiles.band_names)
    if not present:
        first = locations.name(next(iter(tiles.corners), "its image"))
        raise InputError(f"{product.index}: has metadata but no images; put {first} beside it.")
    files = {open_raster_file(path, band_count=count): corner for path, corner in present.items()}
    image, (row, col) = joined(files, product.index)
    # Both vendors fill with zero, and their files do not always say so.
    bands = replace(image.bands, nodata=0 if image.bands.nodata is None else image.bands.nodata)
    image = replace(image, bands=replace(bands, names=tiles.band_names) if len(bands) == count else bands)
    rpcs = _rpcs(product, list(present), given)
    if not (rpcs or image.grid.crs):
        raise InputError(f"{product.index}: has no RPC file beside it, and no map grid; copy the whole delivery.")
    is_product_rpc = bool(rpcs) and rpcs[0].path == product.rpc
    claim = StatedOrigin(Origin(row, col), locations.name(product.index), is_certain=is_product_rpc or not (row or col))
    part, notes = with_camera(image, rpcs, next(iter(present)), [], claim)
    if missing := len(tiles.corners) - len(present):
        notes += (f"{missing} of the {len(tiles.corners)} tiles in {locations.name(product.index)} are missing.",)
    return _Opened(part, rpcs[0].path if part.rpc else None, notes)


@dataclass(frozen=True)
class IndexedDelivery:
    name: str
    main: IndexedProduct
    ms: IndexedProduct | None = None

    @property
    def has_images(self) -> bool:
        return bool(self.main.images or (self.ms and self.ms.images))

    def stated(self) -> DeliveryMetadata:
        rpcs = tuple(product.rpc for product in (self.main, self.ms) if product and product.rpc)
        ms_bands = self.ms.band_names if self.ms else ()
        return replace(self.main.stated, name=self.name, bands=self.main.band_names, ms_bands=ms_bands, rpc_files=rpcs)

    def open(self, path: str, given: FoundRpc | None, *, whole_delivery: bool) -> Scene:
        main = [_open_tiles(self.main, tiles, given) for tiles in self.main.tile_sets]
        ms = [_open_tiles(self.ms, tiles, None) for tiles in self.ms.tile_sets] if self.ms else []
        stated = self.main.stated
        return Scene(
            self.name,
            path,
            tuple(opened.part for opened in main),
            tuple(opened.part for opened in ms),
            stated.sensor,
            stated.level,
            stated.acquired,
            stated.incidence,
            stated.azimuth,
            main[0].rpc_source,
            tuple(dict.fromkeys(note for opened in (*main, *ms) for note in opened.notes)),
        )


def _are_of_one_pass(first: DeliveryMetadata, second: DeliveryMetadata) -> bool:
    if first.acquired and second.acquired and abs(first.acquired - second.acquired) > _ONE_PASS:
        return False
    return first.sensor == second.sensor


def bundle_of(path: str, products: Sequence[IndexedProduct], files: Sequence[str] = ()) -> IndexedDelivery | None:
    """Return the delivery in a folder or zip of `files`. Products without images count only if none has any."""
    if any(product.images for product in products):
        products = [product for product in products if product.images]
    elif any(locations.suffix(file) in IMAGE_SUFFIXES for file in files):
        return None  # the user's own image, beside the metadata of what it was made from
    if not products:
        return None
    main, *others = sorted(products, key=lambda product: product.band_names != (PAN,))
    is_bundle = len(others) == 1 and main.band_names == (PAN,) != others[0].band_names
    if others and not (is_bundle and _are_of_one_pass(main.stated, others[0].stated)):
        names = ", ".join(locations.name(product.index) for product in products[:_MAX_NAMED])
        raise InputError(
            f"{path}: holds {len(products)} {main.stated.vendor} products that are not one PAN and its MS; "
            f"give each as a scene of its own, by its folder or its index file: {names}."
        )
    is_one_file = len(main.images) == 1 and not others  # named as any folder with one image is
    name = locations.stem(main.images[0]) if is_one_file else main.stated.name
    return IndexedDelivery(name, main, others[0] if others else None)


def tile_of(image: str, products: Sequence[IndexedProduct]) -> IndexedDelivery | None:
    alone = next((tile for product in products if (tile := product.only(image))), None)
    return IndexedDelivery(locations.stem(image), alone) if alone else None
