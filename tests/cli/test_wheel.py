import shutil
import subprocess
import sys
import venv
import zipfile

from tests.support.installs import ROOT

LITTER = shutil.ignore_patterns(".*", "__pycache__", "*.egg-info", "build", "dist", "*-data")


def test_the_wheel_holds_the_whole_package_and_serves_from_a_fresh_environment(
    tmp_path, start_server
):
    source = shutil.copytree(ROOT, tmp_path / "source", ignore=LITTER)
    files = {str(f.relative_to(source)) for f in (source / "checkerq").rglob("*") if f.is_file()}
    subprocess.run([sys.executable, "-m", "build", "--wheel", "-o", tmp_path, source], check=True)
    shutil.rmtree(source)
    [wheel] = tmp_path.glob("*.whl")
    with zipfile.ZipFile(wheel) as archive:
        assert {name for name in archive.namelist() if ".dist-info/" not in name} == files

    programs = tmp_path / "fresh/bin"
    venv.create(programs.parent, symlinks=True)
    pip = [sys.executable, "-m", "pip", "--python", programs / "python"]
    subprocess.run([*pip, "install", "--quiet", "--no-compile", wheel], check=True)
    server = start_server(command=[programs / "checkerq"], env={"PYTHONPATH": ""})

    client, queue = server.client(), "/checker/v1/queue/jobs"
    submitted = client.post(f"{queue}/submission", json={"type": "demo", "payload": 1}).json()
    assert client.post(f"{queue}/lease").json()["submissions"][0]["id"] == submitted["id"]
    # Problem types are entry points, so this is refused only if they were installed.
    invalid = client.post(f"{queue}/submission", json={"type": "coderesponse", "payload": 1})
    assert invalid.status_code == 400
    assert server.stop() == 0
