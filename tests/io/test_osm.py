import numpy as np
import pytest
import shapely

from coreg_dask.geometry.outlines import Kind
from coreg_dask.io.vectors.map_kinds import Legend
from coreg_dask.io.vectors.maps import MapQuery, read_sheet

PLACES = {1: (0, 0), 2: (1, 0), 3: (1, 1), 4: (0, 1), 5: (2, 2), 6: (3, 2), 7: (5, 5), 8: (7, 5), 9: (7, 7)}
WAYS = {
    1: ((1, 2, 3, 4, 1), '<tag k="building" v="집"/><tag k="height" v="40 ft"/>'),
    2: ((5, 6), '<tag k="highway" v="primary"/><tag k="width" v="12\'"/>'),
    3: ((7, 8, 9, 7), ""),
}


def place(node):
    return f'lon="{127 + PLACES[node][0] / 1000}" lat="{36 + PLACES[node][1] / 1000}"'


def objects(sign=1, inline=False):
    nodes = [] if inline else [f'<node id="{sign * node}" {place(node)}/>' for node in PLACES]
    refs = {way: "".join(f'<nd ref="{sign * n}" {place(n) * inline}/>' for n in WAYS[way][0]) for way in WAYS}
    ways = [f'<way id="{sign * way}">{refs[way]}{WAYS[way][1]}</way>' for way in WAYS if not inline or WAYS[way][1]]
    member = f'<member type="way" ref="{sign * 3}" role="outer">{refs[3] * inline}</member>'
    tags = '<tag k="type" v="multipolygon"/><tag k="building" v="yes"/>'
    return [*nodes, *ways, f'<relation id="{sign}">{member}{tags}</relation>']


@pytest.mark.parametrize("seed", range(8))
def test_any_order_gives_the_same_features(tmp_path, seed):
    items = objects(sign=-1 if seed % 2 else 1, inline=seed == 2)
    if seed > 3:  # a way again without its tags, and one that was deleted in JOSM
        items.append(items[10].partition("<tag")[0] + "</way>")
        items.append('<way id="77" action="delete"><nd ref="1"/><nd ref="9"/><tag k="highway" v="primary"/></way>')
    if seed > 2:
        np.random.default_rng(seed).shuffle(items)
    path = tmp_path / ("interpreter" if seed == 5 else "map.osm")
    path.write_text('<?xml version="1.0" encoding="UTF-8"?>\n<osm version="0.6">\n' + "\n".join(items) + "\n</osm>")
    roads, buildings = read_sheet((str(path),), MapQuery(Legend()), set(Kind))
    assert (shapely.length(roads.geometries), roads.metres) == (pytest.approx([1e-3]), pytest.approx([12 * 0.3048]))
    assert sorted(shapely.area(buildings.geometries)) == pytest.approx([1e-6, 2e-6])
    assert np.nansum(buildings.metres) == pytest.approx(40 * 0.3048)
