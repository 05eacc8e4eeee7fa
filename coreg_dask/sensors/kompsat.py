"""KARI's deliveries, of Kompsat-2, 3 and 3A and of CAS500: which file is which band, and what the metadata says."""

import re
from dataclasses import dataclass, field, replace
from datetime import datetime

from coreg_dask.errors import InputError
from coreg_dask.geometry import Grid
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import archives, locations
from coreg_dask.io.tables.text import parse_number, parse_xml, read_text
from coreg_dask.sensors.acquisition import find_date
from coreg_dask.sensors.cameras import in_turn, with_camera
from coreg_dask.sensors.crops import FoundRpc
from coreg_dask.sensors.delivery import DeliveryMetadata
from coreg_dask.sensors.rpc_files import find_rpc_in
from coreg_dask.sensors.scene import Part, Scene

_K3 = re.compile(
    r"(?P<id>(?P<satellite>K3A?|C[1-9])_\d{14}_\d+_\d+_L(?P<level>1[A-Z]))(?:_(?P<band>[A-Z]{1,2}))?(?=[_.])", re.I
)
_K2 = re.compile(
    r"(?P<id>MSC_\d{12}_\d+_\d{8})(?:(?P<pan>P)|M(?P<ms>[1-4]))[PN]\d\d[GBNR]?_(?P<level>1[A-Z])(?=[_.])", re.I
)
_COLOURS = {"B": "blue", "G": "green", "R": "red", "N": "nir"}
_K2_COLOURS = "GBNR"
_FAMILIES = {"K": "Kompsat-", "C": "CAS500-"}


@dataclass
class KariDelivery:
    """One product's files by band code: P, the letters of _COLOURS, those after a P when pan-sharpened, and PS."""

    product: str
    sensor: str
    level: str
    folder: str
    images: dict[str, str] = field(default_factory=dict)
    rpcs: dict[str, str] = field(default_factory=dict)
    metadata: list[str] = field(default_factory=list)

    @property
    def may_be_raw(self) -> bool:
        """False for 1G, whose RPC only restates the map grid. Other levels are judged as any file is."""
        return self.level != "1G"

    @property
    def has_images(self) -> bool:
        return bool(self.images)

    def stated(self) -> DeliveryMetadata:
        return DeliveryMetadata(
            self.sensor.partition("-")[0],
            self.product,
            self.sensor,
            self.level,
            *_read_metadata(self),
            rpc_files=tuple(sorted(self.rpcs.values())),
            notes=() if self.may_be_raw else ("It is map-projected: its RPCs are not used as a sensor model.",),
        )

    def open(self, path: str, given: FoundRpc | None, *, whole_delivery: bool) -> Scene:
        if whole_delivery or path not in self.images.values():
            return _open_delivery(self, path, given)
        images = {band: file for band, file in self.images.items() if file == path}
        return replace(_open_delivery(replace(self, images=images), path, given), name=locations.stem(path))


def _identify(path: str) -> tuple[str, str, str, str] | None:
    """Return the product id, sensor, level and band code in a file's name."""
    name = locations.name(path)
    if match := _K3.match(name):
        sensor = _FAMILIES[match["satellite"][0].upper()] + match["satellite"][1:].upper()
        return match["id"], sensor, match["level"].upper(), (match["band"] or "").upper()
    if match := _K2.match(name):
        band = "P" if match["pan"] else _K2_COLOURS[int(match["ms"]) - 1]
        return f"{match['id']}_{match['level']}", "Kompsat-2", match["level"].upper(), band
    return None


def _is_band_image(path: str, band: str) -> bool:
    """Return whether a band's image has its delivered name; `..._P_crop.tif` is the user's own file."""
    own_name = re.search(rf"_({band}|1[A-Z])\.tiff?$", path, re.IGNORECASE)
    return bool(own_name) and re.fullmatch(r"P?[BGRN]?", band or "-") is not None


def _deliveries(files: list[str]) -> dict[str, KariDelivery]:
    found: dict[str, KariDelivery] = {}
    for path in files:
        if identity := _identify(path):
            product, sensor, level, band = identity
            delivery = found.setdefault(product, KariDelivery(product, sensor, level, locations.parent(path)))
            if _is_band_image(path, band):
                delivery.images[band] = path
            elif path.lower().endswith(("_rpc.txt", ".rpc")):
                delivery.rpcs.setdefault(band, path)
            elif path.lower().endswith(("_aux.xml", f"_{level.lower()}.txt")):
                delivery.metadata.append(path)
    return found


def find(path: str, files: list[str] | None) -> KariDelivery | None:
    if files is not None:
        found = _deliveries(files)
        if len(found) > 1:
            raise InputError(f"{path}: holds {len(found)} Kompsat or CAS500 products; give each as a scene of its own.")
        return next(iter(found.values()), None)
    identity = _identify(path)
    if not identity or (locations.suffix(path) in (".tif", ".tiff") and not _is_band_image(path, identity[3])):
        return None
    files = archives.siblings(path)
    return _deliveries(files).get(identity[0]) if path in files else None


def _read_metadata(delivery: KariDelivery) -> tuple[datetime | None, float | None, float | None]:
    """Return the time, incidence and azimuth. Any of them may be empty in a real delivery."""
    time = ""
    angles = ["", ""]
    for path in delivery.metadata[:1]:
        text = read_text(path)
        if locations.suffix(path) == ".xml":
            root = parse_xml(text, path)
            time = root.findtext(".//IMAGINGCENTERTIME/UTC") or ""
            angles = [root.findtext(f".//IMAGE//ANGLE/{tag}") or "" for tag in ("INCIDENCE", "AZIMUTH")]
        else:
            values = dict(re.findall(r"^\s*(\w+)[ \t]+(\S+)", text.upper(), re.MULTILINE))
            time = values.get("AUX_STRIP_ACQ_DATE_UT", "") + values.get("AUX_STRIP_ACQ_START_UT", "")
    in_name = delivery.product.split("_")[1].rjust(14, "0").replace("00", "20", delivery.sensor == "Kompsat-2")
    return find_date(time, in_name), parse_number(angles[0]), parse_number(angles[1])


def _part(delivery: KariDelivery, band: str, given: FoundRpc | None = None) -> tuple[Part, tuple[str, ...]]:
    path = delivery.images[band]
    image = open_raster_file(path)
    names = (_COLOURS.get(band[-1], "pan"),) if len(image.bands) == 1 else image.bands.names
    # Kompsat fills with zero, also inside the scene, and does not always say so.
    nodata = 0 if image.bands.nodata is None else image.bands.nodata
    image = replace(image, bands=replace(image.bands, names=names, nodata=nodata))
    source = _rpc_path(delivery, band) if delivery.may_be_raw else None
    rpcs = in_turn(given, lambda: find_rpc_in(source) if source else None)
    if delivery.level == "1R" and image.grid.crs:  # 1R is in sensor geometry, whatever its CRS says
        image = replace(image, grid=Grid(image.grid.shape))
    return with_camera(image, rpcs, path, [])


def _rpc_path(delivery: KariDelivery, band: str) -> str | None:
    return delivery.rpcs.get(band) or (delivery.rpcs.get("PS") if len(band) == 2 else None)


def _open_delivery(delivery: KariDelivery, path: str, given: FoundRpc | None) -> Scene:
    """Open the pan-sharpened bands, or else PAN with any MS, or else MS alone. Colours are B, G, R, NIR."""
    colours, sharpened = ([p + c for c in _COLOURS if p + c in delivery.images] for p in ("", "P"))
    main = sharpened or (["P"] if "P" in delivery.images else colours)
    if not main:
        raise InputError(f"{path}: the delivery {delivery.product} has metadata but no images; add its .tif files.")
    acquired, incidence, azimuth = _read_metadata(delivery)
    opened = {band: _part(delivery, band, given) for band in main}
    opened |= {band: _part(delivery, band) for band in (colours if main == ["P"] else [])}
    parts = [part for part, _ in opened.values()]
    for band, (part, _) in opened.items():
        if delivery.may_be_raw and parts[0].rpc and not (part.rpc or _rpc_path(delivery, band)):
            raise InputError(f"{delivery.images[band]}: has no RPC file beside it; copy the whole delivery.")
    return Scene(
        delivery.product,
        path,
        tuple(parts[: len(main)]),
        tuple(parts[len(main) :]),
        delivery.sensor,
        delivery.level,
        acquired,
        incidence,
        azimuth,
        (given.path if given else _rpc_path(delivery, main[0])) if parts[0].rpc else None,
        tuple(dict.fromkeys(note for _, notes in opened.values() for note in notes)),
    )
