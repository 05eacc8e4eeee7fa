"""Every product of a job. A new one is a file beside this, a line here, and its name in `io/storage/own_files.py`."""

from coreg_dask.job.job import Files
from coreg_dask.products import cameras, corrections, heights, images, mosaic, motion
from coreg_dask.products.delivery import Product
from coreg_dask.settings import Settings

_PRODUCTS = (
    images.IMAGES,
    images.STAC_ITEMS,
    corrections.CORRECTIONS,
    motion.GROUND_MOTION,
    cameras.CAMERAS,
    cameras.GROUND_POINTS,
    heights.DTM,
    heights.DSM,
    heights.BUILDING_HEIGHTS,
    mosaic.BLOCK_MOSAIC,
)


def products_of(command: str) -> list[Product]:
    return [product for product in _PRODUCTS if command in product.commands]


def files_of(command: str, settings: Settings) -> Files:
    """Return the names that a command can write."""
    of_a_scene = [product for product in products_of(command) if not product.is_of_block]
    of_the_block = [product for product in products_of(command) if product.is_of_block]
    wanted = [own for own in of_the_block if not own.needs_option or getattr(settings, own.needs_option)]
    return Files(*(tuple(file for own in kind for file in own.files) for kind in (of_a_scene, wanted, of_the_block)))
