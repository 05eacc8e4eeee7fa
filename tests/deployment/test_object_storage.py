"""Jobs in a bucket: what travels where, whose keys are used, and what a faulty store looks like."""

import json
import re
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pytest
import rasterio
from deployment.outputs import KEY, SECRET, contents, uploaded
from deployment.processes import error_of, free_port, output_of, run
from deployment.relay import Relay

import coreg_dask
from coreg_dask.commands.demo import cameras, write_inputs
from coreg_dask.geometry.window import Window
from coreg_dask.io.rasters.raster_file import open_raster_file
from coreg_dask.io.storage import s3, store
from coreg_dask.job import lock
from coreg_dask.synthetic.town import Town
from coreg_dask.writers.cog import assembly

NO_KEYS = {"AWS_ACCESS_KEY_ID": None, "AWS_SECRET_ACCESS_KEY": None}


def with_many_bands(path, target):
    """Noisy, so that it does not compress, and far larger than the report's previews."""
    with rasterio.open(path) as source:
        pixels, placing = source.read(1), {key: source.profile[key] for key in ("width", "height", "crs", "transform")}
    bands = (pixels + np.random.default_rng(0).normal(size=(6, *pixels.shape))).astype("float32")
    blocks = {"tiled": True, "blockxsize": 64, "blockysize": 64}  # small, as blocks are against a full scene
    with rasterio.open(target, "w", count=len(bands), dtype="float32", nodata=0, **blocks, **placing) as file:
        file.write(bands)
    return target


def test_the_client_reads_only_a_sample_and_sends_no_keys(cluster, endpoint, large_pair, prefix, tmp_path):
    reference = uploaded(large_pair[0], prefix)
    sensed = uploaded(with_many_bands(large_pair[1], tmp_path / "sensed.tif"), prefix)
    with Relay(cluster.address) as scheduler, Relay(endpoint) as bucket:
        arguments = ["coregister", reference, sensed, "--out", f"{prefix}/out", "--scheduler", scheduler.url]
        output_of("coreg-dask", *arguments, env={"AWS_ENDPOINT_URL": bucket.url})
    delivered = store.filesystem(prefix).size(f"{prefix}/out/sensed/coregistered.tif")
    assert len(scheduler.traffic) + len(bucket.traffic) < delivered / 4
    assert sensed.encode() in scheduler.traffic  # so the task graph is legible here
    assert KEY.encode() not in scheduler.traffic
    assert SECRET.encode() not in scheduler.traffic + bucket.traffic


def test_gdal_uses_the_role_and_the_endpoint_of_a_profile(endpoint, prefix, tmp_path):
    (scene,), sheets = write_inputs(str(tmp_path / "inputs"), Town(), cameras((200, 200), 1), {})
    with Relay(endpoint) as bucket:
        (tmp_path / "config").write_text(
            f"[profile person]\naws_access_key_id = {KEY}\naws_secret_access_key = {SECRET}\n"
            "[profile job]\nrole_arn = arn:aws:iam::123456789012:role/job\nsource_profile = person\n"
            f"endpoint_url = {bucket.url}\n"
        )
        env = NO_KEYS | {"AWS_PROFILE": "job", "AWS_CONFIG_FILE": tmp_path / "config"}
        env |= {"AWS_ENDPOINT_URL": None, "AWS_ENDPOINT_URL_STS": endpoint}
        # Rasters and maps are read by two copies of GDAL.
        for path in (scene, sheets):
            output_of("coreg-dask", "info", uploaded(path, prefix), env=env)
    requests = re.findall(rb"(?:GET|HEAD) /.*?\r\n\r\n", bucket.traffic, re.DOTALL)
    assert all(any(b"GDAL" in request and name in request for request in requests) for name in (b".tif", b".zip"))
    assert all(b"Credential=ASIA" in request and b"x-amz-security-token" in request.lower() for request in requests)


def test_a_replaced_map_is_not_served_from_a_cache(prefix, tmp_path):
    def features(count):
        roads = [{"type": "LineString", "coordinates": [[127, 37], [127.001, 37 + n / 1000]]} for n in range(count)]
        rows = [{"type": "Feature", "properties": {"highway": "primary"}, "geometry": road} for road in roads]
        text = json.dumps({"type": "FeatureCollection", "features": rows}).encode()
        described = []
        for path in (f"{prefix}/roads.geojson", str(tmp_path / "roads.geojson")):
            store.write_bytes(path, text)
            described.append({key: value for key, value in coreg_dask.info(path).items() if key != "path"})
        return described

    (first, _), (second, expected) = features(2), features(5)
    assert first != second == expected


def test_a_replaced_raster_is_not_served_from_a_cache(local_pair, prefix):
    for path in local_pair:
        store.filesystem(prefix).put(path, f"{prefix}/image.tif")
        remote, local = open_raster_file(f"{prefix}/image.tif"), open_raster_file(path)
        np.testing.assert_array_equal(remote.read(remote.grid.window), local.read(local.grid.window))


def test_strips_are_not_fetched_row_by_row(store_log, prefix, tmp_path):
    pixels = np.random.default_rng(0).integers(1, 9999, (1, 300, 5000), "uint16")
    placing = {"crs": "EPSG:32652", "transform": rasterio.Affine.scale(2, -2)}
    with rasterio.open(tmp_path / "wide.tif", "w", width=5000, height=300, count=1, dtype="uint16", **placing) as file:
        file.write(pixels)
    raster = open_raster_file(uploaded(tmp_path / "wide.tif", prefix))
    np.testing.assert_array_equal(raster.read(Window(0, 100, 300, 200)), pixels[..., 100:300])
    assert 0 < store_log.read_text().count(f"GET /{raster.path.removeprefix('s3://')} ") < 30
    assert raster.slow_windows  # so a job reads the strips once, not once for each tile along them


def test_a_second_job_on_the_same_folder_is_refused(cluster, pair, prefix):
    second = []

    def start_another(*_):
        if not second:
            second.append(run("coreg-dask", "coregister", *pair, "--out", prefix, "--scheduler", cluster.address))

    result = coreg_dask.coregister(*pair, prefix, client=cluster.client, progress=start_another)
    assert f"{prefix}: another job" in error_of(second[0])
    assert result.report["scenes"][1]["status"] == "registered"


def test_another_machines_claim_holds_until_it_is_no_longer_renewed(cluster, pair, prefix, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(lock, "_machine", lambda: "elsewhere")
        with lock.locked(f"{prefix}/.coreg-dask/lock", prefix) as claim:
            patch.undo()
            with pytest.raises(coreg_dask.InputError, match="on elsewhere"):
                coreg_dask.coregister(*pair, prefix, client=cluster.client)
            last = store.read_bytes(claim)
    store.write_bytes(claim, last)
    monkeypatch.setattr(lock, "LAPSE_SECONDS", 1)
    coreg_dask.coregister(*pair, prefix, client=cluster.client)
    assert not store.exists(f"{prefix}/.coreg-dask/lock")


def test_an_upload_is_invisible_until_whole_and_replaces_a_killed_one(prefix, monkeypatch):
    monkeypatch.setattr(assembly, "_SEGMENT_BYTES", 5 * 2**20)
    path, data = f"{prefix}/whole", np.random.default_rng(0).bytes(11 * 2**20)
    store.write_bytes(f"{prefix}/part", data)
    segments = assembly.plan_segments([(f"{prefix}/part", at, at + 2**20) for at in range(0, len(data), 2**20)])
    for name in (path, f"{path}-of-another"):
        s3.call(name, "create_multipart_upload")
    with assembly.assembling(path, "") as upload:
        receipts = [upload.write(segment) for segment in reversed(segments)][::-1]
        assert (len(receipts), store.exists(path)) == (3, False)
        upload.finish(receipts)
    assert store.read_bytes(path) == data
    assert (len(s3.unfinished_uploads(path)), len(s3.unfinished_uploads(f"{path}-of-another"))) == (0, 1)


def test_deleting_takes_a_name_literally(prefix):
    for name in ("run[1]/file", "run1/file", "run[1]-more", "file", "file2"):
        store.write_bytes(f"{prefix}/{name}", b"x")
    for name in ("run[1]", "file", "absent"):
        store.remove(f"{prefix}/{name}")
    assert sorted(contents(prefix)) == ["file2", "run1/file", "run[1]-more"]


def test_a_missing_bucket_is_named(endpoint, local_pair):
    with pytest.raises(coreg_dask.InputError, match="s3://absent: no such bucket"):
        coreg_dask.coregister(*local_pair, "s3://absent/out")


def test_missing_keys_are_named(pair):
    assert "s3://coreg: there are no usable S3 credentials" in error_of(run("coreg-dask", "info", pair[0], env=NO_KEYS))


def test_a_store_that_does_not_answer_is_named(pair):
    host = f"127.0.0.1:{free_port()}"
    done = run("coreg-dask", "info", pair[0], env={"AWS_ENDPOINT_URL": f"http://{host}", "AWS_MAX_ATTEMPTS": 1})
    assert f"s3://coreg: {host} does not answer" in error_of(done)


class Refusing(BaseHTTPRequestHandler):
    """moto takes any key. Like S3, this repeats the key in its refusal."""

    def do_GET(self):
        self.send_response(403)
        self.end_headers()
        self.wfile.write(f"<Error><Code>InvalidAccessKeyId</Code><Message>{KEY}</Message></Error>".encode())


def test_refused_keys_are_named_but_not_shown(pair):
    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        done = run("coreg-dask", "info", pair[0], env={"AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.server_port}"})
        server.shutdown()
    assert "s3://coreg: the store refuses these credentials (InvalidAccessKeyId)" in error_of(done)
    assert KEY not in done.stderr
