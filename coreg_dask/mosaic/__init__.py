"""The mosaic of a block: the scenes' tones balanced, seams where they agree, and one image blended across those."""
