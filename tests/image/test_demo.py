from deployment.manifests import compose_command
from deployment.outputs import assert_demo_is_aligned
from deployment.processes import run


def test_the_demo_runs_as_the_images_own_user(container, tmp_path):
    (results := tmp_path / "results").mkdir()
    results.chmod(0o777)
    command = compose_command("demo").moved({"s3://coreg": "/results"})
    command.env.clear()  # it names Compose's scheduler
    with container("demo", command, {"/results": results}) as contained:
        done = run(*contained.arguments, timeout=900)
    assert done.returncode == 0 and "compiling" not in done.stderr, done.stderr
    assert (results / "demo/report.json").stat().st_uid == 1000
    assert_demo_is_aligned(results / "demo")
