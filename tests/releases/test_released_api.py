"""What the manual of any release names, and programs may therefore rely on. Entries are only ever added."""

import inspect
import threading

import pytest
from support import report

import coreg_dask
from coreg_dask import layers
from coreg_dask.cli.arguments import build_parser
from coreg_dask.options import OPTIONS, OrthoLayerOptions, settings_for

SIGNATURES = {
    "run": "scenes out options",
    "georegister": "scenes out options",
    "coregister": "reference sensed out options",
    "bands": "pan ms out options",
    "ortho": "scene out options",
    "dem": "map out options",
    "assess": "folder options",
    "info": "path",
    "demo": "out options",
    "Result": "folder",
    "align": "cube reference=None out=None options",
    "apply": "folder name files out options",
}
LAYERS = {
    "open_image": "image tile_size=1024",
    "pyramid": "image factor=4 tile_size=1024",
    "edge_magnitude": "image sigma=1.6 k=2 tile_size=256",
    "rn_map": "reference sensed tile_size=256",
    "ortho": "scene options",
    "warp": "sensed displacement like resampling=lanczos tile_size=1024",
}
COMPUTING = "workers tile_size scheduler scheduler_file tls_ca_file tls_cert tls_key client progress"
MAPS, HEIGHTS, GRID = "map_crs map_layers height_field", "rpc dem dem_datum height", "crs resolution"
CONTROL = f"map {MAPS} {HEIGHTS} reference gcps gcps_crs max_bias min_edge_length"
MATCHING = "method model clouds mask foreground_only resampling format"
KEYWORDS = {
    "run": f"{CONTROL} {MATCHING} {GRID} map_method bias_model reference_scene like",
    "georegister": f"{CONTROL} method model",
    "coregister": f"{MATCHING} point_pairs",
    "bands": MATCHING,
    "ortho": f"{HEIGHTS} {GRID} like resampling",
    "dem": f"{MAPS} {GRID}",
    "assess": "checkpoints gcps_crs",
    "demo": "",
}
CHOICES = {
    "map_method": "recc boolean",
    "bias_model": "auto shift affine poly2 poly3",
    "method": "auto rncc mi hierarchical",
    "model": "shift affine poly2 poly3 mesh",
    "clouds": "auto on off",
    "resampling": "nearest bilinear cubic lanczos",
    "format": "tif zarr both",
}


def parameters(function):
    def described(parameter):
        default = parameter.default
        default = f"{default:g}" if isinstance(default, int | float) else default
        return parameter.name if default is parameter.empty else f"{parameter.name}={default}"

    return [described(parameter) for parameter in inspect.signature(function).parameters.values()]


@pytest.mark.parametrize(("module", "signatures"), [(coreg_dask, SIGNATURES), (layers, LAYERS)])
def test_the_signatures(module, signatures):
    for name, released in signatures.items():
        present, count = parameters(getattr(module, name)), len(released.split())
        assert present[:count] == released.split() and all("=" in added for added in present[count:]), name


@pytest.mark.parametrize("command", KEYWORDS)
def test_the_keywords_and_their_flags(command):
    names = f"{KEYWORDS[command]} {COMPUTING}".split()
    assert set(names) <= set(OPTIONS[command].__annotations__)
    for name in set(names) - {"client", "progress"}:
        word = CHOICES.get(
            {"method": "map_method", "model": "bias_model"}.get(name, name) if command == "georegister" else name, "1"
        )
        value = [] if name == "foreground_only" else word.split()[:1]
        assert name in vars(
            build_parser().parse_args([command, f"--{name.replace('_', '-')}", *value, "--quiet", "--config", "a"])
        )


def test_the_choices_and_the_options_of_the_ortho_layer():
    for name, choices in CHOICES.items():
        assert all(
            getattr(settings_for("run", {"map": "a", name: choice}), name) == choice for choice in choices.split()
        )
    assert {*KEYWORDS["ortho"].split(), "tile_size"} <= set(OrthoLayerOptions.__annotations__)


def test_the_errors():
    errors = coreg_dask.InputError, coreg_dask.RegistrationError
    assert [(issubclass(error, coreg_dask.CoregError), error.exit_status) for error in errors] == [(True, 2), (True, 3)]
    assert issubclass(coreg_dask.CoregWarning, Warning) and coreg_dask.__version__


def test_a_result_and_its_report(finished):
    result, scene = coreg_dask.Result(finished), report(finished)["scenes"][1]
    assert (result.folder, result.report) == (str(finished), report(finished))
    assert result.stack().dims == ("time", "band", "y", "x") and result.stack().rio.crs
    assert parameters(result.plot) == ["figure=displacement", "scene=None"]
    released = [
        (
            result.report,
            "format_version command versions settings reference grid scenes warnings files reused_stages seconds",
        ),
        (scene, "name path status reason verdict warnings files"),
        (scene["stages"]["georegistration"], "model bias_px points precision_before_px precision_after_px"),
        (scene["stages"]["coregistration"], "method model tie_points displacement_px held_out support clouds"),
    ]
    assert [set(keys.split()) - set(entry) for entry, keys in released] == [set()] * 4


def test_progress_is_called_in_the_callers_thread_from_nothing_to_all(job):
    calls = []
    job(progress=lambda *call: calls.append((threading.current_thread(), *call)))
    assert {call[0] for call in calls} == {threading.current_thread()}
    assert [call[2:] for call in calls if call[1] == "coarse search"] == [(0, 1), (1, 1)]
