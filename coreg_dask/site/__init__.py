"""What all dates of a place share: the map, the terrain and the grid."""
