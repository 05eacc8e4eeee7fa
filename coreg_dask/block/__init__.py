"""What the scenes of a block share: the map, the DEM and the output grid."""
