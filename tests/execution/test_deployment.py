"""The files under cluster/, and what can be checked of Slurm without one."""

import importlib.metadata
import shutil
import subprocess
import sys
import tomllib

import jsonschema
import pytest
import yaml
from dask_jobqueue import SLURMCluster
from distributed.cli import dask_scheduler, dask_worker

import dcf
from dcf.cli.pipeline import run
from dcf.execution.slurm import SlurmJobs
from tests.runs.harness import ROOT

MANIFESTS = [yaml.safe_load(p.read_text()) for p in sorted(ROOT.glob("cluster/kubernetes/*.yaml"))]
SLURM = ROOT / "pipelines" / "slurm.toml"


def closed(schema):
    """Kubernetes drops a misspelt field in silence; this schema refuses it."""
    if "properties" in schema:
        properties = {name: closed(inner) for name, inner in schema["properties"].items()}
        return {**schema, "properties": properties, "additionalProperties": False}
    return {**schema, "items": closed(schema["items"])} if "items" in schema else schema


@pytest.fixture(scope="module")
def specs():
    """The schema of `spec` for each of the operator's kinds."""
    try:
        files = importlib.metadata.files("dask-kubernetes")
    except importlib.metadata.PackageNotFoundError:
        pytest.skip("the operator's CRDs come with `pip install --no-deps dask-kubernetes`")
    loader = getattr(yaml, "CSafeLoader", yaml.SafeLoader)
    crds = [yaml.load(f.read_text(), loader)["spec"] for f in files if f.parent.name == "crds"]
    return {
        (f"{crd['group']}/{version['name']}", crd["names"]["kind"]): closed(
            version["schema"]["openAPIV3Schema"]["properties"]["spec"]
        )
        for crd in crds
        for version in crd["versions"]
    }


def manifest(kind):
    (found,) = (each for each in MANIFESTS if each["kind"] == kind)
    return found


def nightly_pod():
    return manifest("CronJob")["spec"]["jobTemplate"]["spec"]["template"]["spec"]


@pytest.mark.parametrize("kind", ["DaskCluster", "DaskAutoscaler"])
def test_manifests_fit_the_operators_crds(kind, specs):
    spec = manifest(kind)["spec"]
    validator = jsonschema.Draft4Validator(specs[manifest(kind)["apiVersion"], kind])
    validator.validate(spec)
    assert not validator.is_valid({**spec, "misspelt": 1})


def test_the_cron_jobs_pod_fits_the_pod_schema(specs):
    worker = specs["kubernetes.dask.org/v1", "DaskCluster"]["properties"]["worker"]
    jsonschema.Draft4Validator(worker["properties"]["spec"]).validate(nightly_pod())


def test_the_containers_commands_parse_and_share_an_image():
    cluster = manifest("DaskCluster")["spec"]
    pods = {
        ("dask", "scheduler"): (cluster["scheduler"]["spec"], dask_scheduler.main),
        ("dask", "worker"): (cluster["worker"]["spec"], dask_worker.main),
        ("dcf", "run"): (nightly_pod(), run),
    }
    for name, (pod, command) in pods.items():
        (container,) = pod["containers"]
        assert tuple(container["args"][:2]) == name
        assert not command.make_context(name[1], container["args"][2:]).params.get("preload_argv")
        assert container["image"] == f"dcf:{dcf.__version__}"


def test_the_dockerfile_copies_what_exists():
    lines = (ROOT / "cluster" / "Dockerfile").read_text().splitlines()
    sources = [name for line in lines if line.startswith("COPY") for name in line.split()[1:-1]]
    assert sources and all((ROOT / name).exists() for name in sources)


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_units(tmp_path):
    for unit in ROOT.glob("cluster/systemd/*"):
        text = unit.read_text().replace("/opt/dcf/bin/dcf", sys.executable)
        (tmp_path / unit.name).write_text(text)
    command = ["systemd-analyze", "verify", *tmp_path.iterdir()]
    verdict = subprocess.run(command, capture_output=True, text=True)
    assert verdict.returncode == 0 and "dcf-nightly" not in verdict.stderr, verdict.stderr


@pytest.fixture
def slurm(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", str(tmp_path))  # No real sbatch is ever called.
    return tomllib.loads(SLURM.read_text())["slurm"]


def test_the_slurm_pipeline_is_planned_without_slurm(slurm, cli, tmp_path):
    dcf.simulate("trial.zarr", units=20, times=8)
    planned = cli("run", SLURM, "--dry-run", "--workers", 20)
    assert "Workers: 24 × 1" in planned.out and "of 2.0 GB" in planned.out
    failed = cli("run", SLURM)
    assert failed.code == 1 and "`sbatch`" in failed.err
    assert [path.name for path in tmp_path.iterdir()] == ["trial.zarr"]


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"interface": None}, "needs `interface`"),
        ({"memory": None}, "needs `cores` and `memory`"),
        ({"processes": 9}, "more `processes` than `cores`"),
        ({"security": "no"}, "true or false"),
        ({"log-directory": "logs"}, "are the same option"),
        ({"waltime": "1:00"}, "Did you mean 'walltime'"),
    ],
)
def test_a_bad_slurm_table(change, named, slurm):
    with pytest.raises(dcf.InputError, match=named):
        SlurmJobs({**slurm, **change}, None)


def test_slurm_without_security(slurm):
    jobs = SlurmJobs(
        {**slurm, "security": False, "interface": None, "scheduler_options": {"host": "127.0.0.1"}},
        1,
    )
    with SLURMCluster(**jobs.arguments) as cluster:
        assert cluster.scheduler_address.startswith("tcp://127.0.0.1:")
