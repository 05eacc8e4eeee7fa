"""Small RGB pictures made with NumPy, which stay quick with a full scene's hundred thousand points."""

import base64

import cv2
import numpy as np

from coreg_dask.geometry import Array, Status, TiePoints, Window

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
BLUE = "#0072b2"
ORANGE = "#e69f00"
GREEN = "#009e73"
SKY = "#56b4e9"
YELLOW = "#f0e442"
RED = "#d55e00"
PURPLE = "#cc79a7"
GREY = "#999999"
STATUS_COLOURS = {
    Status.KEPT: GREEN,
    Status.WEAK_PEAK: YELLOW,
    Status.BORDER_PEAK: ORANGE,
    Status.BACK_MATCH: PURPLE,
    Status.NEIGHBOURS: RED,
    Status.CLOUD: SKY,
    Status.MASKED: GREY,
    Status.OUTLIER: RED,
    Status.FOLD: BLUE,
    Status.CV4: PURPLE,
    Status.RAISED: BLUE,
    Status.MOVED: "#000000",
}
_SQUARE = 64  # five across a chip, so that a road crosses several seams


def rgb(colour: str) -> Array:
    return np.frombuffer(bytes.fromhex(colour[1:]), np.uint8)


def backdrop(gray: Array, strength: float = 1.0) -> Array:
    """Return byte pixels as RGB, faded toward white, and white at nodata."""
    faded = np.where(gray == 0, 255, 255 - (255 - gray.astype(np.float32)) * strength)
    return np.repeat(faded.astype(np.uint8)[..., None], 3, axis=2)


def tinted(picture: Array, opacity: Array, colour: str) -> Array:
    toward_colour = rgb(colour).astype(np.float32) - picture
    return (picture + opacity[..., None].astype(np.float32) * toward_colour).astype(np.uint8)


def checkerboard(first: Array, second: Array) -> Array:
    rows, cols = np.indices(first.shape) // _SQUARE
    return np.where((rows + cols) % 2, second, first)


def status_cells(picture: Array, points: TiePoints, region: Window) -> Array:
    """Return the picture with each pixel tinted by the status of a point near it, out to about that point's window."""
    scale = picture.shape[0] / region.height
    positions = (points.reference.T - region.origin).T * scale
    rows, cols = (np.clip(axis, 0, size - 1).astype(int) for axis, size in zip(positions, picture.shape, strict=False))
    statuses: Array = np.zeros(picture.shape[:2], np.uint8)
    statuses[rows, cols] = points.status + 1
    reach = max(round(0.8 * np.median(points.size) * scale), 1)
    statuses = cv2.dilate(statuses, np.ones((min(reach, 12),) * 2, np.uint8))
    palette = np.array([rgb(GREY), *(rgb(STATUS_COLOURS[status]) for status in Status)])
    blended = 0.35 * picture + 0.65 * palette[statuses.astype(int)]
    return np.where(statuses[..., None] > 0, blended, picture).astype(np.uint8)


def data_url(picture: Array) -> str:
    """Return a grey or RGB picture as an embedded JPEG."""
    options = [cv2.IMWRITE_JPEG_QUALITY, 82, cv2.IMWRITE_JPEG_SAMPLING_FACTOR, cv2.IMWRITE_JPEG_SAMPLING_FACTOR_444]
    _, data = cv2.imencode(".jpg", picture[..., 2::-1] if picture.ndim == 3 else picture, options)
    return "data:image/jpeg;base64," + base64.b64encode(data.tobytes()).decode()
