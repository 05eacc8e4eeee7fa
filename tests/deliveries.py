"""Small deliveries in the vendors' layouts, with the entries that their real metadata has."""

import numpy as np
from support import raw_pixels, write

from coreg_dask.imaging.pyramid import block_mean
from coreg_dask.sensors.rpc_files import format_rpc

GAINS = {"red": 0.8, "green": 0.6, "blue": 0.4, "nir": 1.0}


def ms_pixels(camera, names):
    coarse = block_mean(raw_pixels(camera)[None].astype(float), 4)[0]
    return np.stack([GAINS[name] * coarse for name in names]).round().astype("uint16")


def tiles_of(pixels, side):
    for top in range(0, pixels.shape[1], side):
        for left in range(0, pixels.shape[2], side):
            yield top // side + 1, left // side + 1, pixels[:, top : top + side, left : left + side]


def dimap_rpc(rpc):
    """DIMAP counts pixels from 1."""
    entries = (line.split(": ") for line in format_rpc(rpc.cropped(-1, -1)).splitlines())
    tags = "".join(f"<{key}>{value}</{key}>" for key, value in entries)
    return f"<Dimap_Document><Global_RFM><Inverse_Model>{tags}</Inverse_Model></Global_RFM></Dimap_Document>"


def airbus_product(folder, kind, pixels, rpc, side, time="04:35:19.3Z"):
    name, files = f"PHR1A_{kind}_201602070435193_SEN_77", ""
    for row, col, tile in tiles_of(pixels, side):
        write(folder / f"IMG_{name}_R{row}C{col}.TIF", tile)
        files += (
            f'<Data_File tile_R="{row}" tile_C="{col}"><DATA_FILE_PATH href="IMG_{name}_R{row}C{col}.TIF"/></Data_File>'
        )
    order = zip(("RED", "GREEN", "BLUE", "ALPHA"), ("B2", "B1", "B0", "B3") if kind == "MS" else "PPP", strict=False)
    (folder / f"RPC_{name}.XML").write_text(dimap_rpc(rpc))
    (folder / f"DIM_{name}.XML").write_text(f"""<?xml version="1.0"?><Dimap_Document>
<Product_Settings><PROCESSING_LEVEL>SENSOR</PROCESSING_LEVEL></Product_Settings>
<Raster_Data><Data_Access><Data_Files>{files}</Data_Files></Data_Access>
<Raster_Dimensions><NROWS>{pixels.shape[1]}</NROWS><NCOLS>{pixels.shape[2]}</NCOLS>
<NTILES_SIZE nrows="{side}" ncols="{side}"/></Raster_Dimensions>
<Band_Display_Order>{"".join(f"<{a}_CHANNEL>{b}</{a}_CHANNEL>" for a, b in order)}</Band_Display_Order></Raster_Data>
<Located_Geometric_Values><LOCATION_TYPE>Top Center</LOCATION_TYPE><INCIDENCE_ANGLE>20</INCIDENCE_ANGLE>
</Located_Geometric_Values><Located_Geometric_Values><LOCATION_TYPE>Center</LOCATION_TYPE>
<AZIMUTH_ANGLE>180</AZIMUTH_ANGLE><INCIDENCE_ANGLE_ALONG_TRACK>0</INCIDENCE_ANGLE_ALONG_TRACK>
<INCIDENCE_ANGLE_ACROSS_TRACK>-25.5</INCIDENCE_ANGLE_ACROSS_TRACK><INCIDENCE_ANGLE>25.5</INCIDENCE_ANGLE>
</Located_Geometric_Values><Strip_Source><MISSION>PHR</MISSION><MISSION_INDEX>1A</MISSION_INDEX>
<IMAGING_DATE>2016-02-07</IMAGING_DATE><IMAGING_TIME>{time}</IMAGING_TIME></Strip_Source></Dimap_Document>""")


def airbus(folder, camera, side=40):
    rpc = camera.delivered_rpc()
    airbus_product(folder / "IMG_PHR1A_P_001", "P", raw_pixels(camera)[None], rpc, side)
    airbus_product(folder / "IMG_PHR1A_MS_002", "MS", ms_pixels(camera, GAINS), rpc.coarser(4), side // 4)
    (folder / "VOL_PHR.XML").write_text("<Dimap_Document/>")
    return folder


def maxar_product(folder, kind, pixels, rpc, side):
    start, end, tiles = f"16FEB07043519-{kind}1BS", "0577_01_P001", ""
    for row, col, tile in tiles_of(pixels, side):
        write(folder / f"{start}_R{row}C{col}-{end}.TIF", tile)
        tiles += f'BEGIN_GROUP = TILE_{row}{col}\n\tfilename = "{start}_R{row}C{col}-{end}.TIF";\n'
        tiles += (
            f"\tULColOffset = {(col - 1) * side};\n\tULRowOffset = {(row - 1) * side};\nEND_GROUP = TILE_{row}{col}\n"
        )
    bands = "".join(
        f"BEGIN_GROUP = BAND_{code}\nEND_GROUP = BAND_{code}\n" for code in ("P" if kind == "P" else "BGRN")
    )
    (folder / f"{start}-{end}.RPB").write_text(format_rpc(rpc))
    (folder / f"{start}-{end}.TIL").write_text(f'bandId = "{kind}";\n{tiles}END;')
    (folder / f"{start}-{end}.IMD").write_text(f"""bandId = "{kind}";\nproductLevel = "LV1B";\n{bands}
BEGIN_GROUP = IMAGE_1\n\tsatId = "WV02";\n\tfirstLineTime = 2016-02-07T04:35:19.304850Z;
\tmeanSatAz = 270.0;\n\tmeanSatEl =  64.5;\nEND_GROUP = IMAGE_1\nEND;""")


def maxar(folder, camera, side=40):
    rpc = camera.delivered_rpc()
    maxar_product(folder / "0577_01_P001_PAN", "P", raw_pixels(camera)[None], rpc, side)
    pixels = ms_pixels(camera, ("blue", "green", "red", "nir"))
    maxar_product(folder / "0577_01_P001_MUL", "M", pixels, rpc.coarser(4), side // 4)
    return folder
