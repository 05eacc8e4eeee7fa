"""Open data, requester pays, a private certificate authority and web servers, for s3fs, Zarr and both GDALs."""

import re

import numpy as np
import pytest
import rasterio
import rasterio.shutil
from deployment.faulty_store import FaultyStore, in_turn
from deployment.outputs import assert_same_output, uploaded
from deployment.processes import ROOT, error_of, output_of, run

import coreg_dask
from coreg_dask.commands.demo import cameras, write_inputs
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import store
from coreg_dask.synthetic.town import Town


@pytest.fixture(scope="module")
def local(tmp_path_factory):
    """A scene with its RPC beside it, a map, and the output of their job."""
    folder = tmp_path_factory.mktemp("local")
    (scene,), sheets = write_inputs(str(folder / "inputs"), Town(), cameras((600, 600), 1), {})
    coreg_dask.run([scene], folder / "out", map=sheets)
    return scene, sheets, folder / "out"


@pytest.fixture(scope="module")
def inputs(endpoint, local):
    scene, sheets, out = local
    store.filesystem("s3://coreg").mkdir("s3://open")
    folder = uploaded(out.parent / "inputs", "s3://open")
    return [path.replace(str(out.parent / "inputs"), folder) for path in (scene, sheets)]


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    output_of(ROOT / "deploy/make_certificates.sh", folder := tmp_path_factory.mktemp("keys") / "made")
    for_loopback = "-subj /CN=store -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=critical,CA:FALSE"
    files = (
        "-key",
        folder / "tls.key",
        "-CA",
        folder / "ca.crt",
        "-CAkey",
        folder / "ca.key",
        "-out",
        folder / "tls.crt",
    )
    output_of("openssl", "req", "-x509", *for_loopback.split(), *files)
    return folder


def assert_the_job_works(inputs, out, local):
    coreg_dask.run(inputs[:1], out, map=inputs[1])
    assert_same_output(out, local[2])


def test_open_input_with_private_output_and_no_listing_by_gdal(endpoint, use_store, inputs, local, prefix):
    def policy(request):
        return "deny" if request.is_signed == request.path.startswith("/open") else None

    with FaultyStore(endpoint, policy) as front:
        use_store(front.url, AWS_NO_SIGN_REQUEST="YES")
        assert_the_job_works(inputs, prefix, local)
        assert len(front.faults) == 1  # the question whether the output's bucket is open
        of_gdal = [request.path for request in front.requests if request.is_gdals]
    assert {path.rpartition(".")[2] for path in of_gdal} >= {"tif", "zip"}
    assert [path for path in of_gdal if "?" in path] == []


def test_an_open_bucket_that_nobody_may_list_needs_no_keys(endpoint, inputs):
    no_keys = {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None, "AWS_NO_SIGN_REQUEST": "YES"}
    with FaultyStore(endpoint, lambda request: "deny" if "?" in request.path else None) as front:
        described = output_of("coreg-dask", "info", inputs[0], env=no_keys | {"AWS_ENDPOINT_URL": front.url})
    assert described == output_of("coreg-dask", "info", inputs[0])


def test_the_requester_pays_over_a_private_authoritys_tls(endpoint, use_store, certificates, inputs, local, prefix):
    with FaultyStore(endpoint, certificates=certificates) as front:
        refused = run("coreg-dask", "info", inputs[0], env={"AWS_ENDPOINT_URL": front.url})
        use_store(front.url, AWS_CA_BUNDLE=certificates / "ca.crt", AWS_REQUEST_PAYER="requester")
        assert_the_job_works(inputs, prefix, local)
        assert [request for request in front.requests if "x-amz-request-payer" not in request.headers] == []
    assert re.search(r"is not trusted \(unable to get local issuer.*set AWS_CA_BUNDLE", error_of(refused))


def test_a_scene_and_its_rpc_come_from_a_web_server(endpoint, certificates, inputs, local, tmp_path, monkeypatch):
    with FaultyStore(endpoint, certificates=certificates) as front:
        scene = inputs[0].replace("s3:/", front.url)
        with pytest.raises(coreg_dask.InputError, match=r"is not trusted .* set SSL_CERT_FILE"):
            coreg_dask.info(scene)
        monkeypatch.setenv("SSL_CERT_FILE", str(certificates / "ca.crt"))
        front.disturb(in_turn(fault for kind in ("throttle", "cut", "drop") * 9 for fault in (kind, *[None] * 22)))
        assert_the_job_works([scene, local[1]], tmp_path / "out", local)
        with pytest.raises(coreg_dask.InputError, match=r"absent\.tif: no such file"):
            coreg_dask.info(f"{front.url}/open/absent.tif")
        assert len(front.faults) >= 3


@pytest.mark.parametrize("where", ["in the bucket", "on the disk"])
def test_a_replaced_part_of_a_vrt_is_noticed(local_pair, prefix, tmp_path, where):
    rasterio.shutil.copy(local_pair[0], tmp_path / "inner.vrt", driver="VRT")
    text = (tmp_path / "inner.vrt").read_text()

    def naming(source):
        start, stop = text.index("<SourceFilename"), text.index("</SourceFilename>")
        named = f'<!-- 서울 --><SourceFilename relativeToVRT="{int(source[0] != "/")}">{source}'
        return f"{text[:start]}{named}{text[stop:]}".encode("cp949")  # GDAL does not mind the encoding

    store.write_bytes(f"{prefix}/vrt/inner.vrt", naming("../part.tif"))
    outer = f"{prefix}/outer.vrt" if where == "in the bucket" else str(tmp_path / "outer.vrt")
    store.write_bytes(outer, naming(f"{prefix}/vrt/inner.vrt".replace("s3://", "/vsis3/")))
    signatures = set()
    for path in local_pair:
        store.filesystem(prefix).put(path, f"{prefix}/part.tif")
        mosaic, part = open_raster_file(outer), open_raster_file(path)
        np.testing.assert_array_equal(mosaic.read(part.grid.window), part.read(part.grid.window))
        signatures.add(mosaic.signature)
    assert len(signatures) == 2
