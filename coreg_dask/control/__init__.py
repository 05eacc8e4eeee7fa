"""A scene against control: a map, an orthoimage or points."""
